"""The category and store that a list is narrowed to, and what was bought within them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from fastapi import HTTPException
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.money import net_amounts, product_amounts
from dfa_dask.report.wording import quoted
from dfa_dask.serve import lookups
from dfa_dask.serve.served_model import ServedModel, once

_KEPT_SCOPES = 4  # each took a pass over all purchases, which paging and sorting must not repeat


@dataclass(frozen=True, eq=False)
class PurchaseFilter:
    products: NDArray[np.bool_] | None  # marks those of the category
    store: str | None

    @staticmethod
    def keys(served: ServedModel) -> list[str]:
        """The parameters of an address that set it."""
        levels = list(served.catalogue.levels)
        return list(dict.fromkeys(["category"] * bool(levels) + levels + ["store"] * bool(stores(served))))

    @staticmethod
    def of(served: ServedModel, asked: Mapping[str, str]) -> "PurchaseFilter":
        given = {key: asked[key] for key in PurchaseFilter.keys(served) if key in asked}
        store = _spelled_store(served, given.pop("store")) if "store" in given else None
        masks = [_members(served, key, name) for key, name in given.items()]
        return PurchaseFilter(np.logical_and.reduce(masks) if masks else None, store)

    def sums(self, served: ServedModel) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`matching_purchases` and any `matching_spend`: by the id of each buyer, and by product's row."""
        return _recent_sums(served)(None if self.products is None else self.products.tobytes(), self.store)

    def holds(self, served: ServedModel, table: pd.DataFrame) -> NDArray[np.bool_]:
        """Marks the rows whose `category`, at their `level`, lies wholly within it."""
        inside = np.full(len(table), self.products is None)
        for level, names in served.catalogue.categories.items() if self.products is not None else ():
            # An earlier release's tables have bare names.
            for spelling in (served.catalogue.levels[level], names):
                whole = pd.Series(self.products).groupby(spelling).all()
                inside |= (table["level"] == level).to_numpy() & table["category"].isin(whole.index[whole]).to_numpy()
        return inside


@once
def stores(served: ServedModel) -> list[str]:
    """Those that the model's first part has seen. Its customers are a random share of all."""
    return next(served.model.histories.map(_stores, history=True, only=[0]))


def _spelled_store(served: ServedModel, name: str) -> str:
    """A name in any case, as the log writes it. A small store may be missing from the first part."""
    for known in (stores, _all_stores):
        by_case = {each.casefold(): each for each in known(served)}
        if spelled := name if name in known(served) else by_case.get(name.strip().casefold()):
            return spelled
    raise HTTPException(404, f"No customer has bought at a store {quoted(name)}. Check how it is written.")


@once
def _all_stores(served: ServedModel) -> set[str]:
    with served.heavy:
        return set().union(*served.model.histories.map(_stores, history=True))


def _stores(part: Part, shared: Shared) -> list[str]:
    assert part.purchases is not None
    seen = part.purchases.store
    return [] if seen is None else sorted(seen.dictionary.take(pc.unique(seen.indices).drop_null()).to_pylist())


def _members(served: ServedModel, key: str, name: str) -> NDArray[np.bool_]:
    """Marks the products of a category, in any case. The key `category` takes any level, after its own."""
    catalogue = served.catalogue

    members = catalogue.members(key, name) if key in catalogue.levels else np.zeros(0, bool)
    if key == "category" and not members.any():
        members = np.logical_or.reduce([catalogue.members(level, name) for level in catalogue.levels])
    if not members.any():
        raise lookups.missing("category", name)
    return members


@once
def _recent_sums(served: ServedModel) -> Callable[[bytes | None, str | None], tuple[pd.DataFrame, pd.DataFrame]]:
    return lru_cache(_KEPT_SCOPES)(partial(_summed, served))


def _summed(served: ServedModel, products: bytes | None, store: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    wanted = None if products is None else np.frombuffer(products, bool)
    of_customers, of_products = [], pd.DataFrame()
    with served.heavy:
        for by_customer, by_product in served.model.histories.map(_sums, wanted, store, history=True):
            of_customers.append(by_customer)
            of_products = pd.concat([of_products, by_product]).groupby(level=0).sum()
    return pd.concat(of_customers), of_products


def _sums(
    part: Part, shared: Shared, products: NDArray[np.bool_] | None, store: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    purchases = part.purchases
    assert purchases is not None
    keep = np.ones(len(purchases.t), bool) if products is None else products[purchases.product]
    if store is not None:
        keep &= purchases.store is not None and np.asarray(pc.equal(purchases.store, store).fill_null(False))
    some = purchases.where(keep)
    of_customers = of_products = pd.DataFrame({"matching_purchases": np.ones(len(some.t), int)})
    if shared.spend is not None:  # a credit for something that was not bought lowers a store's spend, but no product's
        of_products = of_products.assign(matching_spend=product_amounts(some))
        of_customers = of_customers.assign(matching_spend=net_amounts(some)) if products is None else of_products
    by_customer = of_customers.groupby(some.owner).sum()
    ids = pd.Index(some.customers[by_customer.index], dtype="str")
    return by_customer.set_axis(ids), of_products.groupby(some.product).sum()
