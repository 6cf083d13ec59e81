"""What a customer's baskets are tested for: each category of each level, or else each product; and each taste."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.answers.trends import BinnedSales
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.leaders import leading_taste, taste_weights

OF_PRODUCTS = "product"  # the level's name, for a model without categories


@dataclass(frozen=True, eq=False)
class Subjects:
    """Categories come first, and then one subject for each taste, which pools the categories that belong to it."""

    of_products: NDArray[np.int32]  # ways x products: a subject or -1, at each level and then by taste
    pool: NDArray[np.int32]  # of each category: its taste's subject, or -1
    sales: BinnedSales
    shares: sparse.csr_array  # subjects x bins: of the shop's purchases

    @staticmethod
    def of(model: ModelData) -> tuple["Subjects", pd.DataFrame]:
        """Also each category's `level`, `category` and, for named products, `name` and whether it `has_namesake`."""
        shared, catalogue = model.shared, catalogue_of(model)
        levels = catalogue.categories if catalogue.levels.shape[1] else pd.DataFrame({OF_PRODUCTS: shared.products})
        codes, tables, count = {}, [], 0
        for level, column in levels.items():
            code, names = pd.factorize(column)
            codes[level], count = np.where(code < 0, -1, code + count), count + len(names)
            tables.append(pd.DataFrame({"level": level, "category": pd.array(names, "str")}))
        names = pd.concat(tables, ignore_index=True)
        if not catalogue.levels.shape[1] and "name" in catalogue.labels:
            names["name"] = catalogue.labels["name"]
            names["has_namesake"] = names["name"].duplicated(keep=False)
        finest = codes.get(model.manifest.catalogue.get("level", ""), codes[levels.columns[-1]])
        taste = _leading_taste(shared, finest, count)
        pool = np.where(taste < 0, -1, taste + count).astype(np.int32)
        of_products = np.array([*codes.values(), np.where(finest < 0, -1, pool[finest])], np.int32)
        sales = BinnedSales.of(shared)
        by_subject = _members(of_products, count + model.manifest.rank) @ sales.sales
        return Subjects(of_products, pool, sales, sparse.csr_array(by_subject / sales.total_sales)), names


def _members(of_products: NDArray[np.integer], count: int) -> sparse.csr_array:
    way, product = np.nonzero(of_products >= 0)
    return sparse.csr_array((np.ones(len(way)), (of_products[way, product], product)), (count, of_products.shape[1]))


def _leading_taste(shared: Shared, category: NDArray[np.integer], count: int) -> NDArray[np.intp]:
    weights = _members(category[None], count) * shared.counts
    return leading_taste(weights @ taste_weights(shared)[0] / np.maximum(weights.sum(axis=1), 1)[:, None])
