"""Why the till moved: its change against an earlier period, split in several ways, each of which sums to it."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.spans import COMPARED, Spans
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.sales_table import DailySales
from dfa_dask.forecast.till.counting import STORE
from dfa_dask.forecast.till.lines import TillLines, till_measures
from dfa_dask.ledger.lines import Mask
from dfa_dask.numerics.arrays import Array, Index

CUSTOMERS = "customers"
DRIVERS = ("visits", "units a visit", "price")  # of those who bought in both periods
_OF_STAYERS = "stayers"  # the units and values by product of those who bought in both periods
_KINDS = ("new", "returning", "lost", "guests")

Sums = dict[tuple[str, str], pd.DataFrame]  # by the earlier period and the split: parts x before and latest


class Bridge:
    """Of spend, or in a log without money of units. It counts what needs customers, and the stores."""

    def __init__(self, model: ModelData, spans: Spans) -> None:
        self._spans, self._measure = spans, till_measures(model.shared)[-1]

    def count(self, till: TillLines) -> Sums:
        sums = Sums()
        within, size = self._spans.within(till.t), len(till.shared.products)
        for against in (name for name in COMPARED if name in self._spans.covered):
            periods = [np.flatnonzero(within[name]) for name in (against, "latest")]
            sums[against, CUSTOMERS], stayed = self._of_customers(
                till, periods, self._spans.is_after(till.first_t, against)
            )
            product, theirs = till.products[0].clip(max=size), [rows[stayed[till.customer[rows]]] for rows in periods]
            sums[against, _OF_STAYERS] = pd.DataFrame(
                {
                    (name, at): np.bincount(product[rows], till.measures[name][rows], size + 1)
                    for name in ("units", self._measure)
                    for at, rows in enumerate(theirs)
                },
                dtype=float,
            )
            (store, names), values = till.stores, till.measures[self._measure]
            columns = [np.bincount(store[rows], values[rows], len(names)) for rows in periods]
            sums[against, STORE] = pd.DataFrame(np.column_stack(columns), names, dtype=float)
        return sums

    def table(self, total: Sums, sales: DailySales, categories: pd.DataFrame) -> pd.DataFrame | None:
        """`categories` are those of the rows of `sales`. None if the log has no earlier period."""
        within = self._spans.within(sales.t)
        tables = {}
        for against in (name for name in COMPARED if (name, CUSTOMERS) in total):
            tables[COMPARED[against], CUSTOMERS] = self._with_drivers(
                total[against, CUSTOMERS], total[against, _OF_STAYERS]
            )
            sold = pd.DataFrame(
                {at: sales.total(self._measure, within[name]) for at, name in enumerate((against, "latest"))}
            )
            splits = {str(level): sold.groupby(names).sum() for level, names in categories.items()}
            if (stores := total[against, STORE]).index.difference([""]).size:
                splits[STORE] = stores
            for name, table in splits.items():
                # Rounded, or the order of equal changes would depend on the blocks.
                table = table.assign(change=table[1] - table[0]).round(6)
                table = table[table.any(axis="columns")]
                tables[COMPARED[against], name] = table.sort_index().sort_values("change", kind="stable")
        if not tables:
            return None
        table = pd.concat(tables, names=["against", "by", "part"]).rename(columns={0: "before", 1: "latest"})
        return table.reset_index().assign(measure=self._measure)

    def _of_customers(self, till: TillLines, periods: Sequence[Index], is_new: Mask) -> tuple[pd.DataFrame, Mask]:
        """The measure by kind of customer, and then the visits, units and measure of those in both periods.

        Also who those are.
        """

        def by_customer(values: NDArray | None) -> NDArray:
            return np.array(
                [
                    np.bincount(till.customer[rows], None if values is None else values[rows], len(is_new))
                    for rows in periods
                ],
                float,
            )

        (then, now), guests = by_customer(None) > 0, by_customer(till.of_guests).any(axis=0)
        kind = np.select([guests, is_new & now, then & now, then], [3, 0, len(_KINDS), 2], 1)
        visits, units, value = (by_customer(till.measures[name]) for name in ("visits", "units", self._measure))
        rows = [value[:, kind == at].sum(axis=1) for at in range(len(_KINDS))]
        rows += [each[:, kind == len(_KINDS)].sum(axis=1) for each in (visits, units, value)]
        return pd.DataFrame(rows, [*_KINDS, *DRIVERS]), kind == len(_KINDS)

    def _with_drivers(self, sums: pd.DataFrame, by_product: pd.DataFrame) -> pd.DataFrame:
        table = sums.reindex([*_KINDS, *DRIVERS])
        totals, table["change"] = table.loc[list(DRIVERS)].to_numpy(copy=True), table[1] - table[0]
        # Units are weighed by their product's price in both periods together, or a litre would count as a television.
        units, values = by_product["units"].to_numpy(), by_product[self._measure].to_numpy()
        is_priced = (units > 0).all(axis=1) & (values > 0).all(axis=1)
        price = values.sum(axis=1) / np.where(is_priced, units.sum(axis=1), 1)
        volume = np.where(is_priced[:, None], units * price[:, None], values).sum(axis=0)
        if (volume > 0).all():
            totals[1, 1] = totals[1, 0] * volume[1] / volume[0]
        counts = np.where(totals[:2] == 0, 1, totals[:2])  # as when all was sent back; the product must still hold
        factors = np.array([counts[0], counts[1] / counts[0], totals[2] / counts[1]])
        table.loc[list(DRIVERS)] = np.column_stack([factors, _shapley(factors)])
        table.loc[DRIVERS[0], [0, 1]] = totals[0]
        return table if self._measure == "spend" else table.drop(DRIVERS[2])


def _shapley(factors: Array) -> Array:
    """Each factor's part in the change of their product: its mean over the orders in which they could change."""
    parts, orders = np.zeros(len(factors)), list(itertools.permutations(range(len(factors))))
    for order in orders:
        values = factors[:, 0].copy()
        for at in order:
            before, values[at] = values.prod(), factors[at, 1]
            parts[at] += values.prod() - before
    return parts / len(orders)
