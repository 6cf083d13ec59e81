"""From files and frames to checked events. Knows nothing of the model."""

from dfa_dask.ingest.events import Batch, Events, Log, as_ids, read_events, read_pairs, read_side_table
from dfa_dask.ingest.hashing import hash_text

__all__ = ["Batch", "Events", "Log", "as_ids", "hash_text", "read_events", "read_pairs", "read_side_table"]
