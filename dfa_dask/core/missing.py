"""Customer and product pairs that were not observed, kept sparse."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True)
class Missing:
    """The unobserved products of a block's customer i are `product[starts[i]:starts[i + 1]]`."""

    starts: NDArray[np.int64]
    product: NDArray[np.int32]


@dataclass(frozen=True)
class MissingPairs:
    """Pair n is customer `customers[customer[n]]` and row `product[n]` of the loadings."""

    customers: NDArray[np.object_]
    customer: NDArray[np.intp]
    product: NDArray[np.int32]

    @staticmethod
    def among(pairs: pd.DataFrame, products: NDArray[np.object_]) -> "MissingPairs":
        product = pd.Index(products).get_indexer(pairs["product"])
        customer, customers = pd.factorize(pairs["customer"][product >= 0])
        return MissingPairs(np.asarray(customers, dtype=object), customer, product[product >= 0].astype(np.int32))

    def of(self, customers: NDArray[np.object_]) -> Missing:
        owner = pd.Index(customers).get_indexer(self.customers)[self.customer]
        owner, product = owner[owner >= 0], self.product[owner >= 0]
        starts = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=len(customers)))])
        return Missing(starts, product[np.argsort(owner, kind="stable")])
