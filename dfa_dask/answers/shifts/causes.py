"""What explains a shift other than the customer's own wishes: another store, or a product that went or came."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.shifts.series import BasketSeries, spans
from dfa_dask.numerics.arrays import Array, Index

STORE, WITHDRAWN, LAUNCHED = "change of store", "withdrawn product", "new product"
_EXPLAINED = 0.5  # of a shift, that a cause must account for
_OFF_SALE = 0.25  # of a product's share among other customers, which allows for the last of its stock
_FEWEST_MISSED = 4.0  # purchases by other customers that did not come, to show that a product was off sale


def causes(baskets: BasketSeries, series: Index, cut: Index, step: Array) -> NDArray[np.object_]:
    """`step` is the change in the share of baskets. A shift without a known cause gets empty text."""
    found = np.full(len(series), "", object)
    if len(series):
        if baskets.purchases.store is not None:
            found[_by_store(baskets, series, cut) / step >= _EXPLAINED] = STORE
        off_sale = _off_sale(baskets, series, cut, step > 0) >= _EXPLAINED
        found[off_sale] = np.where(step > 0, LAUNCHED, WITHDRAWN)[off_sale]
    return found


def _by_store(baskets: BasketSeries, series: Index, cut: Index) -> Array:
    """The step that follows from the one store whose share of the visits changed most, and what is bought there."""
    purchases, count = baskets.purchases, len(series)
    assert purchases.store is not None
    stores = purchases.store.indices.fill_null(-1).to_numpy()[purchases.basket_starts[:-1]]
    first, n = baskets.first[series], baskets.n[series]
    row, basket = spans(first, first + n)
    weight = np.where(basket >= cut[row], (1 / (first + n - cut))[row], (-1 / (cut - first))[row])
    visits = pd.DataFrame({"row": row, "store": stores[basket], "moved": weight, "visits": 1})
    visits = visits.groupby(["row", "store"], as_index=False).sum()
    main = visits.loc[visits["moved"].abs().groupby(visits["row"]).idxmax()]
    store, moved, there = (main[name].to_numpy() for name in ("store", "moved", "visits"))
    row, holding = spans(baskets.starts[series], baskets.starts[series] + baskets.k[series])
    held = np.bincount(row, stores[baskets.basket[holding]] == store[row], count)
    return (store >= 0) * moved * (held / there - (baskets.k[series] - held) / np.maximum(n - there, 1))


def _off_sale(baskets: BasketSeries, series: Index, cut: Index, rose: NDArray[np.bool_]) -> Array:
    """The share of the purchases on the shift's high side whose product others hardly bought on its low side."""
    line, (row, event) = baskets.subjects.sales, baskets.events_of(series)
    border, bin_of = baskets.bin[cut], baskets.bin[baskets.basket_of_event[event]]
    own = pd.DataFrame({"row": row, "product": baskets.purchases.product[event]})
    own = own.assign(before=bin_of < border[row], after=bin_of > border[row])
    own["high"] = (baskets.basket_of_event[event] >= cut[row]) == rose[row]
    own = own.groupby(["row", "product"], as_index=False).sum()
    row, product, bins = own["row"].to_numpy(), own["product"].to_numpy(np.int64), line.sales.shape[1]
    sales = line.sales.sorted_indices()
    cells = np.repeat(np.arange(sales.shape[0]), np.diff(sales.indptr)) * bins + sales.indices
    sold, trade = (np.append(0, np.cumsum(column)) for column in (sales.data, line.total_sales))
    ends = np.array([0 * row, border[row], border[row] + 1, 0 * row + bins])  # the cut's own bin is on neither side
    others = np.diff(sold[np.searchsorted(cells, product * bins + ends)], axis=0)[::2]
    others, total_sales = others - own[["before", "after"]].to_numpy().T, np.diff(trade[ends], axis=0)[::2]
    (low, high), (low_total_sales, high_total_sales) = (
        np.where(rose[row], sides, sides[::-1]) for sides in (others, total_sales)
    )
    expected = high * low_total_sales / np.maximum(high_total_sales, 1)
    off = (expected - low >= _FEWEST_MISSED) & (low <= _OFF_SALE * expected)
    return np.bincount(row, own["high"] * off, len(series)) / np.maximum(np.bincount(row, own["high"], len(series)), 1)
