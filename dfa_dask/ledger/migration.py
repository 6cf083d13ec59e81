"""Lines for a model of format 2 or 3, which has no ledger, from the purchases that it stores.

Those formats kept no order ids and no guests, and summed all the returns of a purchase under the date of the last.
Such lines have an `old_basket`. When one of those returns is sent again, it is taken out of its sum.
"""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.money import returns_in
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.ledger.lines import RETURN, SALE, Lines, Mask

_NOTHING = 1e-6  # of a sum of money


def lines_of(purchases: Purchases, products: NDArray[np.object_], window: Window) -> Lines:
    back = returns_in(purchases)
    # A sum may be partly for the purchase's own product and partly for others, which are not known.
    paid, product = (
        np.append(back.paid - back.credit, back.credit),
        np.append(purchases.product[back.row], 0 * back.row - 1),
    )
    some = np.flatnonzero(paid > _NOTHING)
    row, t = np.tile(back.row, 2)[some], np.tile(purchases.t[back.row] + back.delay / window.length, 2)[some]
    customers, names = pa.array(purchases.customers, pa.string()), pa.array([*products, ""], pa.string())

    def lines(rows: NDArray, product: NDArray, t: NDArray, kind: int) -> Lines:
        return Lines(
            customer=pa.DictionaryArray.from_arrays(purchases.owner[rows].astype(np.int32), customers),
            product=pa.DictionaryArray.from_arrays((product % len(names)).astype(np.int32), names),
            time=window.rounded(t),
            kind=np.full(len(rows), kind, np.int8),
            old_basket=purchases.basket[rows].astype(float),
        )

    quantity = None if purchases.quantity is None else purchases.quantity.astype(str).astype(float)
    sales = lines(np.arange(len(purchases.t)), purchases.product, purchases.t, SALE)
    sales = replace(sales, amount=purchases.amount, quantity=quantity, store=purchases.store)
    return Lines.join([sales, replace(lines(row, product[some], t, RETURN), amount=-paid[some])])


def itemised(lines: Lines, stands: Mask, added: Mask, tolerance: float) -> tuple[Lines, Mask, Mask]:
    """The lines with the `added` returns taken out of the sums that held them, which lines stand then, and those
    returns. A return is sought in the sums of its own time and then in later ones, first in its product's."""
    sums = np.flatnonzero(stands & (lines.kind == RETURN) & lines.has("old_basket"))
    held = np.zeros(len(lines), bool)
    if lines.amount is None or not len(sums):
        return lines, stands, held
    customer, product = lines.customer.indices.to_numpy(), lines.product.indices.to_numpy()
    amount, unnamed, of_customer = lines.amount.copy(), lines.product.dictionary.index("").as_py(), defaultdict(list)
    for row in sums[np.argsort(lines.time[sums])]:
        of_customer[customer[row]].append(row)
    returns, left = np.flatnonzero(added & (lines.kind == RETURN) & (amount < 0)), amount.copy()
    for reach, is_unnamed in itertools.product((tolerance, np.inf), (False, True)):
        for row in returns:
            for other in of_customer.get(customer[row], ()):
                is_near = -tolerance <= lines.time[other] - lines.time[row] <= reach
                if is_near and product[other] == (unnamed if is_unnamed else product[row]):
                    part = max(left[row], amount[other])
                    amount[other], left[row] = amount[other] - part, left[row] - part
    held[returns] = left[returns] > amount[returns]
    spent = np.zeros(len(lines), bool)
    spent[sums] = amount[sums] > -_NOTHING
    return replace(lines, amount=amount), stands & ~spent, held
