"""From files and frames to checked events. Knows nothing of the model."""

from dfa_dask.core.hashing import hash_text
from dfa_dask.ingest.batch import Batch
from dfa_dask.ingest.events import Events, Log, read_events
from dfa_dask.ingest.ids import as_ids
from dfa_dask.ingest.side_tables import read_pairs, read_side_table

__all__ = ["Batch", "Events", "Log", "as_ids", "hash_text", "read_events", "read_pairs", "read_side_table"]
