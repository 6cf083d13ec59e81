"""Ids such as 0 or 99999 that a till gives to all its guests."""

import operator
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

import pandas as pd

from dfa_dask.ingest.columns.vocabulary import PATTERNS
from dfa_dask.ingest.rows.batch import Reader
from dfa_dask.ingest.rows.review import heavy_ids
from dfa_dask.ingest.rows.tally import Tally
from dfa_dask.runtime.runner import Runner

_SAMPLED_SHARE, _SAMPLED_LEAD = 0.01, 1.5  # with less of a sample, an id is not worth a pass over the log
_LEAST_SHARE, _LEAST_LEAD = 0.01, 3.0  # of the events; and times those of the busiest ordinary id


def clear_placeholders(sampled: pd.Series, reader: Reader, pieces: Sequence[Any], runner: Runner) -> tuple[str, ...]:
    """Ids that look like a placeholder, and buy far more than anyone else. `sampled` has some rows' customers."""
    shares = sampled.value_counts(normalize=True)
    busiest = next((share for name, share in shares.items() if not _is_doubtful(str(name))), 0.0)
    if not (shares >= max(_SAMPLED_SHARE, _SAMPLED_LEAD * busiest)).any():
        return ()
    tally = reduce(operator.add, runner.stream(_tally, pieces, reader))
    heavy = heavy_ids(tally) if tally.events else {}
    busiest = max((events for name, events in tally.heaviest.items() if not _is_doubtful(name)), default=0)
    least = max(_LEAST_SHARE, _LEAST_LEAD * busiest / max(tally.events, 1))
    return tuple(sorted(name for name, share in heavy.items() if _is_doubtful(name) and share >= least))


def _is_doubtful(name: str) -> bool:
    return bool(re.fullmatch(PATTERNS["doubtful_customer"], name))


def _tally(piece: Any, reader: Reader) -> Tally:
    return sum(map(Tally.of, reader(piece)), Tally())
