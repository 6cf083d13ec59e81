"""From a source and the reading flags to a plan for its log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

from dfa_dask.errors import EmptyLog, InputError, with_flags
from dfa_dask.ingest.columns.guessing import BY_VALUES, ColumnGuess
from dfa_dask.ingest.columns.labels import name_for_blank_products
from dfa_dask.ingest.columns.roles import Wanted, positions, with_fields
from dfa_dask.ingest.events import Events, described
from dfa_dask.ingest.formats.frames import is_frame
from dfa_dask.ingest.formats.text import WESTERN
from dfa_dask.ingest.log import ReadingPlan
from dfa_dask.ingest.money.deductions import Asked
from dfa_dask.ingest.money.figures import first_rows
from dfa_dask.ingest.money.guessing import DECIMAL_MARKS, find_money, find_store, table_with_money
from dfa_dask.ingest.money.reading import Form
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.filters import bind_rules, parse_where
from dfa_dask.ingest.rows.ids import as_ids
from dfa_dask.ingest.sources.opening import open_source
from dfa_dask.ingest.sources.pipes import spooled, with_pipe_names
from dfa_dask.ingest.times.inference import TimeInference
from dfa_dask.ingest.times.reading import check_time_options
from dfa_dask.runtime.progress import logger


def read_events(
    source: Any,
    *,
    customer: str | None = None,
    product: str | Literal[False] | None = None,
    time: str | None = None,
    quantity: str | Literal[False] | None = None,
    basket: str | Literal[False] | None = None,
    amount: str | Literal[False] | None = None,
    price: str | Literal[False] | None = None,
    discount: str | Literal[False] | None = None,
    tax: str | Literal[False] | None = None,
    discount_as: str | None = None,
    decimal: str | None = None,
    minor_units: int | None = None,
    store: str | Literal[False] | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
    keep_non_purchases: bool = False,
    guests: Any = None,
    names: str | Sequence[str] | None = None,
    sql: str | Literal[False] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Events:
    """Name a log of purchases, one row an event. Only a sample of its files is read until it is fitted.

    Args:
        source: A file, folder or glob, local or on `s3://`; a pipe or "-"; a list of them; or a pandas or Dask frame.
        customer: The column of customer ids. Like the other columns, it is guessed from usual names if omitted.
        product: The column of product ids. False or "none" reads receipts that have no products.
        time: The column of dates, or of numbers such as days.
        quantity: Rows where this column is zero or less are left out. False or "none" uses no such column.
        basket: The column that tells which rows were bought together. False or "none" uses no such column.
        amount: The column of each line's total. False or "none" reads no money at all.
        price: The column of the price of one, to multiply by the quantity.
        discount: The column of discounts, as money, a fraction or a percentage.
        tax: The column of a tax that the amounts include, as money or a rate. It is taken off.
        discount_as: What the discounts are: "money", money for "each" unit, a whole "order"'s, "fraction" or "percent".
        decimal: The decimal mark of sums of money: "point" or "comma".
        minor_units: How many of a sum's last digits are decimals without a mark: 2 for cents, or 0.
        store: The column that tells the shop's branches apart.
        time_format: "dmy", "mdy", "ymd", "epoch", "epoch-ms", "epoch-us", "epoch-ns", "excel", "number",
            "decimal-comma", or a `strptime` pattern. By default it is settled from the values.
        timezone: The zone of times that name none, and the zone in which results are shown.
        encoding: The encoding of text files that are not UTF-8, UTF-16 or Windows-1252.
        skip_bad_rows: Count malformed rows and leave them out, instead of stopping at the first.
        where: Keep the rows that meet a condition, or all of several: "store=12,14" or "customer_id!=0".
            A mapping gives for each column the value or values to keep.
        keep_non_purchases: Keep the views, carts, and cancelled or refunded orders that a status column marks.
        guests: The ids that stand for guests, such as 0: one, a list, or "0,99999". False or "none" takes every id for
            a person. By default an id counts as guests if it looks like a placeholder and buys far more than any other.
        names: The columns of text files and sheets that have no header, in their order.
        sql: A DuckDB query whose result is the log. Each file, sheet or SQLite table is a table under its own name.
            By default, tables that join in only one way are joined. False or "none" joins nothing.
        storage_options: fsspec's options for these paths, such as `{"anon": True}`. They reach the workers too.

    Raises:
        InputError: If a path, a column or an option cannot be used, or the log is empty.
    """
    check_time_options(time_format, timezone)
    given = {"customer": customer, "product": product, "time": time, "quantity": quantity, "basket": basket}
    of_money = {"amount": amount, "price": price, "discount": discount, "tax": tax, "store": store}
    roles, asked = _asked(given), _asked(of_money)
    named = frozenset(role for role, name in (given | of_money).items() if name is not None)
    asked |= _spelling(discount_as=discount_as, decimal=decimal, minor_units=minor_units)
    asked |= {"quantity": None} if "quantity" in roles else {}
    conditions, notes = parse_where(where), Notes()
    wanted = Wanted(roles, names=_header(names, source))
    source = spooled(source, storage_options)
    try:
        with notes.catching():
            query: dict[str, Any] = {"sql": sql != "none" and sql, "skip_bad_rows": skip_bad_rows, "notes": notes}
            opened = open_source(source, wanted, encoding, timezone=timezone, storage_options=storage_options, **query)
            labelled = [replace(table, label=with_pipe_names(table.label, source)) for table in opened.tables]
            if not labelled:
                raise EmptyLog(f"The log is empty: there is a header but no rows in {opened.label}. Check the export.")
            if wanted.names and not opened.query and all(table.names != wanted.names for table in labelled):
                raise InputError(
                    f"--names is for text and sheets, but {opened.label} names its own columns. Leave it out."
                )
            rules, tables = bind_rules(labelled, opened.columns, conditions, not keep_non_purchases)
            branch = find_store(tables[0], opened.columns, asked)
            top = first_rows(table_with_money(tables, asked))
            numeric = top.drop(columns=[branch], errors="ignore")
            money, unread = find_money(tables, numeric, opened.columns, asked, rules)
            if money and "quantity" not in opened.columns and (units := money.columns.get("units")):
                wanted.guesses["quantity"] = ColumnGuess(units, BY_VALUES, "it counts the units that are priced")
                if all(positions(table, units) for table in tables):
                    opened = replace(opened, columns=opened.columns | {"quantity": units})
                    tables = with_fields(tables, {"quantity": units})
            stand_in = name_for_blank_products(tables, opened.columns)
    except InputError as error:
        error.args = (with_pipe_names(with_flags(error), source),)
        raise
    if western := [table.label for table in labelled if not encoding and getattr(table, "encoding", "") in WESTERN]:
        more = f" and {len(western) - 1} more" if len(western) > 1 else ""
        notes.tell(f"Not UTF-8, so read as Windows-1252: {western[0]}{more}. --encoding names another code page.")
    if guessed := {role: name for role, name in opened.columns.items() if role not in named}:
        logger.info(f"Columns guessed: {described(guessed)}")
    for role, guess in wanted.guesses.items():
        if guess.losers:
            logger.info(f"The {role} is {guess.name!r}, as {' and '.join(guess.losers)}.")
    turned_off = sorted(named - {*roles, *asked, "product"}) + ["guests"] * (_guest_ids(guests) == ())
    remembered = {"encoding": encoding, "names": list(wanted.names), "sql": opened.query, "turned_off": turned_off}
    plan = ReadingPlan(
        source=replace(opened, label=with_pipe_names(opened.label, source), tables=tables),
        inference=TimeInference(opened.columns["time"], time_format, timezone, skip_bad_rows),
        rules=tuple(rules),
        guesses=wanted.guesses,
        notes=notes,
        given=source,
        keep_non_purchases=bool(keep_non_purchases),
        lacks_quantity="quantity" in roles and "quantity" not in opened.columns,
        money=money,
        store=branch,
        named=named,
        guests=_guest_ids(guests),
        remembered=remembered | {"joined": opened.query and not sql},
        top=top,
        asked=asked,
        unread=unread,
        stand_in=stand_in,
    )
    return Events(plan)


def _spelling(**given: Any) -> Asked:
    """The flags on how sums are written, as text."""
    ways = {"discount_as": (*get_args(Form), "order"), "decimal": tuple(DECIMAL_MARKS), "minor_units": tuple("0123456")}
    stated = {name: {".": "point", ",": "comma"}.get(v, str(v)) for name, v in given.items() if v is not None}
    for name, value in stated.items():
        if value not in ways[name]:
            raise InputError(f"Cannot use --{name.replace('_', '-')} {value!r}. Give one of {', '.join(ways[name])}.")
    return {**stated}


def _guest_ids(given: Any) -> tuple[str, ...] | None:
    if given is False or (isinstance(given, str) and given.lower() == "none"):
        return ()
    return None if given is None else tuple(as_ids(given.split(",") if isinstance(given, str) else given))


def _asked(given: Mapping[str, Any]) -> dict[str, str | None]:
    """Without the roles that are turned off. None asks for a guess."""
    off = {role for role, name in given.items() if name is False or (isinstance(name, str) and name.lower() == "none")}
    return {
        role: None if name is None else str(name)
        for role, name in given.items()
        if role not in off - {"customer", "time"}
    }


def _header(names: str | Sequence[str] | None, source: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    if is_frame(source):
        raise InputError("--names is for files without a header. Rename a frame's columns instead.")
    header = tuple(str(name).strip() for name in (names.split(",") if isinstance(names, str) else names))
    if sum(map(bool, header)) < 3:
        raise InputError("--names needs a name for each column, as in --names customer,product,time.")
    return header
