"""The lists that the night stored, found by key in a private copy on local disk.

The copy is a file without a name: no update can change it under a request, and it goes when its model does.
"""

import tempfile
import threading
import weakref
from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.answers.next_purchases import read_lists
from dfa_dask.core.hashing import hash_one, hash_text
from dfa_dask.core.model_data import ModelData, bucket_of
from dfa_dask.forecast.reasons import EVIDENCE, Reasons
from dfa_dask.forecast.recommender import Recommender
from dfa_dask.forecast.scoring.candidates import USUAL_TOP
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact

Listed = dict[str, Any]  # one place of a list
_ROW = np.dtype([("product", np.int32), ("probability", float), ("expected", float), *EVIDENCE.descr])


@dataclass(frozen=True)
class _ListIndex:
    """Of one part's customers, in order of their hashes."""

    hashes: NDArray[np.uint64]
    ids: pa.Array
    places: NDArray[np.int64]  # in the copy, in bytes
    lengths: NDArray[np.int64]  # 0 for a list with a product that the model has since lost
    nights: NDArray[np.intp]  # among `as_of`
    as_of: list[float | datetime]


class StoredLists:
    """Gives a customer's stored list. Safe for several threads."""

    def __init__(
        self, model: ModelData, recommender: Recommender, labels: dict[str, NDArray], of_strangers: list[Listed]
    ) -> None:
        """`labels` has the products' ids and names, as columns in the model's order."""
        self._labels, self._of_strangers = labels, of_strangers
        self._model, self._timeline = model, recommender.forecaster.timeline
        self._reasons, self._first_buckets = Reasons(model, recommender.forecaster), model.first_buckets
        self._indexes: dict[int, _ListIndex | None] = {}
        self._file, self._seeking, self._copying = tempfile.TemporaryFile(), threading.Lock(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def rows(self, customer: str, top: int, wait: bool) -> list[Listed] | None:
        """Their list. None if it must be scored, or without `wait`, if its part is still to be copied."""
        key = np.array([hash_one(customer)], np.uint64)
        number = bisect_right(self._first_buckets, int(bucket_of(key)[0])) - 1
        if wait and number not in self._indexes:
            self.copy_part(number)
        if top > USUAL_TOP or (index := self._indexes.get(number)) is None:
            return None
        at = int(index.hashes.searchsorted(key[0]))
        if at == len(index.hashes) or index.hashes[at] != key[0]:
            return self._of_strangers[:top]
        if index.ids[at].as_py() != customer or not index.lengths[at]:
            return None
        with self._seeking:
            self._file.seek(index.places[at])
            stored = np.frombuffer(self._file.read(min(index.lengths[at], top) * _ROW.itemsize), _ROW)
        as_of = index.as_of[index.nights[at]]
        return [
            {
                **{name: column[product] for name, column in self._labels.items()},
                "probability": probability,
                "expected": expected,
                "position": position,
                "reasons": self._reasons.worded(*evidence),
                "personal": True,
                "as_of": as_of,
            }
            for position, (product, probability, expected, *evidence) in enumerate(stored.tolist(), 1)
        ]

    def copy_part(self, number: int) -> None:
        with self._copying:
            if self._indexes.get(number) is not None:
                return
            try:
                table = read_lists(self._model, number)
                self._indexes[number] = None if table is None else self._copied(table)
            except (OSError, pa.ArrowException) as error:
                logger.warning(redact(f"The stored lists of part {number} are scored again, more slowly: {error}"))
                self._indexes[number] = None

    def _copied(self, table: pa.Table) -> _ListIndex:
        shared, rows = self._model.shared, np.empty(len(table), _ROW)
        rows["product"] = pc.index_in(table["product"], shared.product_ids).fill_null(-1)
        for name in (_ROW.names or ())[1:]:
            rows[name] = table[name]
        # A large shop keeps a list for some nights, and the days since a purchase go on.
        night, as_of = table["as_of"].to_pandas().factorize()
        rows["since"] += self._timeline.age(shared.window.scale(shared.window.clock.to_numbers(as_of)))[night]
        firsts = np.flatnonzero(table["position"].to_numpy() == 1)
        lengths = np.diff(firsts, append=len(rows)) * (np.minimum.reduceat(rows["product"], firsts) >= 0)
        ids = table["customer"].take(firsts).combine_chunks()
        order = np.argsort(hashes := hash_text(ids))
        with self._seeking:
            start = self._file.seek(0, 2)
            self._file.write(rows.tobytes())
            self._file.flush()
        places = start + firsts[order] * _ROW.itemsize
        return _ListIndex(hashes[order], ids.take(order), places, lengths[order], night[firsts[order]], as_of.tolist())
