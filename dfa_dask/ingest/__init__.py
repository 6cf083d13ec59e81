"""From files and frames to checked events. Knows nothing of the model."""

from dfa_dask.core.hashing import hash_text
from dfa_dask.ingest.events import Events, with_levels, without_money
from dfa_dask.ingest.id_lists import read_id_table, read_ids
from dfa_dask.ingest.log import Log
from dfa_dask.ingest.reading_flags import read_events
from dfa_dask.ingest.remembered import choice_of_rows, with_choice_of_rows
from dfa_dask.ingest.rows.batch import Batch
from dfa_dask.ingest.rows.ids import as_ids
from dfa_dask.ingest.rows.tally import Tally
from dfa_dask.ingest.side_tables import read_pairs, read_side_table
from dfa_dask.ingest.sources.pipes import spooled

__all__ = [
    "Batch",
    "Events",
    "Log",
    "Tally",
    "as_ids",
    "choice_of_rows",
    "hash_text",
    "read_events",
    "read_id_table",
    "read_ids",
    "read_pairs",
    "read_side_table",
    "spooled",
    "with_choice_of_rows",
    "with_levels",
    "without_money",
]
