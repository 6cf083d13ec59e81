"""Which pairs may be listed: `--only`, `--exclude` and `--new-only`."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids, hash_text
from dfa_dask.ingest.formats.frames import is_frame
from dfa_dask.ingest.side_tables import read_products_or_pairs
from dfa_dask.numerics.arrays import Index
from dfa_dask.runtime.progress import logger


@dataclass(frozen=True)
class PairList:
    """Customers go by the 64-bit hash of their id, so that millions of pairs are light enough for every worker."""

    customer: NDArray[np.uint64]  # sorted
    product: Index

    def among(self, customers: NDArray[np.object_], n_products: int) -> sparse.csr_array:
        """These customers x products."""
        hashes = hash_text(pa.array(customers, pa.string()))
        first, end = (np.searchsorted(self.customer, hashes, side) for side in ("left", "right"))  # type: ignore[call-overload]
        starts = np.append(0, np.cumsum(end - first))
        rows = np.repeat(first - starts[:-1], end - first) + np.arange(starts[-1])
        return sparse.csr_array((np.ones(len(rows), bool), self.product[rows], starts), (len(customers), n_products))


@dataclass(frozen=True)
class Restrictions:
    products: NDArray[np.bool_]  # those that are allowed
    only: PairList | None = None
    excluded: PairList | None = None
    new_only: bool = False

    @staticmethod
    def read(catalogue: NDArray[np.object_], only: Any, exclude: Any, new_only: bool) -> "Restrictions":
        wanted, barred = (
            None if source is None else _read(source, catalogue, flag)
            for source, flag in ((only, "only"), (exclude, "exclude"))
        )
        products = np.ones(len(catalogue), bool)
        if isinstance(wanted, np.ndarray):
            products &= wanted
        if isinstance(barred, np.ndarray):
            products &= ~barred
        if not products.any() or (isinstance(wanted, PairList) and not len(wanted.product)):
            raise InputError(
                "No product of the model is left to list. Check that the ids given to --only and --exclude are "
                "written as in the log."
            )
        pairs = [listed if isinstance(listed, PairList) else None for listed in (wanted, barred)]
        return Restrictions(products, pairs[0], pairs[1], new_only)


def _read(source: Any, catalogue: NDArray[np.object_], flag: str) -> PairList | NDArray[np.bool_]:
    """Pairs, or a mark for each product. Ids that the model lacks are passed over: a stock list has many."""
    if is_frame(source) or isinstance(source, str | os.PathLike):
        table = read_products_or_pairs(source)
    else:
        table = pd.DataFrame({"product": as_ids(source)}).drop_duplicates()
    product = pd.Index(catalogue, dtype=object).get_indexer(pd.Index(table["product"], dtype=object))
    known, kind = product >= 0, "pairs" if "customer" in table else "products"
    logger.info(f"The list for {flag!r} has {len(table):,} {kind}; the model lacks the product of {(~known).sum():,}.")
    if "customer" not in table:
        return np.bincount(product[known], minlength=len(catalogue)) > 0
    hashes = hash_text(pa.array(table["customer"][known], pa.string()))
    order = np.argsort(hashes, kind="stable")
    return PairList(hashes[order], product[known][order].astype(np.int32))
