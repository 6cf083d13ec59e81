"""Facts about a whole log that add up batch by batch, and stay small.

A sketch keeps the rows with the smallest hashes. That is all of a small log, and of a large one a fair sample
that is the same for any order of rows and any split.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.vocabulary import PATTERNS
from dfa_dask.ingest.rows.batch import Batch
from dfa_dask.ingest.rows.numerals import narrow

SKETCH = 8192
NEIGHBOURS = r"(?:[a-zA-Z]{1,4}-?)?(?:0*[12]|9{3,}[78])"  # of 0 and 9999, where those are numbers like any other
_HEAVIEST = 64


@dataclass(frozen=True, eq=False)
class Tally:
    rows: int = 0
    events: int = 0
    first: float = np.inf  # the earliest time
    seen: Counter[tuple[str, Any]] = field(default_factory=Counter)
    heaviest: Counter[str] = field(default_factory=Counter)  # events of the customers who led some batch
    doubtful: Counter[str] = field(default_factory=Counter)  # events of ids such as 0, and of their neighbours
    # "customer" and "product": each id, hashed without its case or leading zeros.
    sketches: dict[str, pd.DataFrame] = field(default_factory=dict)

    @staticmethod
    def of(batch: Batch) -> "Tally":
        if not len(batch.time):
            return Tally(batch.rows_read, seen=batch.seen)
        (customers, counts), (products, _) = _used(batch.customer), _used(batch.product)
        sketches = {
            "customer": _spellings(customers, customers),
            "product": _spellings(products, pc.utf8_lower(pc.utf8_rtrim(narrow(products), "."))),
        }

        def events_of(some: NDArray[np.intp]) -> Counter[str]:
            return Counter(dict(zip(customers.take(some).to_pylist(), counts[some].tolist(), strict=True)))

        heaviest = events_of(np.argpartition(-counts, min(_HEAVIEST, len(counts) - 1))[:_HEAVIEST])
        doubtful = events_of(
            np.flatnonzero(cells.matches(customers, f"{NEIGHBOURS}|(?:{PATTERNS['doubtful_customer']})"))
        )
        first = float(batch.time.min())
        return Tally(batch.rows_read, len(batch.time), first, batch.seen, heaviest, doubtful, sketches)

    def __add__(self, other: "Tally") -> "Tally":
        both = {key: _merged(self.sketches[key], other.sketches[key]) for key in self.sketches if key in other.sketches}
        return Tally(
            self.rows + other.rows,
            self.events + other.events,
            min(self.first, other.first),
            self.seen + other.seen,
            Counter(dict((self.heaviest + other.heaviest).most_common(16 * _HEAVIEST))),
            self.doubtful + other.doubtful,
            self.sketches | other.sketches | both,
        )

    def about(self, topic: str) -> Counter[Any]:
        return Counter({value: rows for (other, value), rows in self.seen.items() if other == topic})

    @property
    def customers(self) -> float:
        hashes = np.unique(self.sketches["customer"]["hash"])
        return len(hashes) if len(hashes) < SKETCH else SKETCH * 2.0**64 / float(hashes[-1])


def _used(ids: pa.DictionaryArray) -> tuple[pa.Array, NDArray[np.intp]]:
    counts = np.bincount(ids.indices.to_numpy(), minlength=len(ids.dictionary))
    return ids.dictionary.filter(counts > 0), counts[counts > 0]


def _smallest(hashes: NDArray[np.uint64]) -> NDArray[np.intp]:
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    return np.flatnonzero(hashes <= distinct[:SKETCH][-1])


def _spellings(ids: pa.Array, folded: pa.Array) -> pd.DataFrame:
    plain = pc.if_else(pc.ascii_is_decimal(folded), pc.ascii_ltrim(folded, "0"), folded)
    hashes = hash_text(pc.if_else(pc.match_substring(ids, "@"), pc.utf8_lower(ids), plain))
    some = _smallest(hashes)
    return pd.DataFrame({"hash": hashes[some], "id": ids.take(some).to_pandas()})


def _merged(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([one, other], ignore_index=True)
    both = both.iloc[_smallest(both["hash"].to_numpy())]
    return both.drop_duplicates("id")
