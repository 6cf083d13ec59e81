"""One customer's rows of a model, read from the row group that holds them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.event_columns import narrowed
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import ModelData, Part, Shared, bucket_of
from dfa_dask.ledger.lines import Lines, open_lines
from dfa_dask.ledger.migration import lines_of
from dfa_dask.runtime import files
from dfa_dask.runtime.ranges import RangeFile
from dfa_dask.store.ledger_files import lines_from
from dfa_dask.store.reading import StoredFile, StoredLines, StoredPart
from dfa_dask.store.row_groups import RowIndex, stamp_of
from dfa_dask.store.tables import SEGMENTS, purchases_from

_WHOLE_PARTS = 4  # that are kept, of a model whose files have no index
_RECENT_CUSTOMERS = 16  # whose lines are kept, since a page asks for their history, receipts and list in turn
_APPENDED_FILES = 1024  # that are kept: together they hold a few days' lines


class CustomerReader:
    """Safe to use from several threads."""

    def __init__(self, model: ModelData) -> None:
        self._model, self._first_buckets = model, np.array(model.first_buckets)
        self._stamp = stamp_of(model.manifest, model.shared) if model.folder else 0
        self._indexes: dict[str, RowIndex | None] = {}
        self._whole = lru_cache(_WHOLE_PARTS)(partial(_whole_part, model))
        self._appended = lru_cache(_APPENDED_FILES)(StoredLines.read)
        self._ledger = lru_cache(_RECENT_CUSTOMERS)(self._read_ledger)

    def read(self, customer: str, paths: bool = True) -> Part | None:
        """A part of this customer alone, with their history. None if the model lacks them."""
        number, key = self._place(customer)
        source = self._model.sources[number]
        if isinstance(source, StoredPart) and len(source.histories) == 1:
            with suppress(_NoIndex):
                return self._from_groups(source, customer, key, paths)
        part, customers = self._whole(number, paths)
        return part.take(np.array([customers.get_loc(customer)])) if customer in customers else None

    def lines(self, customer: str) -> Lines:
        """The customer's lines of the ledger. A model without one gives those that its purchases stand for."""
        model, (number, key) = self._model, self._place(customer)
        if not model.ledger:
            part = self.read(customer, paths=False)
            purchases = part and part.purchases
            return lines_of(purchases, model.shared.products, model.shared.window) if purchases else Lines.none()
        if isinstance(source := model.sources[number], StoredPart):
            with suppress(_NoIndex):
                return open_lines(self._ledger(source, customer, key))
        return model.runner.result(model.runner.submit(_own_lines, model.ledger[number], customer))

    def positions(self, products: NDArray[np.object_]) -> NDArray[np.int32]:
        """Among the model's products, or -1."""
        return self._model.shared.product_index.get_indexer(pd.Index(products, dtype=object)).astype(np.int32)

    def _place(self, customer: str) -> tuple[int, np.uint64]:
        """The number of the customer's part, and the hash of their id."""
        key = hash_text(pa.array([customer], pa.string()))
        return int(np.searchsorted(self._first_buckets, bucket_of(key)[0], "right")) - 1, key[0]

    def _from_groups(self, source: StoredPart, customer: str, key: np.uint64, paths: bool) -> Part | None:
        shared, ids, factors = self._model.shared, np.array([customer], object), None
        if paths:
            factors, place = self._rows(source.factors, customer, key)
            index = self._indexes[source.factors.name]
            letters = None if index is None else index.metadata.metadata.get(SEGMENTS)
            note = None if letters is None else {SEGMENTS: letters[place : place + min(len(factors), 1)]}
            factors = factors.replace_schema_metadata(note)
        if source.ledger:
            ledger = self._ledger(source, customer, key)
            purchases = source.purchases_in(open_lines(ledger), shared)
        else:
            history, ledger = self._rows(source.histories[0], customer, key)[0], []
            product = self.positions(
                history["product"].combine_chunks().dictionary_decode().to_numpy(zero_copy_only=False)
            )
            purchases = purchases_from(history, np.zeros(len(product), int), product, ids, shared)
        if not len(purchases.t):
            return None
        return Part.pathless(purchases) if factors is None else source.joined(purchases, factors, ledger[1:], shared)

    def _read_ledger(self, source: StoredPart, customer: str, key: np.uint64) -> list[Lines]:
        """The customer's lines in each of a part's files."""
        first, *appended = source.ledger
        whole = [lines_from(self._rows(first.file, customer, key)[0]), *map(self._appended, appended)]
        return [_narrowed(lines, customer) for lines in whole]

    def _rows(self, file: StoredFile, customer: str, key: np.uint64) -> tuple[pa.Table, int]:
        """The customer's rows of a file, and the customer's place in their part."""
        for place in file.places if self._indexes.get(file.name, True) else ():
            with suppress(OSError, pa.ArrowException), _opened(f"{place}/{file.name}", file.size) as source:
                index = self._indexes.get(file.name) or RowIndex.read(source, self._stamp)
                if index is None or (found := index.rows(source, customer, key)) is None:
                    continue
                self._indexes[file.name] = index
                return found
        self._indexes.setdefault(file.name, None)
        raise _NoIndex


class _NoIndex(Exception):
    """The file is of an earlier release, or is not where it was."""


def _whole_part(model: ModelData, number: int, paths: bool) -> tuple[Part, pd.Index]:
    (part,) = (model if paths else model.histories).usable().map(_itself, history=True, only=[number])
    return part, pd.Index(part.customers, dtype=object)


def _own_lines(sources: Sequence[Any], customer: str) -> Lines:
    return _narrowed(open_lines(sources), customer)


def _narrowed(lines: Lines, customer: str) -> Lines:
    """The customer's lines, without the dictionaries of everyone's ids."""
    own = lines.take_rows(lines.of_customers([customer]))
    texts = {name: column for name, column in own.columns().items() if isinstance(column, pa.DictionaryArray)}
    return replace(own, **{name: narrowed(column) for name, column in texts.items()})


def _itself(part: Part, shared: Shared) -> Part:
    return part


def _opened(url: str, size: int) -> pa.NativeFile:
    def fetch(start: int, stop: int) -> bytes:
        return files.request(url, lambda fs, path: fs.cat_file(path, start=start, end=stop))

    return pa.PythonFile(RangeFile(size, fetch), "r") if "://" in url else pa.OSFile(url)
