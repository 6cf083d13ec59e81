"""One customer's rows of a model, read from the row group that holds them."""

import io
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import ModelData, Part, Shared, bucket_of
from dfa_dask.runtime import files
from dfa_dask.store.reading import StoredFile, StoredPart
from dfa_dask.store.row_groups import index_of
from dfa_dask.store.tables import SEGMENTS, part_from, purchases_from

_WHOLE_PARTS = 4  # that are kept, of a model whose files have no index


class CustomerReader:
    """Safe to use from several threads."""

    def __init__(self, model: ModelData) -> None:
        self._model, self._first_buckets = model, np.array(model.first_buckets)
        self._products = pd.Index(model.shared.products, dtype=object)
        self._footers: dict[str, Any] = {}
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
        product = self.positions(history["product"].to_numpy())
        purchases = purchases_from(history, np.zeros(len(product), int), product, ids, shared)
        if not paths:
            return Part(ids, np.empty((1, 0, shared.loadings.shape[1]), np.float32), purchases=purchases)
        factors, place = self._rows(source.factors, customer, key)
        letters = self._footers[source.factors.name][0].metadata.get(SEGMENTS)
        note = None if letters is None else {SEGMENTS: letters[place : place + 1]}
        return replace(part_from(factors.replace_schema_metadata(note), [], shared), purchases=purchases)

    def _rows(self, file: StoredFile, customer: str, key: np.uint64) -> tuple[pa.Table, int]:
        """And the customer's place in their part."""
        for place in file.places if self._footers.get(file.name, True) else ():
            # A file that a writer has replaced since fails on its size, its index or its pages' checksums.
            with suppress(OSError, pa.ArrowException), _opened(f"{place}/{file.name}", file.size) as source:
                if (footer := self._footers.get(file.name)) is None:
                    metadata = pq.read_metadata(source)
                    if (index := index_of(metadata, self._model.shared)) is None:
                        continue
                    footer = self._footers[file.name] = metadata, *index
                metadata, firsts, hashes = footer
                group = max(int(np.searchsorted(hashes, key, "right")) - 1, 0)
                options = {"read_dictionary": ["customer", "product"], "page_checksum_verification": True}
                parquet = pq.ParquetFile(source, metadata=metadata, pre_buffer="://" in place, **options)
                rows = parquet.read_row_group(group, use_threads=False)
                names = rows["customer"].combine_chunks()
                code = pc.index(names.dictionary, customer).as_py()
                own = np.flatnonzero(names.indices.to_numpy() == code)
                rows = rows.slice(own[0], len(own)) if len(own) else rows.slice(0, 0)
                return _plain(rows), int(firsts[group]) + code
        self._footers.setdefault(file.name, False)
        raise _NoIndex


class _NoIndex(Exception):
    """The file is of an earlier release, or is not where it was."""


def _plain(rows: pa.Table) -> pa.Table:
    """A few rows, without the dictionary of their whole group."""
    if "product" not in rows.column_names:
        return rows
    at = rows.column_names.index("product")
    return rows.set_column(at, "product", rows["product"].combine_chunks().dictionary_decode())


def _whole_part(model: ModelData, number: int, paths: bool) -> tuple[Part, pd.Index]:
    (part,) = (model if paths else model.histories).usable().map(_itself, history=True, only=[number])
    return part, pd.Index(part.customers, dtype=object)


def _itself(part: Part, shared: Shared) -> Part:
    return part


def _opened(url: str, size: int) -> pa.NativeFile:
    if "://" in url:
        return pa.PythonFile(_Ranges(url, size), "r")
    if (file := pa.OSFile(url)).size() != size:
        file.close()
        raise FileNotFoundError(url)
    return file


class _Ranges(io.RawIOBase):
    """A remote file of a known size, read by ranges, with the retries of any other request."""

    def __init__(self, url: str, size: int) -> None:
        self._url, self._size, self._at = url, size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        first, end = self._at, self._size if size < 0 else min(self._at + size, self._size)
        self._at = end
        return files.request(self._url, lambda fs, path: fs.cat_file(path, first, end))
