"""Each product's and category's trend and money, from the till's sales by product and day."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from dfa_dask.answers.spans import Spans
from dfa_dask.answers.successors import successors
from dfa_dask.answers.trends import BinnedSales, Bins, product_trends
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.sales_table import DailySales
from dfa_dask.forecast.till.counting import PRODUCT, group_names
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.numerics.counting import membership
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.categories import category_table
from dfa_dask.views.fees import fee_products

ONE_BUYER = "one buyer"
_MOST_PERIODS = 70  # of a product's chart


def largest_gains(purchases: Purchases, groups: Sequence[Index], bins: Bins, timeline: Timeline) -> Array:
    """The largest rise and the largest fall in one customer's purchases a day, between the spans of the trends.

    It is groupings x 2 x products: each product has the figures of its group, where `groups` gives it one.
    """
    pace = np.array([-1, 1]) / bins.compared_days @ bins.compared
    gain, size = pace[::-1][timeline.age(purchases.t) // bins.width], len(groups[0])
    table = sparse.csr_array((gain, purchases.product, purchases.starts), (purchases.n_customers, size))
    by_product = table @ sparse.eye_array(size, format="csr")  # adds up a customer's purchases without sorting them
    largest = np.zeros((len(groups), 2, size + 1))
    for rows, group in zip(largest, groups, strict=True):
        by_customer = by_product @ membership(group + 1)
        for row, sign in zip(rows, (1, -1), strict=True):
            np.maximum.at(row, by_customer.indices, sign * by_customer.data)
        rows[:, :size] = rows[:, group + 1]
    return largest[..., :size]


def sales_tables(
    model: ModelData,
    daily: DailySales,
    categories: pd.DataFrame,
    bins: Bins,
    line: BinnedSales,
    spans: Spans,
    ends: Array,
    gains: Array,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The tables of products and of categories, if there are any.

    `categories` are those of the rows of `daily`. `ends` are minus the t of each row's first sale, and the t of
    its last.
    """
    shared, window = model.shared, model.shared.window
    sums = _sums(daily, bins, spans)

    def table_of(group: Index, largest: Array) -> pd.DataFrame:
        members = membership(group).T.tocsr()
        table = product_trends(own := replace(line, sales=members @ line.sales))
        extremes = pd.DataFrame(ends.T).join(pd.DataFrame(largest.T, columns=[2, 3])).groupby(group).max()
        sold = np.isfinite(extremes[1])
        for name, t in (("first_sold", -extremes[0]), ("last_sold", extremes[1])):
            times = window.clock.to_times(window.rounded(t.where(sold, 0))).where(sold)
            table.insert(table.columns.tolist().index("peak"), name, times)
        table["peak"] = table["peak"].mask(table["peak"] < table["first_sold"], table["first_sold"])
        change = table[["earlier", "recent"]] @ (np.array([-1, 1]) / bins.compared_days)
        is_ones = extremes[2].where(table["trend"] == "rising", extremes[3]) >= change.abs() / 2
        table["trend"] = table["trend"].mask(table["trend"].isin(["rising", "falling"]) & is_ones, ONE_BUYER)
        table = table.join(pd.DataFrame(members @ sums.to_numpy(), columns=sums.columns))
        earlier, recent = (own.starts[span.argmax()] for span in own.compared)
        counts = table.filter(like="purchases").columns
        return table.astype(dict.fromkeys(counts, np.int64)).assign(earlier_from=earlier, recent_from=recent)

    products = pd.DataFrame({"product": pd.array(shared.products, "str"), "purchases": shared.counts})
    products = products.join(table_of(np.arange(len(sums)), gains[0]))
    past_spend = products.filter(["past_spend"])
    products = products.drop(columns=past_spend.columns).assign(fee=fee_products(model))
    products = products.join(successors(products, catalogue_of(model), window)).join(past_spend)
    trends = {}
    for (level, column), largest in zip(categories.items(), gains[1:], strict=True):
        group, names = pd.factorize(column)
        trends[str(level)] = table_of(group, largest).set_axis(names)
    return products, category_table(model, trends) if trends else None


def _sums(daily: DailySales, bins: Bins, spans: Spans) -> pd.DataFrame:
    """For each row. Periods are compared by spend, or in a log without money by purchases."""
    main, within = daily.main_measure, spans.within(daily.t)
    sums = {f"till_{measure}": daily.total(measure) for measure in ("purchases", main)}
    sums[f"till_guest_{main}"] = daily.total(f"guest_{main}")
    sums |= {f"till_{name}_{main}": daily.total(main, within[name]) for name in spans.covered}
    if main == "spend":
        for name, span in zip(("earlier_spend", "recent_spend"), bins.compared, strict=True):
            sums[name] = daily.total(main, span[::-1][daily.age // bins.width])
        sums["past_spend"] = sums["till_spend"] - sums["till_guest_spend"]
    return pd.DataFrame(sums)


def sales_by_period(model: ModelData, daily: DailySales, timeline: Timeline) -> pd.DataFrame:
    """The till's spend, or else purchases, and the guests' part, for each product and period in which it sold.

    `time` is a period's first day. One in which the shop was closed has a row without a product.
    """
    bins = Bins.back_from_end(model.shared.window, timeline, _MOST_PERIODS)
    main = daily.main_measure
    whole, guests = (daily.binned(name, bins.width) for name in (main, f"guest_{main}"))
    cells = (whole + 1j * guests).tocoo()  # one table, so that the two have the same cells
    # In a log of monthly totals, a step is the shortest month, and so may hold no time at all.
    closed = np.setdiff1d(np.arange(len(bins.starts) * (timeline.daily or not timeline.coarse)), whole.indices)
    row, values = np.append(cells.row, np.full(len(closed), -1)), np.pad(cells.data, (0, len(closed)))
    product = pd.Categorical.from_codes(row, group_names(model, PRODUCT, daily.others))
    time = bins.starts[::-1][np.append(cells.col, closed)]
    return pd.DataFrame({"product": product, "time": time, main: values.real, f"guest_{main}": values.imag})
