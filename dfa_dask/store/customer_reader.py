"""One customer's rows of a model, read from the row group that holds them."""

import io
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import ModelData, Part, Shared, bucket_of
from dfa_dask.runtime import files
from dfa_dask.store.reading import StoredFile, StoredPart
from dfa_dask.store.row_groups import RowIndex
from dfa_dask.store.tables import SEGMENTS, part_from, purchases_from

_WHOLE_PARTS = 4  # that are kept, of a model whose files have no index


class CustomerReader:
    """Safe to use from several threads."""

    def __init__(self, model: ModelData) -> None:
        self._model, self._first_buckets = model, np.array(model.first_buckets)
        self._products = pd.Index(model.shared.products, dtype=object)
        self._indexes: dict[str, RowIndex | None] = {}
        self._whole = lru_cache(_WHOLE_PARTS)(partial(_whole_part, model))

    def read(self, customer: str, paths: bool = True) -> Part | None:
        """A part of this customer alone, with their history. None if the model lacks them."""
        key = hash_text(pa.array([customer], pa.string()))
        number = int(np.searchsorted(self._first_buckets, bucket_of(key)[0], "right")) - 1
        source = self._model.sources[number]
        if isinstance(source, StoredPart) and len(source.histories) == 1:
            with suppress(_NoIndex):
                return self._from_groups(source, customer, key[0], paths)
        part, customers = self._whole(number, paths)
        return part.take(np.array([customers.get_loc(customer)])) if customer in customers else None

    def positions(self, products: NDArray[np.object_]) -> NDArray[np.int32]:
        """Among the model's products, or -1."""
        return self._products.get_indexer(pd.Index(products, dtype=object)).astype(np.int32)

    def _from_groups(self, source: StoredPart, customer: str, key: np.uint64, paths: bool) -> Part | None:
        shared, ids = self._model.shared, np.array([customer], object)
        if not len(history := self._rows(source.histories[0], customer, key)[0]):
            return None
        product = self.positions(history["product"].combine_chunks().dictionary_decode().to_numpy(zero_copy_only=False))
        purchases = purchases_from(history, np.zeros(len(product), int), product, ids, shared)
        if not paths:
            return Part(ids, np.empty((1, 0, shared.loadings.shape[1]), np.float32), purchases=purchases)
        factors, place = self._rows(source.factors, customer, key)
        index = self._indexes[source.factors.name]
        letters = None if index is None else index.metadata.metadata.get(SEGMENTS)
        note = None if letters is None else {SEGMENTS: letters[place : place + 1]}
        return replace(part_from(factors.replace_schema_metadata(note), [], shared), purchases=purchases)

    def _rows(self, file: StoredFile, customer: str, key: np.uint64) -> tuple[pa.Table, int]:
        """And the customer's place in their part."""
        for place in file.places if self._indexes.get(file.name, True) else ():
            with suppress(OSError, pa.ArrowException), _opened(f"{place}/{file.name}", file.size) as source:
                index = self._indexes.get(file.name) or RowIndex.read(source, self._model.shared)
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


def _itself(part: Part, shared: Shared) -> Part:
    return part


def _opened(url: str, size: int) -> pa.NativeFile:
    if "://" in url:
        return pa.PythonFile(_Ranges(url, size), "r")
    return pa.OSFile(url)


class _Ranges(io.RawIOBase):
    """A remote file of a known size, read by ranges, with the retries of any other request."""

    def __init__(self, url: str, size: int) -> None:
        self._url, self._size, self._at = url, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        first, end = self._at, self._size if size < 0 else min(self._at + size, self._size)
        self._at = end
        return files.request(self._url, lambda fs, path: fs.cat_file(path, start=first, end=end))
