"""What is known of a product or category, as plain values for the API and the pages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dfa_dask.answers.complements import complements
from dfa_dask.answers.sales_review import review_sales
from dfa_dask.answers.substitutes import substitutes
from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.money import product_amounts
from dfa_dask.errors import InputError
from dfa_dask.forecast.similar import by_likeness
from dfa_dask.forecast.till.credits import moved_spend
from dfa_dask.forecast.till.lines import TillLines
from dfa_dask.ledger.lines import Lines
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.serve.listing import first_row
from dfa_dask.serve.lookups import missing
from dfa_dask.serve.served_model import ServedModel, once
from dfa_dask.views.categories import row_categories
from dfa_dask.views.fees import fee_products
from dfa_dask.views.leaders import taste_weights

_RELATED, _BUYERS = 8, 10


@dataclass(frozen=True, eq=False)
class ShopSales:
    """A shop's answers on its products and categories, with their sales by period."""

    products: pd.DataFrame  # in the model's order
    categories: pd.DataFrame | None
    times: pd.Index  # when the periods begin
    by_period: dict[str, sparse.csr_array]  # the till's and then the guests', as rows x periods
    rows: pd.DataFrame  # the categories of the model's products, and then of those that it lacks

    def of_category(self, level: str, name: str) -> dict[str, Any]:
        table = self.categories
        return {} if table is None else first_row(table[(table["level"] == level) & (table["category"] == name)])


@once
def shop_sales(served: ServedModel) -> ShopSales:
    """From the stored answers. Without them, or with an earlier release's, it takes one pass."""
    products, categories, sales = map(served.stored, ("products", "categories", "product_sales"))
    if products is None or sales is None:
        with served.heavy:
            review = review_sales(served.model, served.horizon)
        products, categories, sales = review.products, review.categories, review.by_period
    (period, times), (code, ids) = pd.factorize(sales["time"], sort=True), pd.factorize(sales["product"])
    row, size = served.positions(ids), len(products)
    others, sold = pd.Index(ids[row < 0], dtype="str"), code >= 0
    row[row < 0] = size + np.arange(len(others))
    cells, shape = (row[code[sold]], period[sold]), (size + len(others), len(times))
    measures = sales.drop(columns=["product", "time", "as_of"], errors="ignore")[sold]
    tables = {str(name): sparse.csr_array((column, cells), shape) for name, column in measures.items()}
    return ShopSales(products, categories, times, tables, row_categories(served.model, others))


def product_row(served: ServedModel, product: str) -> int:
    if (row := int(served.positions([product])[0])) < 0:
        raise missing("product", product)
    return row


def product_facts(served: ServedModel, row: int) -> dict[str, Any]:
    shared, levels = served.shared, served.catalogue.categories
    facts: dict[str, Any] = {"past_spend": None if shared.spend is None else float(shared.spend[row])}
    if served.of_shop:
        facts |= first_row(shop_sales(served).products.iloc[[row]])
    facts |= served.product(row) | {"purchases": int(shared.counts[row]), "loadings": shared.loadings[row].tolist()}
    facts["categories"] = levels.iloc[row].dropna().to_dict() if levels.shape[1] else {}
    together = complements(served.model, row, _RELATED, served.recommender.baskets)
    return facts | {"substitutes": _substitutes(served, row), "complements": labelled_rows(served, together)}


def labelled_rows(served: ServedModel, table: pd.DataFrame) -> list[dict[Any, Any]]:
    """With the labels of any products. One that the model no longer has is left out."""
    if "product" not in table:
        return table.to_dict("records")
    places = served.positions(table["product"])
    return [row | served.product(at) for at, row in zip(places, table.to_dict("records"), strict=True) if at >= 0]


def _substitutes(served: ServedModel, row: int) -> list[dict[str, Any]]:
    sample, alike = served.sample, by_likeness(served.shared, row)[0]
    try:
        return labelled_rows(served, substitutes(sample, row, alike, _RELATED, served.catalogue))
    except InputError:  # nothing is like it
        return []


def leading_buyers(served: ServedModel, products: Index) -> tuple[pd.DataFrame, float]:
    """In the sample: those who bought these most, and the share of the customers who bought any."""
    (table,) = served.sample.map(_buyers, products, history=True)
    leading = table.nlargest(_BUYERS + _BUYERS // 2, measure := table.columns[-1])
    if measure == "spend" and len(leading):
        leading["spend"] = _spend_on(served, leading["customer"].tolist(), products)
    return leading.nlargest(_BUYERS, measure), len(table) / served.sample.manifest.n_customers


def _buyers(part: Part, shared: Shared, products: Index) -> pd.DataFrame:
    assert part.purchases is not None
    own = part.purchases.where(np.isin(part.purchases.product, products))
    rows = np.flatnonzero(counts := np.diff(own.starts))
    last = shared.window.times(own.t[own.starts[rows + 1] - 1])
    table = pd.DataFrame({"customer": own.customers[rows], "last_visit": last, "purchases": counts[rows]})
    if shared.spend is not None:
        table["spend"] = np.bincount(own.owner, np.nan_to_num(product_amounts(own)), own.n_customers)[rows]
    return table


def _spend_on(served: ServedModel, customers: list[str], products: Index) -> Array:
    """From their receipts, with credits set against the products as they are in the shop's sums."""
    till = TillLines(Lines.join([*map(served.recommender.reader.lines, customers)]), served.shared, 0.0)
    line, row, moved = moved_spend(till, fee_products(served.model))
    paid = np.append(till.measures["spend"], moved) * np.isin(np.append(till.products[0], row), products)
    sums = pd.Series(paid).groupby(np.append(till.customer, till.customer[line])).sum()
    return sums.set_axis(till.lines.customer.dictionary.take(sums.index.to_numpy()).to_pylist())[customers].to_numpy()


def taste_lifts(served: ServedModel, products: Index) -> list[tuple[int, float]]:
    """The tastes that lift these products most, as their numbers and lifts."""
    lifts = np.exp(np.average(_centred_loadings(served)[products], 0, served.shared.counts[products] + 1e-9))
    return [(int(at) + 1, float(lifts[at])) for at in np.argsort(-lifts)[:3] if lifts[at] >= 1.1]


@once
def _centred_loadings(served: ServedModel) -> Array:
    return taste_weights(served.shared)[0]
