"""Settles a `MoneyReading` from a sample. The numbers decide, names break ties, and what is left is asked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.roles import Wanted, positions
from dfa_dask.ingest.columns.vocabulary import entries, known, says, simplify, words_of
from dfa_dask.ingest.money.deductions import Asked, Deductions, Doubt, standing_states
from dfa_dask.ingest.money.figures import EVIDENCE, MOST, Figures, close, mostly
from dfa_dask.ingest.money.identities import GOODS, Figure, Till
from dfa_dask.ingest.money.names import ENDING, meaning, named_like
from dfa_dask.ingest.money.reading import NAMED_ROLES, Ambiguity, MoneyReading
from dfa_dask.ingest.money.spelling import minor_unit
from dfa_dask.ingest.rows.filters import RowFilter
from dfa_dask.ingest.table import Table

DECIMAL_MARKS = {"point": ".", "comma": ","}
_MOST_TRIED = 4  # columns that are tried as the quantity, and as what it multiplies


def find_store(table: Table, taken: Mapping[str, str], asked: Asked) -> str | None:
    if name := asked.get("store"):
        return _given(table, "store", name, taken)
    found = named_like("store", (name for name in table.all_names if name not in taken.values()))
    return found[0] if found and "store" in asked else None


def _given(table: Table, role: str, name: str, taken: Mapping[str, str]) -> str:
    found = table.all_names[Wanted({}).find(table, name, role)]
    if twins := [other for other in taken if taken[other] == found]:
        raise InputError(f"Column {found!r} cannot be both {twins[0]} and {role}. Name another one.")
    return found


def table_with_money(tables: Sequence[Table], asked: Asked) -> Table:
    """The first that has the named columns, or else any that is named like money. Other files may lack them."""

    def has_money(table: Table) -> bool:
        if names := [name for role in ("amount", "price") if (name := asked.get(role))]:
            return bool(positions(table, names[0]))
        return any(meaning(name).kind in ("amount", "price") for name in table.names)

    return next(filter(has_money, tables), tables[0])


def find_money(
    tables: Sequence[Table], top: pd.DataFrame, columns: Mapping[str, str], asked: Asked, rules: Sequence[RowFilter]
) -> tuple[MoneyReading | None, list[str]]:
    """The reading, or else the columns that look like money. `columns` are those of the other roles."""
    if "amount" not in asked and not asked.get("price"):
        return None, []
    table = table_with_money(tables, asked)
    named = {role: _given(table, role, name, columns) for role in NAMED_ROLES if (name := asked.get(role))}
    alike = [other for other in tables if other.all_names == table.all_names]
    figures = Figures(alike, top, columns, rules, named.values(), DECIMAL_MARKS.get(asked.get("decimal") or ""))
    reading, doubts = _settle(figures, asked | named)
    if reading is None:
        return None, [*filter(figures.looks_like_money, figures.sums)]
    if doubts:
        cause, choices = doubts[0]
        rivals = {_as_flags(choice): _settle(figures, _with(asked | named, choice))[0] for choice in choices}
        reading = replace(reading, question=Ambiguity(cause, {flags: one for flags, one in rivals.items() if one}))
    return replace(reading, named=bool({"amount", "price"} & set(named))), []


def _with(asked: Asked, choice: Mapping[str, str]) -> Asked:
    return {flag: value for flag, value in {**asked, **choice}.items() if choice.get(flag) != "none"}


def _as_flags(choice: Mapping[str, str]) -> str:
    ((flag, value),) = choice.items()
    is_column = flag in (*NAMED_ROLES, "quantity") and value != "none"
    return f"--{flag.replace('_', '-')} {repr(value) if is_column else value}"


def _settle(figures: Figures, asked: Asked) -> tuple[MoneyReading | None, list[Doubt]]:
    units = figures.own.get("quantity") or asked.get("quantity")
    units = units if units in figures.values else None
    if "quantity" in asked and "quantity" not in figures.own and not units:
        units = _find_units(figures, asked)
    till = Till(figures, units)
    doubts, notes = list[Doubt](), list[str]()
    if not (main := _find_main(till, asked, doubts, notes)):
        return None, []
    name = main.column
    counted = {"units": units} if units and (main.each or "quantity" not in figures.own) else {}
    reading = MoneyReading(
        {"price" if main.each else "amount": name} | counted,
        of_orders=not main.each and figures.is_of_orders(name),
        doubts=tuple(notes),
    )
    if main.each and "quantity" in asked and not units and (counts := _unexplained_counts(figures, name)):
        cause = f"Column {name!r} is a price of one, and {counts[0]!r} may be the quantity"
        doubts.append((cause, [*({"quantity": count} for count in counts[:3]), {"quantity": "none"}]))
    deductions = Deductions(till, main, reading, asked)
    reading, unsure = _with_spelling(deductions.reading, figures, name, asked)
    negative = figures.sums[name].numbers < 0
    negative |= figures.sums[units].numbers < 0 if units else False
    used = {column for role, column in reading.columns.items() if role != "discount" or reading.discount}
    left_out = [other for other in till.values if other not in used and figures.looks_like_money(other)]
    reading = replace(reading, standing=standing_states(figures, negative), left_out=left_out)
    return reading, unsure + doubts + deductions.doubts


def _candidates(figures: Figures, asked: Asked, units: str | None) -> list[str]:
    """The columns that may hold what was paid: by the surest name, a line's before an order's, and then the largest."""

    def order(name: str) -> tuple[object, ...]:
        said = meaning(name)
        of_orders = figures.is_of_orders(name)
        return not said.kind, of_orders, said.kind, said.rank, -np.nansum(figures.values[name])

    if name := asked.get("amount") or asked.get("price"):
        return [name]
    kinds = [kind for kind in GOODS if kind != "price" or "price" in asked]
    taken = {units, figures.own.get("quantity"), asked.get("discount"), asked.get("tax")}
    names = [name for name in figures.values if meaning(name).kind in kinds and name not in taken]
    return sorted((name for name in names if not meaning(name).kind or figures.looks_like_money(name)), key=order)


def _find_units(figures: Figures, asked: Asked) -> str | None:
    """The column that makes a price into a total, or else one with a name such as "amount" that counts."""
    names = [name for name in figures.values if meaning(name).kind in ("", "other") or says(name, "may_count")]
    names = [name for name in names if name not in map(asked.get, NAMED_ROLES) and figures.given(name).size]
    names = [name for name in names if np.median(figures.given(name)) >= 0.5 and len(set(figures.given(name))) > 1]
    names.sort(key=lambda name: (figures.is_steady(figures.values[name]), np.median(figures.given(name))))
    for units in names[:_MOST_TRIED]:
        till = Till(figures, units)
        for name in _candidates(figures, asked, units)[:_MOST_TRIED]:
            found = [*till.identities(Figure(name)), *till.identities(Figure(name, True))]
            if any(one.multiplies for one in found) or till.makes_subtotal(Figure(name, True)):
                return units
    for name in names if not asked.get("amount") and len(_candidates(figures, asked, None)) > 1 else ():
        given = figures.given(name)
        rivals = [other for other in _candidates(figures, asked, name) if meaning(other).kind]
        if simplify(name) in known("may_count") and np.mean(given % 1 == 0) > MOST and np.mean(given == 1) > 0.25:
            return name if rivals else None
    return None


def _unexplained_counts(figures: Figures, price: str) -> list[str]:
    def is_explained(name: str) -> bool:
        is_id = says(name, "id") and "of" not in words_of(name)
        return is_id or says(name, "other", "store") or meaning(name).kind not in ("", "other") or name in figures.rules

    names = [name for name in figures.values if name != price]
    measures = [name for name in names if simplify(name) in words_of(price)[1:] and not meaning(name).kind]  # per kg
    return measures or [name for name in names if not is_explained(name) and figures.may_count(name)]


def _find_main(till: Till, asked: Asked, doubts: list[Doubt], notes: list[str]) -> Figure | None:
    """From the likeliest column along the identities, to the one that has goods and nothing else."""
    figures = till.figures
    names = [name for name in _candidates(figures, asked, None) if name in till.values]
    if asked.get("amount") or asked.get("price"):
        main, seen = Figure(names[0], not asked.get("amount")), _as_figure(till, names[0], not asked.get("amount"))
        if seen != main:
            role, what, other = ("price", "a total", "amount") if main.each else ("amount", "a price of one", "price")
            notes.append(f"Column {main.column!r} is read as the {role}, but looks like {what}. If so, pass --{other}.")
        return main
    unnamed = [name for name in names if not meaning(name).kind][:_MOST_TRIED]
    for name in [name for name in names if meaning(name).kind][:1] or unnamed:
        main = _as_figure(till, name, meaning(name).kind == "price")
        tied = any(one.parts or one.multiplies for one in till.identities(main))
        if meaning(name).kind or tied or till.makes_subtotal(main):
            break
        if (marks := figures.sums[name].marks) is not None and "%" not in marks and len(unnamed) == 1:
            notes.append(f"Column {name!r} is read as what was paid, as it has a currency. If not, pass --amount none.")
            break
    else:
        return None
    visited = [main.column]
    while True:
        links = [one for one in till.identities(main) if (one.parts or one.lowered) and one.goods.column not in visited]
        level = figures.is_of_orders(main.column)
        links = [one for one in links if figures.is_of_orders(one.goods.column) == level]
        if not (links := [one for one in links if "price" in asked or not one.goods.each]):
            break
        main = links[0].goods
        visited.append(main.column)
    for one in till.identities(main):
        if any(part.kind == "unknown" for part in one.parts):
            cause = f"{one.base.column!r} and {one.result.column!r} differ by {one.parts[0].column!r}"
            doubts.append((f"Columns {cause}, which may or may not be for goods", _either(one.base, one.result)))
    return _beside_rivals(till, main, names, doubts, notes)


def _either(*figures: Figure) -> list[dict[str, str]]:
    return [{"price" if figure.each else "amount": figure.column} for figure in figures]


def _as_figure(till: Till, name: str, each: bool) -> Figure:
    """Whether a column is a price or a total. A product's price stays when more are bought, and a total grows."""
    if till.figures.is_of_orders(name):
        return Figure(name)
    for figure in (Figure(name, each), Figure(name, not each)) if till.several.any() else ():
        if till.makes_subtotal(figure):
            return figure
        for one in till.identities(figure):
            other = one.base if one.result == figure else one.result
            priced = not one.parts and figure.each and other.each and meaning(other.column).kind == "price"
            if one.multiplies or priced:
                return figure
    values = till.values[name]
    rows = (values > 0) & (till.units > 0)
    logs = np.log(pd.DataFrame({"value": values, "units": till.units})[rows])
    logs -= logs.groupby(till.figures.product[rows]).transform("first")
    slopes = (logs["value"] / logs["units"])[logs["units"].abs() > 0.4]
    if len(slopes) < EVIDENCE:
        return Figure(name, each)
    level, rising = ((slopes - slope).abs().lt(0.25).mean() for slope in (0, 1))
    return Figure(name, level > max(3 * rising, 0.5) or (each and not rising > max(3 * level, 0.5)))


def _beside_rivals(till: Till, main: Figure, names: list[str], doubts: list[Doubt], notes: list[str]) -> Figure:
    """A total that no identity explains, held against the other columns that are named like what was paid."""
    figures, value = till.figures, till[main]
    if main.each or figures.is_of_orders(main.column):
        return main
    if any(one.base.each or one.result.each for one in till.identities(main)):
        return main
    tied = {side.column for one in till.identities(main) for side in (one.base, one.result)} | {main.column}
    for name in (name for name in names if meaning(name).kind and name not in tied and not figures.is_of_orders(name)):
        rival = _as_figure(till, name, meaning(name).kind == "price")
        rows = (value > 0) & (till[rival] > 0)
        odd = ~close(value, till[rival]) & rows
        if odd.sum() <= max(0.02 * rows.sum(), 1):
            continue
        higher = (value > till[rival]) & odd
        is_listed = figures.is_steady(till.per_unit(till[rival]))
        is_varied = not figures.is_steady(till.per_unit(value))
        if not rival.each:
            if is_listed and is_varied and higher.sum() > rows.sum() / 2:
                return rival  # the other has shipping or tax in it
            continue
        if len(set(till.units)) == 1 and mostly(close(value, till[rival] * np.round(value / till[rival])), rows):
            return main  # multiples of the price, in a log without quantities
        vague = meaning(main.column).rank[0] >= ENDING
        if vague and np.median(value[rows] / till[rival][rows]) < 0.5:
            return rival
        cause = (
            f"Column {main.column!r} is not the quantity × {name!r} in {odd.sum() / rows.sum():.0%} of the sampled rows"
        )
        if mostly(odd if vague else higher, rows, EVIDENCE):
            doubts.append((cause, _either(main, rival)))
        else:
            notes.append(f"{cause}. It is taken as what was paid. If the price is right, pass --price {name!r}.")
        break
    return main


def _with_spelling(
    reading: MoneyReading, figures: Figures, name: str, asked: Asked
) -> tuple[MoneyReading, list[Doubt]]:
    """With the decimal mark, the minor unit and the currency of the main column."""
    (column, currency), given, doubts = figures.currency(name), figures.given(name), list[Doubt]()
    mark = DECIMAL_MARKS.get(asked.get("decimal") or "") or figures.marks[name] or figures.decimal
    if mark is None and (written := cells.matches(figures.cells(name), r".*\d[.,]\d{3}\D*")).any():
        example = figures.text[name][int(written.argmax())]
        cause = f"In column {name!r}, the mark in {example} may part decimals or thousands"
        doubts.append((cause, [{"decimal": way} for way in DECIMAL_MARKS]))
    digits = int(asked.get("minor_units") or 0)
    if asked.get("minor_units") is None and len(given) and not (given % 1).any():
        digits = 6 if says(name, "millionths") else minor_unit(currency) * says(name, "minor")
        # Payment services count in cents and write `usd`. Few shops price all goods at hundreds of whole dollars.
        if column and not digits and minor_unit(currency) and len(given) >= EVIDENCE:
            is_lower = figures.text[column].str.islower().any()
            least = 100 if is_lower else 300 if currency in entries("dear_currencies") else np.inf
            if np.median(given) >= least and figures.sums[name].marks is None:
                cause = f"Column {name!r} has only whole numbers, which may be {currency} or its cents"
                doubts.append((cause, [{"minor_units": "0"}, {"minor_units": str(minor_unit(currency))}]))
    reading = reading.with_columns(currency=column) if column else reading
    return replace(reading, decimal=mark or ".", minor_units=digits, currency=currency), doubts
