"""Amounts on purchases, and the returns that are set against them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window

Array = NDArray[np.float64]

SPEND = "spend"  # among a model's arrays, if it has money: each product's net amount
LEAST_PRICED = 0.5  # the share of purchases that must have an amount, for a model to have money
_LATE_RETURNS = 0.1  # in t: a return that is dated further from the window has a wrong date


class Returns(NamedTuple):
    """The returns that are set against some purchases, in the order of those."""

    row: NDArray[np.intp]  # of the purchase
    delay: Array  # since the purchase, in the clock's numbers
    paid: Array  # back to the customer
    credit: Array  # the part of that which was for a product that they had not bought

    def take(self, wanted: NDArray) -> "Returns":
        return Returns(*(column[wanted] for column in self))

    def made(self, purchases: Purchases, length: float) -> Array:
        """When, in t. `length` is the window's."""
        return purchases.t[self.row] + self.delay / length

    def as_column(self, n_purchases: int) -> pa.ListArray:
        offsets = np.append(0, np.cumsum(np.bincount(self.row, minlength=n_purchases))).astype(np.int32)
        return pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays(self[1:], self._fields[1:]))


def returns_in(purchases: Purchases) -> Returns:
    if purchases.returns is None:
        return Returns(np.empty(0, np.intp), *np.empty((3, 0)))
    columns = (column.to_numpy() for column in purchases.returns.flatten().flatten())
    return Returns(purchases.returns.value_parent_indices().to_numpy(), *columns)


def net_amounts(purchases: Purchases) -> Array:
    """Less what was returned. NaN where a purchase has neither an amount nor a return."""
    back = returns_in(purchases)
    return _less(purchases, back.row, back.paid)


def product_amounts(purchases: Purchases) -> Array:
    """What each purchase brought its own product: a credit for something else takes nothing from it."""
    back = returns_in(purchases)
    return _less(purchases, back.row, back.paid - back.credit)


def _less(purchases: Purchases, rows: NDArray[np.intp], paid: Array) -> Array:
    if purchases.amount is None:
        return np.full(len(purchases.t), np.nan)
    if not len(rows):
        return purchases.amount
    net = purchases.amount.copy()
    net[rows] = np.nan_to_num(net[rows])
    np.subtract.at(net, rows, paid)
    return net


def is_believable(t: Array) -> NDArray[np.bool_]:
    return np.abs(t - t.clip(0, 1)) <= _LATE_RETURNS


def dated_returns(purchases: Purchases, length: float) -> tuple[Returns, Array]:
    """The returns whose dates can be believed, and when they were made: in t, and within the window."""
    made = (back := returns_in(purchases)).made(purchases, length)
    believed = is_believable(made)
    return back.take(believed), made[believed].clip(0, 1)


def with_returns(
    purchases: Purchases, owner: NDArray, product: NDArray, t: Array, paid: Array, window: Window
) -> Purchases:
    """Sets each return against its customer's latest purchase of that product, or else of any, or else their first."""
    if not len(t):
        return purchases
    buyer, until = purchases.owner, t + window.tolerance
    rows = np.flatnonzero(np.isin(buyer, owner))
    pairs, wanted = buyer[rows] << 32 | purchases.product[rows], owner << 32 | product
    alike = np.isin(pairs, wanted)
    same = _latest(rows[alike], pairs[alike], purchases.t, wanted, until)
    row, other = same.copy(), same < 0
    if other.any():
        rows = rows[np.isin(buyer[rows], owner[other])]
        row[other] = _latest(rows, buyer[rows], purchases.t, owner[other], until[other])
    row = np.where(row < 0, purchases.starts[owner], row)
    back = Returns(row, (t - purchases.t[row]) * window.length, paid, paid * other)
    return replace(purchases, returns=back.take(np.lexsort((paid, t, row))).as_column(len(purchases.t)))


def _latest(rows: NDArray, keys: NDArray, t: Array, wanted: NDArray, until: Array) -> NDArray[np.intp]:
    """For each wanted key, the last of the rows that has it and is not after `until`, or -1."""
    order = np.lexsort((t[rows], keys))
    # Complex numbers sort by one part and then the other. Ranks stand for the keys, which a float cannot hold.
    rank = np.unique(np.append(keys[order], wanted), return_inverse=True)[1]
    at = np.searchsorted(rank[: len(rows)] + 1j * t[rows[order]], rank[len(rows) :] + 1j * until, "right") - 1
    return np.where((at >= 0) & (rank[at] == rank[len(rows) :]), np.append(rows[order], -1)[at], -1)


def without_later_returns(purchases: Purchases, last: float | Array, length: float) -> Purchases:
    """As they stood at `last`, in t. It may have a value for each purchase."""
    if purchases.returns is None:
        return purchases
    back = returns_in(purchases)
    known = back.made(purchases, length) <= np.broadcast_to(last, len(purchases.t))[back.row]
    return replace(purchases, returns=back.take(known).as_column(len(purchases.t)))
