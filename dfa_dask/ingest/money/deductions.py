"""What comes off a log's amounts: discounts, the tax that they include, and refunds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from dfa_dask.ingest import limits
from dfa_dask.ingest.columns.vocabulary import says, simplify
from dfa_dask.ingest.money.figures import EVIDENCE, MOST, Figures, close, is_converted, mostly
from dfa_dask.ingest.money.identities import Figure, Identity, Till, is_tax
from dfa_dask.ingest.money.names import WORD, meaning
from dfa_dask.ingest.money.reading import Array, Form, MoneyReading, is_waived, term
from dfa_dask.ingest.rows.filters import Status

Asked = dict[str, str | None]  # by flag: its value, or None to guess. A column that is turned off is absent.
Doubt = tuple[str, list[dict[str, str]]]  # why there are several readings, and the flags of each
_MOST_DISCOUNTS = 25  # distinct fractions, beyond which they are small sums of money


class Deductions:
    """Adds them to a reading one by one. `net` is what the sampled lines come to so far."""

    def __init__(self, till: Till, main: Figure, reading: MoneyReading, asked: Asked) -> None:
        self.till, self.figures, self.main, self.reading, self.asked = till, till.figures, main, reading, asked
        self.identities, self.net, self.doubts = till.identities(main), till[main], list[Doubt]()
        if "discount" in asked:
            self._take_discount()
        tax = next(iter(self._columns("tax")), None) if "tax" in asked else None
        included = tax is not None and self._take_tax(tax)
        self._take_refunds(None if included else tax)

    def _columns(self, kind: str) -> list[str]:
        """The one that was named, or else those that identities or names show to be of this kind, from the surest."""
        if name := self.asked.get(kind):
            return [name]
        named = [name for name in self.till.values if meaning(name).kind == kind and self.figures.given(name).size]
        named = [name for name in named if is_converted(name) == is_converted(self.main.column)]
        named.sort(key=lambda name: (meaning(name).rank, says(name, "rate"), -self.figures.given(name).size))
        return [part.column for one in self.identities for part in one.parts if part.kind == kind] + named

    def _identity_with(self, name: str) -> tuple[Identity, Form] | None:
        return next(((one, part.form) for one in self.identities for part in one.parts if part.column == name), None)

    def _add(self, role: str, name: str, repeated: bool) -> None:
        reading = self.reading.with_columns(**{role: name})
        if not reading.of_orders and self.figures.is_on_first_lines(name):
            reading = replace(reading, on_first_lines=(*reading.on_first_lines, role))
        elif repeated:
            reading = replace(reading, repeated=(*reading.repeated, role))
        self.reading = reading

    def _is_repeated(self, name: str) -> bool:
        return not (self.reading.of_orders or self.figures.is_on_first_lines(name)) and self.figures.is_repeated(name)

    def _goods(self, name: str) -> Array:
        """What the lines come to that a column's sums are for: each row itself, or its whole order."""
        of_orders = not self.reading.of_orders and (self.figures.is_on_first_lines(name) or self._is_repeated(name))
        return self.figures.by_order(self.net) if of_orders else self.net

    def _can_share(self, name: str) -> bool:
        """A sum that an order repeats on its lines is shared among them if they stand together, under its id."""
        runs = 1 + np.count_nonzero(np.diff(self.figures.order))
        if not (able := "basket" in self.figures.own and MOST * runs <= self.figures.order.max() + 1):
            doubt = f"Column {name!r} repeats an order's sum on its lines, and is not taken off the amounts. "
            cure = "Sort the rows by order and name its id with --basket, or give each line's total with --amount."
            self.reading = replace(self.reading, doubts=(*self.reading.doubts, doubt + cure))
        return able

    def _take_discount(self) -> None:
        flags = [name for name in self.till.values if meaning(name).rank[0] == WORD and _is_flag(self.figures, name)]
        name = next((name for name in self._columns("discount") if name not in flags or self.asked["discount"]), None)
        if name is None:
            return
        off, shown = np.nan_to_num(self.figures.values[name]), self._identity_with(name)
        self.reading = self.reading.with_columns(discount=name)
        stated = self.asked.get("discount_as")
        if not (stated or (shown[0].base == self.main if shown else self._is_before(name))):
            return
        forms = [stated] if stated else [shown[1]] if shown else self._forms(name)
        if forms[0] == "money" and not (stated or shown) and self._is_repeated(name):
            forms[0] = "order"
        if forms[0] == "order" and not (self.figures.is_on_first_lines(name) or self._can_share(name)):
            return
        if len(forms) > 1:
            self.doubts.append((f"Column {name!r} may be money or a percentage", [{"discount_as": f} for f in forms]))
        form: Form = next((form for form in get_args(Form) if form == forms[0]), "money")  # type: ignore[assignment]
        self._add("discount", name, forms[0] == "order")
        self.reading = replace(self.reading, discount=form)
        goods = self.net
        if self.reading.on_first_lines or self.reading.repeated:
            goods, off = self.figures.by_order(self.net), pd.Series(off).groupby(self.figures.order).transform("max")
            off = self._less_shipping(off.to_numpy(), goods) if form == "money" else off.to_numpy()
        self.net = self.net * (1 - term(form, off, goods, self.till.units) / np.where(goods > 0, goods, np.nan))

    def _is_before(self, name: str) -> bool:
        """Whether amounts are before a discount: they stay at the price, or at what the product costs without one."""
        off = np.nan_to_num(self.figures.values[name])
        each, rows, said = self.net / self.till.units.clip(1e-9), (off > 0) & (self.net > 0), meaning(self.main.column)
        if self.main.each and self.asked.get("discount"):
            return True
        for one in self.identities:
            if not (one.parts or self.main.each) and (one.base.each or one.result.each):
                return mostly(close(self.till[one.result], self.till[one.base]), rows)
        usual = self.figures.usual(
            np.where(self.figures.by_order(off) > 0 if self._goods(name) is not self.net else off > 0, np.nan, each)
        )
        if (rows := rows & (usual > 0)).sum() >= 3 and not self.reading.of_orders:
            forms = [term(form, off, usual * self.till.units, self.till.units) for form in get_args(Form)]
            lowered = max(close(self.net + money, usual * self.till.units)[rows].mean() for money in forms)
            if (kept := close(each, usual)[rows].mean()) >= MOST or lowered > 0.5:
                return bool(kept > lowered)
        if (
            len(set(off)) > 2
            and self.figures.is_steady(each)
            and not self.figures.is_steady(off / self.till.units.clip(1e-9))
            and (off > 0).mean() > 0.5
        ):
            return True
        return said.gross or (self.main.each and not says(self.main.column, "discount", "discounted"))

    def _forms(self, name: str) -> list[str]:
        """What a discount may be, going by its numbers, and by its name where they allow several."""
        given, marks, goods = self.figures.given(name), self.figures.sums[name].marks, self._goods(name)
        if marks is not None:
            return ["percent" if "%" in marks else "money"]
        if "%" in name or says(name, "rate"):
            return ["fraction" if given.max(initial=0) <= 1 else "percent"]
        if says(name, "amount") or "value" in simplify(name) or not 0 < given.max(initial=0) <= 100:
            return ["money"]
        rates = 100 * given / goods[self.figures.values[name] > 0].clip(1e-9)
        if len(set(given)) >= 3 and mostly(close(rates, 5 * np.round(rates / 5), 0.01), rates > 0, EVIDENCE):
            return ["money"]  # at round rates of the goods
        if given.max() <= 1 and given.min() < 1 and len(set(given)) <= _MOST_DISCOUNTS:
            return ["fraction"]
        if np.mean(rates > 100) > 1 - MOST:
            return ["percent"]
        return ["money"] if (given % 0.5).any() else ["money", "percent"]

    def _of_orders(self, *kinds: str) -> dict[str, Array]:
        """The columns of these kinds that have whole orders' sums, with each order's on all its lines."""
        names = [name for name in self.till.values if meaning(name).kind in kinds and name != self.main.column]
        names = [name for name in names if self.figures.is_on_first_lines(name) or self.figures.is_repeated(name, 1)]
        by_order = pd.DataFrame({name: self.till.values[name] for name in names}, self.figures.text.index)
        return {name: by_order[name].groupby(self.figures.order).transform("max").to_numpy() for name in names}

    def _less_shipping(self, off: Array, goods: Array) -> Array:
        """An order's discount without free shipping, where a subtotal shows which discounts were on the goods."""
        for subtotal, stated in self._of_orders("amount", "").items():
            for shipping, charged in self._of_orders("shipping").items():
                on_goods = off - charged * is_waived(off, charged, goods - stated)
                if mostly(close(goods - on_goods, stated, 0), off > 0) and mostly(close(goods, stated), off == 0, 0):
                    self.reading = self.reading.with_columns(subtotal=subtotal, shipping=shipping)
                    return on_goods
        return off

    def _take_tax(self, name: str) -> bool:
        """Whether amounts include it: an identity shows that, or else which sum it is a round rate of."""
        tax, goods, said = self.figures.values[name], self._goods(name), meaning(self.main.column)
        rows, shown, marks = (tax > 0) & (goods > 0), self._identity_with(name), self.figures.sums[name].marks
        few = len(set(given := tax[rows])) <= 4 and len(set(goods[rows])) > EVIDENCE and given.max() <= 30
        is_rate = few or "%" in name or says(name, "rate") or (marks is not None and "%" in marks)
        form: Form = shown[1] if shown else "money" if not is_rate else "fraction" if (given < 1).all() else "percent"
        if self.asked["tax"] or shown or is_rate or not rows.any():
            included = bool(self.asked["tax"] or (shown[0].result == self.main if shown else said.gross and is_rate))
            included &= bool(self.asked["tax"] or shown) or "gross" not in simplify(self.main.column)
        else:
            within, on_top = is_tax(given, goods[rows] - given), is_tax(given, goods[rows])
            included = within and (said.gross or not on_top)
            plain = not (said.net or said.gross or self.main.each or self.identities or goods is not self.net)
            if within and on_top and plain and not self.asked.get("amount"):
                cause = f"Column {self.main.column!r} may or may not include the tax in {name!r}"
                self.doubts.append((cause, [{"tax": "none"}, {"tax": name}]))
        if included and (not (repeated := not is_rate and self._is_repeated(name)) or self._can_share(name)):
            self._add("tax", name, repeated)
            self.reading = replace(self.reading, tax=form)
        return included

    def _take_refunds(self, tax: str | None) -> None:
        """`tax` is added to the amounts. An order's refund pays it back too, unless the numbers show otherwise."""
        values = self.figures.values
        refunds = [name for name in self._columns("refunded") if not _is_flag(self.figures, name)]
        blank = [
            name for name in self.figures.sums if meaning(name).kind == "refunded" and meaning(name).rank[0] < WORD
        ]
        blank = [n for n in blank if is_converted(n) == is_converted(self.main.column) and says(n, "amount")]
        if not refunds:  # a later delivery may have some
            returned = [name for name in self.figures.sums if meaning(name).kind == "returned"]
            if (shown := [name for name in returned if name in values]) or not blank:
                units = shown if "quantity" in self.figures.own or "units" in self.reading.columns else []
                self.reading = self.reading.with_columns(**{"returned": name for name in units[:1]})
                return
            values[blank[0]] = np.abs(self.figures.sums[blank[0]].numbers)
        name = (refunds or blank)[0]
        if (repeated := self._is_repeated(name)) and not self._can_share(name):
            return
        self._add("refunded", name, repeated)
        goods, paid = self._goods(name), values[name]
        of_orders = self.reading.of_orders or goods is not self.net
        if goods is not self.net and "subtotal" not in self.reading.columns:
            sums = (
                other for other, stated in self._of_orders("amount").items() if mostly(close(goods, stated), goods > 0)
            )
            self.reading = self.reading.with_columns(**{"subtotal": other for other in [*sums][:1]})
        if tax and not says(tax, "rate") and (self._goods(tax) is self.net) == (goods is self.net):
            taxed = (close(paid, goods + values[tax]) & (values[tax] > 0)).sum()
            if taxed + of_orders > (close(paid, goods) & (values[tax] > 0)).sum():
                self.reading = self.reading.with_columns(added_tax=tax)


def _is_flag(figures: Figures, name: str) -> bool:
    return bool((figures.given(name) == 1).all())


def standing_states(figures: Figures, negative: Array) -> Sequence[str]:
    """The states, such as "refunded", of sales whose money a negative row pays back. Those sales count."""
    keys = figures.text[figures.own["customer"]] + "\0" + figures.text[figures.own["product"]]
    standing = []
    for name, rule in figures.rules.items():
        states = figures.text[name]
        undone = [s for s in states.unique()[:50] if isinstance(rule, Status) and rule.is_purchase(s) is False]
        for state in (state for state in undone if says(state, "undone") and not Status.is_credit(state)):
            sales = (states == state).to_numpy() & ~negative
            paid_back = keys[sales].isin(keys[negative]).sum()
            if len(keys) >= limits.SAMPLE_ROWS / 2:  # a sample has few pairs, so the negative rows are only counted
                paid_back = ((states == state).to_numpy() & negative).sum()
            if 2 * paid_back > sales.sum() > 0:
                standing.append(state)
    return standing
