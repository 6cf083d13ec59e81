"""What comes off a log's amounts: discounts, the tax that they include, and refunds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast, get_args

import numpy as np
from scipy.special import bdtrc

from dfa_dask.ingest import limits
from dfa_dask.ingest.columns.vocabulary import says, simplify
from dfa_dask.ingest.money.figures import EVIDENCE, MOST, Figures, close, is_converted, mostly
from dfa_dask.ingest.money.identities import Figure, Identity, Till, is_tax
from dfa_dask.ingest.money.names import WHOLE_NAME, WORD, meaning
from dfa_dask.ingest.money.reading import Array, Form, MoneyReading, is_waived, term
from dfa_dask.ingest.rows.filters import Status

Asked = dict[str, str | None]  # by flag: its value, or None to guess. A column that is turned off is absent.
Doubt = tuple[str, list[dict[str, str]]]  # why there are several readings, and the flags of each
_CHANCE = 1e-4
_MOST_DISCOUNTS = 25  # distinct fractions, beyond which they are small sums of money
_USUAL_FRACTION = 1 / 3  # few shops take more off on average, so larger numbers under 1 may well be coins


class Deductions:
    """Finds what comes off the amounts, and adds it to `reading`. `net` is what the sampled lines come to so far."""

    def __init__(self, till: Till, main: Figure, reading: MoneyReading, asked: Asked) -> None:
        self.till, self.figures, self.main, self.reading, self.asked = till, till.figures, main, reading, asked
        self.identities, self.net, self.doubts = till.identities(main), till[main], list[Doubt]()
        self.subtotals = {name: sums for name, sums in self.figures.subtotals.items() if name != main.column}
        if "discount" in asked:
            self._take_discount()
            self._take_further_discount()
            self._doubt_other_discounts()
        taxes = self._columns("tax") or [*filter(self._is_tax_within, self._unexplained())]
        tax = next(iter(taxes), None) if "tax" in asked else None
        self._take_postage(tax)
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

    def _unexplained(self) -> list[str]:
        """The columns that neither a name nor an identity explains."""
        tied = {name for one in self.identities for name in one.columns}
        return [name for name in self.till.values if not meaning(name).kind and name not in {*tied, self.main.column}]

    def _is_tax_within(self, name: str) -> bool:
        tax, goods = self.till.values[name], self._goods(name)
        rows = (tax > 0) & (goods > 0)
        return len(set(tax[rows])) >= EVIDENCE and is_tax(tax[rows], (goods - tax)[rows])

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

    def _is_of_orders(self, name: str) -> bool:
        """Whether a column has whole orders' sums, beside amounts that are lines'."""
        return not self.reading.of_orders and (self.figures.is_on_first_lines(name) or self._is_repeated(name))

    def _goods(self, name: str) -> Array:
        """What the lines come to that a column's sums are for: each row itself, or its whole order."""
        return self.figures.by_order(self.net) if self._is_of_orders(name) else self.net

    def _warn(self, message: str) -> None:
        self.reading = replace(self.reading, doubts=(*self.reading.doubts, message))

    def _can_share(self, name: str) -> bool:
        """A sum that an order repeats on its lines is shared among them if they stand together, under its id."""
        runs = 1 + np.count_nonzero(np.diff(self.figures.order))
        if not (able := "basket" in self.figures.own and MOST * runs <= self.figures.order.max() + 1):
            self._warn(
                f"Column {name!r} repeats an order's sum on its lines, and is not taken off the amounts. Sort the rows "
                "by order and name its id with --basket, or give each line's total with --amount."
            )
        return able

    def _take_discount(self) -> None:
        flags = [name for name in self.till.values if meaning(name).rank[0] == WORD and self._is_yes_or_no(name)]
        name = next((name for name in self._columns("discount") if name not in flags or self.asked["discount"]), None)
        if name is None:
            return
        off, shown = np.nan_to_num(self.figures.values[name]), self._identity_with(name)
        if self.asked["discount"] or meaning(name).rank[0] == WHOLE_NAME:
            self.reading = self.reading.with_columns(discount=name)
        stated = self.asked.get("discount_as")
        if not (shown[0].base == self.main if shown else stated or self._is_before(name)):
            return
        forms: list[str] = [stated] if stated else [shown[1]] if shown else self._forms(name)
        if "money" in forms and not (stated or shown) and self._is_repeated(name):
            forms[forms.index("money")] = "order"
        if forms[0] == "order" and not (self.figures.is_on_first_lines(name) or self._can_share(name)):
            return
        if len(forms) > 1:
            cause = f"Column {name!r} may be money or a {'fraction' if 'fraction' in forms else 'percentage'}"
            self.doubts.append((cause, [{"discount_as": form} for form in forms]))
        form = cast(Form, "money" if forms[0] == "order" else forms[0])
        self._add("discount", name, forms[0] == "order")
        self.reading = replace(self.reading, discount=form)
        goods = self.net
        if self.reading.on_first_lines or self.reading.repeated:
            goods, off = self.figures.by_order(self.net), self.figures.on_all_lines(off)
            off = self._less_shipping(off, goods) if form == "money" else off
        self.net = self.net * (1 - term(form, off, goods, self.till.units) / np.where(goods > 0, goods, np.nan))

    def _take_further_discount(self) -> None:
        """A second column, such as of coupons, that has values in orders where the first has none."""
        figures, first = self.figures, self.reading.columns.get("discount", "")
        for name in self._columns("discount") if self.reading.discount and not self._identity_with(first) else ():
            alone = (figures.by_order(figures.values[first]) == 0) & (figures.values[name] > 0)
            if not alone.any() or says(name, "shipping") or "ship" in simplify(name) or self._is_yes_or_no(name):
                continue
            of_lines = not (self._is_of_orders(first) or self._is_of_orders(name))
            if of_lines and self._forms(name) == ["money"] and "coupon" not in self.reading.columns:
                self._take("coupon", name)
            else:
                self._warn(f"Column {name!r} is a further discount, which is not taken off. Add them up with --sql.")

    def _take(self, role: str, name: str) -> None:
        """Takes each row's own sum off."""
        self.reading = self.reading.with_columns(**{role: name})
        self.net = self.net - np.nan_to_num(self.figures.values[name])

    def _is_before(self, name: str) -> bool:
        """Whether amounts are before a discount: they stay at the price, or at what the product costs without one."""
        off = np.nan_to_num(self.figures.values[name])
        each, rows, said = self.till.per_unit(self.net), (off > 0) & (self.net > 0), meaning(self.main.column)
        if self.main.each and self.asked.get("discount"):
            return True
        for one in self.identities:
            if not (one.parts or self.main.each) and (one.base.each or one.result.each):
                return mostly(close(self.till[one.result], self.till[one.base]), rows)
        discounted = self.figures.by_order(off) > 0 if self._is_of_orders(name) else off > 0
        usual = self.figures.usual(np.where(discounted, np.nan, each)) * self.till.units
        if (known := rows & (usual > 0)).sum() >= 3 and not self.reading.of_orders:
            if mostly(close(self.net, usual), known):
                return True
            forms = (term(form, off, usual, self.till.units) for form in get_args(Form))
            if max(close(self.net + money, usual)[known].mean() for money in forms) > 0.5:
                return False
        varies = not (self.figures.is_steady(off) or self.figures.is_steady(self.till.per_unit(off)))
        if said.gross or (varies and rows.mean() > 0.5 and self.figures.is_steady(each)):
            return True
        if not (self.main.each or said.net or self.reading.of_orders or self.asked.get("amount")):
            self._warn(
                f"Column {self.main.column!r} is taken to be after the discounts in {name!r}, though the numbers do "
                "not show it. If it is before them, pass --discount-as money or percent; if not, --discount none."
            )
        return self.main.each and not says(self.main.column, "discount", "discounted")

    def _forms(self, name: str) -> list[str]:
        """What a discount may be, going by its numbers, and by its name where they allow several."""
        given, marks, goods = self.figures.given(name), self.figures.sums[name].marks, self._goods(name)
        if marks is not None:
            return ["percent" if "%" in marks else "money"]
        if "%" in name or says(name, "rate"):
            return ["fraction" if given.max(initial=0) <= 1 else "percent"]
        if says(name, "each") and given.max(initial=0) > 1:
            return ["each"]
        named_as_money = says(name, "amount") or "value" in simplify(name)
        if named_as_money or not 0 < given.max(initial=0) <= 100 or self._has_round_rates(name):
            return ["money"]
        if given.max() <= 1 and given.min() < 1 and len(set(given)) <= _MOST_DISCOUNTS:
            return ["fraction"] if given.mean() <= _USUAL_FRACTION else ["fraction", "money"]
        if np.mean(given > goods[self.figures.values[name] > 0]) > 1 - MOST:
            return ["percent"]
        return ["money"] if (given % 0.5).any() else ["money", "percent"]

    def _has_round_rates(self, name: str) -> bool:
        """Whether a column's sums are 5%, 10%, 15% and so on of the goods."""
        rates = 100 * self.figures.values[name] / self._goods(name).clip(1e-9)
        is_round = close(rates, 5 * np.round(rates / 5), 0.01) & (rates < 100.5)
        return len(set(self.figures.given(name))) >= 3 and mostly(is_round, rates > 0, EVIDENCE)

    def _doubt_other_discounts(self) -> None:
        """Signs that lines were sold for less than they come to so far."""
        figures, main, taken = self.figures, self.main, self.reading.columns.get("discount")
        if self.reading.of_orders or self.asked.get("amount") or self.asked.get("price"):
            return
        goods = figures.by_order(self.net)
        for name, stated in self.subtotals.items():
            rows = (goods > 0) & (stated > 0) & figures.looks_like_money(name)
            same, lower = rows & close(goods, stated, 0), rows & ~close(goods, stated) & (stated < goods)
            if mostly(close(goods, stated) | lower, rows) and min(same.sum(), lower.sum()) > max(2, rows.sum() / 30):
                ways = [{"price" if main.each else "amount": main.column}, {"amount": name}]
                self.doubts.append((f"Some orders' lines come to more than their {name!r}", ways))
        if not main.each or any(one.multiplies for one in self.identities):
            return
        for name in self._unexplained() if not taken else ():
            off, is_rate = np.nan_to_num(figures.values[name]), "%" in name or figures.sums[name].has_percent_sign
            by_chance = ((off > 0) != (figures.usual(off) > 0)).any()  # unlike a product's tax
            if by_chance and (is_rate or self._has_round_rates(name)):
                self.doubts.append((f"Column {name!r} may be a discount", [{"discount": name}, {"discount": "none"}]))

    def _take_postage(self, tax: str | None) -> None:
        """Shipping that the amounts include: only without it do products keep their price, or taxes a round rate."""
        figures, per_unit = self.figures, self.till.per_unit
        for name in self._columns("shipping")[:1] if not self.main.each else ():
            bare, rows = self.net - np.nan_to_num(figures.values[name]), (figures.values[name] > 0) & (self.net > 0)
            taxes = figures.values[tax][rows] if tax else np.zeros(0)
            without, within = (
                figures.is_steady(per_unit(goods)) or (taxes.any() and is_tax(taxes, goods[rows] - taxes))
                for goods in (bare, self.net)
            )
            if without and not within and mostly(bare > 0, rows, EVIDENCE) and not self._identity_with(name):
                self._take("postage", name)

    def _less_shipping(self, off: Array, goods: Array) -> Array:
        """An order's discount without free shipping, where a subtotal shows which discounts were on the goods."""
        for subtotal, stated in self.subtotals.items():
            for shipping, charged in self.figures.of_orders("shipping").items():
                on_goods = off - charged * is_waived(off, charged, goods - stated)
                if mostly(close(goods - on_goods, stated, 0), off > 0) and mostly(close(goods, stated), off == 0, 0):
                    self.reading = self.reading.with_columns(subtotal=subtotal, shipping=shipping)
                    return on_goods
        return off

    def _take_tax(self, name: str) -> bool:
        """Whether amounts include it: an identity shows that, or else which sum it is a round rate of."""
        tax, goods, said = self.figures.values[name], self._goods(name), meaning(self.main.column)
        rows, shown = (tax > 0) & (goods > 0), self._identity_with(name)
        few = len(set(given := tax[rows])) <= 4 and len(set(goods[rows])) > EVIDENCE and given.max() <= 30
        is_rate = few or "%" in name or says(name, "rate") or self.figures.sums[name].has_percent_sign
        form: Form = shown[1] if shown else "money" if not is_rate else "fraction" if (given < 1).all() else "percent"
        alike = {side.column for one in self.identities if not one.parts for side in (one.base, one.result)}
        # In English, a gross sum is before discounts.
        taxed = any(meaning(each).gross and "gross" not in simplify(each) for each in {self.main.column, *alike})
        if self.asked["tax"] or shown:
            included = bool(self.asked["tax"] or (shown and shown[0].result == self.main))
        elif is_rate or not rows.any():
            included = taxed
        else:
            within, on_top = is_tax(given, goods[rows] - given), is_tax(given, goods[rows])
            included = (within and not on_top) or (taxed and (within or not on_top))
            plain = not (said.net or said.gross or self.main.each or self.identities or self._is_of_orders(name))
            plain |= not (taxed or said.net) and (says(name, "at_a_quarter") or not meaning(name).kind)
            if within and on_top and plain and not self.asked.get("amount"):
                cause = f"Column {self.main.column!r} may or may not include the tax in {name!r}"
                self.doubts.append((cause, [{"tax": "none"}, {"tax": name}]))
        if included and (not (repeated := not is_rate and self._is_repeated(name)) or self._can_share(name)):
            self._add("tax", name, repeated)
            self.reading = replace(self.reading, tax=form)
        return included

    def _take_refunds(self, tax: str | None) -> None:
        """`tax` is added to the amounts. An order's refund pays it back too, unless the numbers show otherwise."""
        figures, main = self.figures, self.main.column
        names = [name for name in figures.sums if meaning(name).kind in ("refunded", "returned")]
        names = [name for name in names if is_converted(name) == is_converted(main)]
        # A column that is all 0 counts if its name is sure, since a later delivery may have refunds.
        names = [n for n in names if says(n, "amount") or (n in figures.values and not self._is_yes_or_no(n))]
        if not (name := min(names, key=lambda name: (not says(name, "amount"), meaning(name).rank), default=None)):
            return
        paid = figures.values.setdefault(name, np.abs(figures.sums[name].numbers))
        shown = self._identity_with(name)
        if shown[0].result == self.main if shown else mostly(figures.sums[main].numbers < 0, paid > 0):
            return  # the amounts are after them
        few = not says(name, "amount") and not np.nansum(paid % 1) and not (paid > self.till.units).any()
        if meaning(name).kind == "returned" or few:
            self.reading = self.reading.with_columns(returned=name)
            return
        if (repeated := self._is_repeated(name)) and not self._can_share(name):
            return
        self._add("refunded", name, repeated)
        goods, of_orders = self._goods(name), self._is_of_orders(name)
        for other, stated in self.subtotals.items() if of_orders else ():
            if (
                meaning(other).kind
                and "subtotal" not in self.reading.columns
                and mostly(close(goods, stated), goods > 0)
            ):
                self.reading = self.reading.with_columns(subtotal=other)
        if tax and not says(tax, "rate") and self._is_of_orders(tax) == of_orders:
            taxed, bare = (
                (close(paid, goods + extra) & (figures.values[tax] > 0)).sum() for extra in (figures.values[tax], 0)
            )
            if taxed + (of_orders or self.reading.of_orders) > bare:
                self.reading = self.reading.with_columns(added_tax=tax)

    def _is_yes_or_no(self, name: str) -> bool:
        return meaning(name).kind != "returned" and bool((self.figures.given(name) == 1).all())


def standing_states(figures: Figures, negative: Array) -> Sequence[str]:
    """The states, such as "refunded", of sales whose money a negative row pays back. Those sales count."""
    text, own, standing = figures.text, figures.own, []
    pairs = text[own["customer"]] + "\0" + text[own["product"]]
    has_return = pairs.isin(pairs[negative]).to_numpy()
    lines = pairs + "\0" + text[own.get("basket", own["time"])]
    for name, rule in figures.rules.items():
        undone = [s for s in text[name].unique()[:50] if isinstance(rule, Status) and rule.is_purchase(s) is False]
        for state in (state for state in undone if says(state, "undone") and not Status.is_credit(state)):
            marked = (text[name] == state).to_numpy()
            sales, others = marked & ~negative, ~marked & ~negative
            paid_back = (pairs.isin(pairs[marked & negative]) | lines.isin(lines[negative]))[sales].sum()
            # Any other return may be that of another purchase, so those count only beyond chance.
            chance = (has_return[others].sum() + 0.5) / (others.sum() + 1)
            if bdtrc(has_return[sales].sum() - 1, sales.sum(), chance) < _CHANCE:
                paid_back = has_return[sales].sum()
            if len(text) >= limits.SAMPLE_ROWS / 2:  # a sample has few pairs, so the negative rows are only counted
                paid_back = max(paid_back, (marked & negative).sum())
            if 2 * paid_back > sales.sum() > 0:
                standing.append(state)
    return standing
