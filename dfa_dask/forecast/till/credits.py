"""Credit notes that name no goods, and the sales that they take back.

A till often undoes a mistaken line, or a whole order, under a code such as "Manual". The sum then stays on products
that never brought it.
"""

import numpy as np
import pandas as pd

from dfa_dask.forecast.till.lines import TillLines
from dfa_dask.ledger.lines import RETURN, Mask
from dfa_dask.numerics.arrays import Array, Index

_LATEST_DAYS, _LATEST_SHARE = 31, 0.1  # after the sale; the second is of the window, for a log without dates


def _credited_sales(till: TillLines, fees: Mask) -> tuple[Index, Index]:
    """Pairs of lines: a credit, and a sale that it takes back in full. `fees` marks those of the model's products.

    The credit names a fee or nothing that was sold, for more than its customer had paid under that name. It equals, to
    the cent, one of their recent lines or else orders.
    """
    spend, row, window = till.measures["spend"], till.products[0], till.shared.window
    is_goods, pairs = np.append(~fees, False), [np.empty((0, 2), int)]
    back = np.flatnonzero((spend < 0) & (till.lines.kind == RETURN) & ~till.of_guests)
    if not len(back := back[~is_goods.take(row[back], mode="clip")]):
        return pairs[0][:, 0], pairs[0][:, 1]

    def frame(lines: Index) -> pd.DataFrame:
        columns = {"customer": till.customer, "row": row, "order": till.visit, "t": till.t}
        return pd.DataFrame({name: each[lines] for name, each in columns.items()}).assign(
            line=lines, paid=abs(spend[lines])
        )

    credits = frame(back).rename(columns={"line": "credit"}).drop(columns="order").sort_values(["t", "paid"])
    sales = frame(
        np.flatnonzero(np.isin(till.customer, till.customer[back]) & till.measures["purchases"] & (spend > 0))
    )
    of_goods = is_goods.take(sales["row"], mode="clip")
    own = sales[~of_goods].groupby(["customer", "row"])["paid"].sum().rename("own")
    credits = credits[~(credits.join(own, on=["customer", "row"])["own"] >= credits["paid"])].round({"paid": 2})
    reach = _LATEST_DAYS / window.days if window.clock.dated else _LATEST_SHARE
    for key, some in (("line", sales[of_goods]), ("order", sales)):
        some = some[~some["line"].isin(np.vstack(pairs)[:, 1])]
        some = some.assign(whole=some.groupby(key).ngroup())
        wholes = some.groupby("whole", as_index=False).agg({"customer": "first", "t": "max", "paid": "sum"})
        wholes = wholes.round({"paid": 2}).sort_values("t", kind="stable")
        found = pd.merge_asof(credits, wholes, on="t", by=["customer", "paid"], tolerance=reach)
        found = found.dropna(subset="whole").drop_duplicates("whole")[["credit", "whole"]].astype(int)
        pairs.append(found.merge(some, on="whole")[["credit", "line"]].to_numpy())
        credits = credits[~credits["credit"].isin(found["credit"])]
    credit, sale = np.vstack(pairs).T
    return credit, sale


def moved_spend(till: TillLines, fees: Mask) -> tuple[Index, Index, Array]:
    """What sets such credits against the products: entries of a credit's line, a product's row and a sum."""
    (credit, sale), row = _credited_sales(till, fees), till.products[0]
    paid = till.measures["spend"][sale]
    return np.tile(credit, 2), np.append(row[sale], row[credit]), np.append(-paid, paid)
