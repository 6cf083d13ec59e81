"""All that a block's ledger has taken, guests and returns included, coded for counting."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.model_data import Shared
from dfa_dask.core.money import is_believable
from dfa_dask.core.one_pass import OpenBlock
from dfa_dask.ledger.lines import SALE, Lines, Mask, bits, by_entry, combined
from dfa_dask.ledger.migration import lines_of
from dfa_dask.numerics.arrays import Array, Index, run_starts


def till_measures(shared: Shared) -> tuple[str, ...]:
    return ("visits", "purchases", "units", "spend")[: 3 if shared.spend is None else 4]


def till_lines(block: OpenBlock) -> "TillLines":
    """Made once for all the answers of a pass. A model of an earlier format has only its purchases."""
    if "till" not in block.cache:
        shared = block.shared
        lines = block.lines if block.ledger else lines_of(block.purchases, shared.products, shared.window)
        believed = is_believable(shared.window.scale(lines.time))
        undated = 0.0 if lines.amount is None else float(np.nansum(lines.amount[~believed]))
        block.cache["till"] = TillLines(lines if believed.all() else lines.take_rows(believed), shared, undated)
    return block.cache["till"]


@dataclass(frozen=True, eq=False)
class TillLines:
    lines: Lines
    shared: Shared
    undated: float  # the amount of the lines that are left out for their dates

    @cached_property
    def t(self) -> Array:
        return self.shared.window.scale(self.lines.time).clip(0, 1)

    @cached_property
    def customer(self) -> Index:
        return self.lines.customer.indices.to_numpy()

    @cached_property
    def of_guests(self) -> Mask:
        return self.lines.of_guests

    @cached_property
    def first_t(self) -> Array:
        """Of each customer's first purchase. Someone who has only returns bought before the log began."""
        first = np.full(len(self.lines.customer.dictionary), np.inf)
        np.minimum.at(first, self.customer[opens := self.measures["visits"]], self.t[opens])
        return np.where(first < np.inf, first, 0.0)

    @cached_property
    def visit(self) -> NDArray[np.uint64]:
        """A key for each line's order, or without one for its customer and moment."""
        lines = self.lines
        order = (
            bits(lines.time) if lines.basket is None else np.where(lines.basket != 0, lines.basket, bits(lines.time))
        )
        return combined(self.customer, order, *([] if lines.old_basket is None else [bits(lines.old_basket)]))

    @cached_property
    def measures(self) -> dict[str, NDArray]:
        """What each line adds. A sale without a quantity is one unit."""
        lines, sold = self.lines, self.lines.kind == SALE
        measures: dict[str, NDArray] = {"visits": self.first_of(self.visit, sold), "purchases": sold}
        measures["units"] = sold if lines.quantity is None else np.where(np.isnan(lines.quantity), sold, lines.quantity)
        if self.shared.spend is not None:
            measures["spend"] = np.zeros(len(lines)) if lines.amount is None else np.nan_to_num(lines.amount)
        return measures

    @cached_property
    def products(self) -> tuple[Index, pd.Index]:
        """Each line's row among the model's products and then among the others, which are named in order."""
        names = self.lines.product.dictionary
        row = pc.index_in(names, self.shared.product_ids).fill_null(-1).to_numpy().copy()
        strange = np.flatnonzero((row < 0) & (np.bincount(self.lines.product.indices, minlength=len(row)) > 0))
        place, others = pd.factorize(pd.Index(names.take(strange), dtype="str"), sort=True)
        row[strange] = len(self.shared.products) + place
        return by_entry(self.lines.product, row), others

    @cached_property
    def stores(self) -> tuple[Index, pd.Index]:
        """Each line's store, and their names in order. That of a line without one is empty."""
        if (store := self.lines.store) is None:
            return np.zeros(len(self.lines), int), pd.Index([""][: len(self.lines)], dtype="str")
        codes = store.indices.fill_null(len(store.dictionary)).to_numpy()
        used = np.flatnonzero(np.bincount(codes))
        names = pa.concat_arrays([store.dictionary.cast(pa.string()), pa.array([""])]).take(used)
        place, stores = pd.factorize(pd.Index(names, dtype="str"), sort=True)
        return place[np.searchsorted(used, codes)], stores

    @staticmethod
    def first_of(keys: NDArray[np.uint64], among: Mask) -> Mask:
        """Marks one of the lines with each key. Equal keys are mostly neighbours."""
        heads, first = np.flatnonzero(among & run_starts(keys, among)), np.zeros(len(keys), bool)
        first[heads] = ~pd.Index(keys[heads]).duplicated()
        return first
