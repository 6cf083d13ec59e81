"""A model's history as it stood on an earlier day: the customers, products and purchases known by then."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, open_part
from dfa_dask.core.money import SPEND, dated_returns, without_later_returns
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window


@dataclass(frozen=True, eq=False)
class EarlierPart:
    """A part of the model as it stood at the cut: a source of parts that have a history and no factors."""

    source: Any
    cut: float  # in t
    last: float  # the cut, and the rounding of stored times

    def read(self, history: bool, shared: Shared) -> Part:
        coded, length = self._coded(shared)
        return self._part(without_later_returns(coded.where(coded.t <= self.last), self.last, length))

    def split(self, shared: Shared) -> tuple[Part, Purchases, Purchases | None]:
        """Also the later purchases, in which a product not yet known is -1, and the later returns of earlier ones."""
        coded, length = self._coded(shared)
        earlier, returns = coded.where(coded.t <= self.last), None
        before = without_later_returns(earlier, self.last, length)
        if earlier.returns is not None:
            back, made = dated_returns(earlier, length)
            due = np.bincount(back.row, back.paid * (made > self.last), len(earlier.t))
            returns = replace(earlier, amount=-due.astype(float), returns=None).where(due > 0)
        return self._part(before), coded.where(coded.t > self.last), returns

    def _coded(self, shared: Shared) -> tuple[Purchases, float]:
        """All its purchases, with products numbered as at the cut, and the length of the whole window."""
        assert shared.uncut is not None
        whole, recode = shared.uncut
        purchases = open_part(self.source, whole, history=True).purchases
        assert purchases is not None
        return replace(purchases, product=recode[purchases.product]), whole.window.length

    def _part(self, before: Purchases) -> Part:
        before = before.take(np.flatnonzero(np.diff(before.starts)))
        before = replace(before, t=(before.t / self.cut).clip(max=1))
        return Part(before.customers, np.empty((before.n_customers, 1, 0), np.float32), purchases=before)


def as_of(model: ModelData, end: float) -> ModelData | None:
    """It has the model's groups, but no factors, as those have seen the later days.

    None if no known customer came again.
    """
    whole, window, model = model.shared, model.shared.window, model.histories
    cut = float(window.scale(end))
    last = cut + window.tolerance
    counts, customers, later = np.zeros(len(whole.products), np.int64), [], 0
    for by_product, known, returns in model.map(_before, last, history=True):
        counts, later = counts + by_product, later + returns
        customers.append(known)
    if not later:
        return None
    sold = counts > 0
    recode = np.where(sold, np.cumsum(sold) - 1, -1).astype(np.int32)
    arrays: dict[str, Any] = {}
    if whole.groups is not None:
        arrays["fit/group"] = np.unique(whole.groups[sold], return_inverse=True)[1]
    if whole.spend is not None:
        arrays[SPEND] = np.full(int(sold.sum()), np.nan)  # it has money, but these sums would have seen later days
    shared = Shared(
        whole.products[sold],
        np.zeros((int(sold.sum()), min(model.manifest.rank, int(sold.sum())))),
        None,
        counts[sold],
        np.ones(1),
        Window(window.clock, window.start, end),
        whole.link,
        arrays,
        whole.layout,
        uncut=(whole, recode),
    )
    filled = [at for at, count in enumerate(customers) if count]
    manifest = replace(
        model.manifest,
        n_customers=sum(customers),
        n_products=len(shared.products),
        n_events=int(counts.sum()),
        parts=tuple(replace(model.manifest.parts[at], customers=customers[at]) for at in filled),
        transformed=False,
    )
    sources = [EarlierPart(model.sources[at], cut, last) for at in filled]
    return ModelData(manifest, shared, sources, model.runner)


def _before(part: Part, shared: Shared, last: float) -> tuple[NDArray[np.int64], int, int]:
    """Up to the cut: each product's events, and the number of customers. Then the later events of those."""
    assert part.purchases is not None
    purchases, early = part.purchases, part.purchases.t <= last
    known = early[purchases.starts[:-1]]
    by_product = np.bincount(purchases.product[early], minlength=len(shared.products))
    return by_product, int(known.sum()), int(np.count_nonzero(known[purchases.owner] & ~early))
