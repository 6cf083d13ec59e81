"""The identities that a till's columns obey, which hold in any language.

Each has the form `result = base - discount + tax + shipping - refund - the seller's part`. Any part may be absent, and
either side may be a price times the quantity. The seller's part is a commission, a cost or a profit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dfa_dask.ingest.columns.vocabulary import says
from dfa_dask.ingest.money.figures import EVIDENCE, MOST, Figures, close, mostly
from dfa_dask.ingest.money.names import meaning
from dfa_dask.ingest.money.reading import Array, Form, term

GOODS = ("amount", "price", "")  # the kinds of name under which what was paid may stand
_SIGNS = {"discount": -1, "tax": 1, "shipping": 1, "refunded": -1, "seller": -1}
_TRIED_ROWS = 32  # on which every combination of parts is tried, before the fitting ones meet all rows
_MOST_PARTS = 3  # columns that are tried for each kind of part
_TOP_RATE = 0.3  # of a tax or a commission


class Figure(NamedTuple):
    """A sum for each line: a column, or if it has the price of `each` unit, that times the quantity."""

    column: str
    each: bool = False


class Summand(NamedTuple):
    column: str
    kind: str  # a key of `_SIGNS`, or "unknown" for one that may be the buyer's to pay or the seller's
    form: Form


@dataclass(frozen=True)
class Identity:
    result: Figure
    base: Figure
    parts: tuple[Summand, ...]
    lowered: bool = False  # in some rows, by discounts that have no column

    @property
    def multiplies(self) -> bool:
        return self.result.each != self.base.each

    @property
    def columns(self) -> set[str]:
        return {self.result.column, self.base.column, *(part.column for part in self.parts)}

    @property
    def goods(self) -> Figure:
        """The side that is nearer to what was paid for the goods."""
        kinds = {part.kind for part in self.parts}
        return self.result if self.lowered or (kinds and kinds <= {"discount", "refunded"}) else self.base


class Till:
    """The identities among a sample's columns, given the column of quantities."""

    def __init__(self, figures: Figures, units: str | None) -> None:
        self.figures, self.values = figures, {name: v for name, v in figures.values.items() if name != units}
        self.units = np.nan_to_num(figures.values[units], nan=1) if units else np.ones(len(figures.text))
        self.several = (self.units != 1) & (self.units > 0)
        self._parts = {kind: list(self._summands(kind)) for kind in _SIGNS}

    def __getitem__(self, figure: Figure) -> Array:
        return self.values[figure.column] * (self.units if figure.each else 1)

    def per_unit(self, sums: Array) -> Array:
        return sums / self.units.clip(1e-9)

    def makes_subtotal(self, figure: Figure) -> bool:
        """Whether the lines of an order sum to another column, in the orders that could show it."""
        figures, goods = self.figures, self.figures.by_order(self[figure])
        telling = figures.by_order(self.several) > 0 if self.several.any() else figures.by_order(self.units) > 1
        sums = (stated for name, stated in figures.subtotals.items() if name != figure.column)
        return any(mostly(close(goods, stated), telling & (goods > 0), EVIDENCE) for stated in sums)

    def _summands(self, kind: str) -> Iterator[Summand]:
        def suits(name: str) -> bool:
            said = meaning(name).kind
            if said == "commission" and not (self.figures.sums[name].numbers < 0).any():
                return kind in ("seller", "shipping")  # a fee may be the buyer's to pay
            if said == "tax":
                return kind in ("tax", "shipping")  # there may be two taxes
            return kind == ("seller" if said in ("commission", "cost", "profit") else said)

        unnamed = [name for name in self.values if meaning(name).kind in ("", "amount") and kind in ("discount", "tax")]
        for name in [*filter(suits, self.values)][:_MOST_PARTS] + sorted(unnamed, key=lambda n: meaning(n).kind)[:6]:
            top = self.figures.given(name).max(initial=0)
            forms: dict[Form, bool] = {"money": True, "each": self.several.any(), "fraction": top <= 1}
            forms["percent"] = top <= 100 and kind not in ("shipping", "refunded")
            yield from (Summand(name, kind, form) for form, possible in forms.items() if possible and top)

    def identities(self, figure: Figure) -> list[Identity]:
        """Those that have this figure on one side, from the simplest."""
        others = [
            Figure(name, each)
            for name in self.values
            for each in (False, True)[: 1 + self.several.any()]
            if name != figure.column and meaning(name).kind in GOODS and self.figures.given(name).size
        ]
        pairs = [pair for other in others for pair in ((figure, other), (other, figure))]
        found = [identity for result, base in pairs if (identity := self._between(result, base))]
        return sorted(found, key=lambda one: (one.lowered, len(one.parts), one.result.each + one.base.each))

    def _between(self, result: Figure, base: Figure) -> Identity | None:
        target, start = self[result], self[base]
        both, mixed = (target > 0) & (start > 0), result.each != base.each
        if not both.any() or not 0.02 < np.median(target[both] / start[both]) < 4:
            return None
        sure = bool(meaning(result.column).kind and meaning(base.column).kind)
        telling = both & self.several if mixed else both
        differs = both & ~close(target, start, 0.001)
        rows = np.flatnonzero(differs)[:: differs.sum() // _TRIED_ROWS + 1]
        for parts in self._fitting(target[rows], start[rows], rows, {result.column, base.column}):
            sums, stated = start, differs.copy()
            for part in parts:
                sums = self._applied(sums, part, slice(None))
                stated |= both & (self.values[part.column] > 0)
            holds = self._agree(target, sums)
            least = 1 if all(meaning(part.column).kind not in GOODS for part in parts) else 3
            fits = mostly(holds, stated, least) and mostly(holds, telling, 1 if sure else 3)
            if fits and (identity := self._interpreted(Identity(result, base, parts))):
                return identity
        same = close(target, start)
        lower, often = both & ~same & (target < start), (same & telling).sum() >= max(3, telling.sum() / 4)
        is_paid = not result.each or meaning(result.column).kind == "price"
        if base.each and is_paid and lower.any() and mostly(same | lower, both) and often:
            return Identity(result, base, (), lowered=True)
        equal = mostly(same, telling, 1 if sure else 3) and mostly(same, both)
        return Identity(result, base, ()) if equal else None

    def _fitting(self, target: Array, start: Array, rows: Array, sides: set[str]) -> list[tuple[Summand, ...]]:
        """The combinations of parts that lead from one sum to the other in these rows, from the simplest."""
        if not len(rows):
            return []
        combinations: list[tuple[Summand, ...]] = [()]
        sums = start[None]  # combinations x rows
        for parts in self._parts.values():
            parts = [part for part in parts if part.column not in sides]
            combinations += [(*some, part) for part in parts for some in combinations]
            sums = np.vstack([sums, *(self._applied(sums, part, rows) for part in parts)])
        fitting = [combinations[at] for at in np.flatnonzero(self._agree(target, sums).mean(axis=1) >= MOST)]
        distinct = [some for some in fitting if some and len({part.column for part in some}) == len(some)]
        return sorted(distinct, key=len)[:8]

    def _applied(self, sums: Array, part: Summand, rows: Array | slice) -> Array:
        stated = np.nan_to_num(self.values[part.column][rows])
        return sums + _SIGNS[part.kind] * term(part.form, stated, sums, self.units[rows])

    @staticmethod
    def _agree(target: Array, sums: Array) -> Array:
        """Where sums have no cents, they were rounded to whole numbers."""
        step = 1.0 if not np.nansum(target % 1) and np.nanmedian(target) > 100 else 0.011
        return np.abs(target - sums) <= step + 0.001 * target

    def _interpreted(self, identity: Identity) -> Identity | None:
        """With the kind that a lone part's numbers show, if its name does not. A sum alone has no direction."""
        (part, *others), result, base = identity.parts, self[identity.result], self[identity.base]
        if any(meaning(each.column).kind == "commission" for each in identity.parts):
            less, more = sorted((identity.result, identity.base), key=lambda side: np.nansum(self[side]))
            is_rest = meaning(less.column).net or (meaning(more.column).kind and not meaning(less.column).kind)
            is_negative = (self.figures.sums[part.column].numbers < 0).any()
            to_seller = bool(is_negative or (is_rest and not says(more.column, "total")))
            return identity if to_seller == any(each.kind == "seller" for each in identity.parts) else None
        if others or meaning(part.column).kind not in GOODS:
            unnamed = [each for each in identity.parts if meaning(each.column).kind in GOODS]
            sizes = [np.nansum(np.abs(self._applied(base, each, slice(None)) - base)) for each in unnamed]
            return identity if max(sizes, default=0) < _TOP_RATE * np.nansum(base) else None
        whole, rest = np.fmax(result, base), np.fmin(result, base)
        gap = whole - rest
        rows, given = rest > 0, ~close(whole, rest, 0.001) & (rest > 0)
        if gap[rows].sum() > rest[rows].sum():
            return None  # the part is the larger, so it is one side of the same identity
        rate = np.divide(gap, rest, out=np.zeros(len(gap)), where=rows)
        by_product = mostly(np.abs(rate - self.figures.usual(np.where(rows, rate, np.nan))) < 0.01, rows)
        if (by_product or given[rows].mean() >= MOST) and is_tax(gap[given], rest[given]):
            kind = "tax"
        elif not by_product and (given[rows].mean() < MOST or part.form in ("fraction", "percent")):
            kind = "discount"
        else:
            kind = "seller" if gap[rows].sum() > _TOP_RATE * whole[rows].sum() else "unknown"
        return (
            replace(identity, parts=(part._replace(kind=kind),)) if _SIGNS.get(kind, -1) == _SIGNS[part.kind] else None
        )


def is_tax(tax: Array, net: Array) -> bool:
    """Whether these sums are those at a few rates such as taxes have, but for rounding."""
    rates = np.append(np.arange(1, 100 * _TOP_RATE), [2.5, 2.6, 5.5, 7.5, 7.7, 8.1, 12.5, 13.5, 17.5, 25.5]) / 100
    misses = np.abs(tax[:4096, None] - net[:4096, None] * rates)
    fits = misses <= (1.0 if not (tax % 1).any() and np.median(net) > 100 else 0.0075)
    return len(tax) >= 3 and fits[:, np.argsort(-fits.sum(axis=0))[:4]].any(axis=1).mean() >= MOST
