"""Opening a further log with the columns and flags that a model's own was read with."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.ingest import Events, read_events, spooled, with_choice_of_rows

Columns = Mapping[str, str | None]  # by role; None asks for a guess


def read_alike(source: Any, columns: Columns, rows: Mapping[str, Any], **options: Any) -> Events:
    """Read a log as a model's manifest says that its own was read, as far as the log has the same columns."""
    if _names_money(options) and "money" not in rows and "quantity" not in rows.get("turned_off", ()):
        columns = {"quantity": None, **columns}  # a price that is new to the model needs its units
    return with_choice_of_rows(_opened(source, columns, rows, **options), rows)


def read_for_refit(source: Any, model: ModelData, **options: Any) -> Events:
    """As `read_alike`, but a whole log may bring what the model's lacked, unless that was turned off."""
    rows, zone = dict(model.manifest.rows), model.shared.window.clock.timezone
    if zone and zone != "UTC":  # formats 2 and 3 have it only in the window
        rows.setdefault("timezone", zone)
    turned_off = set(rows.get("turned_off", ())) - ({"amount", "price"} if _names_money(options) else set())
    options |= {role: False for role in turned_off if options.get(role) is None}
    columns = {"quantity": None, "basket": None, **model.manifest.columns}
    return with_choice_of_rows(_opened(source, columns, rows, **options), rows, whole_log=True)


def _names_money(options: Mapping[str, Any]) -> bool:
    return options.get("amount") is not None or options.get("price") is not None


def _opened(source: Any, columns: Columns, rows: Mapping[str, Any], **options: Any) -> Events:
    if isinstance(source, Events):
        return source
    source = spooled(source)  # there may be several tries
    options |= {name: rows[name] for name in ("timezone", "encoding") if name in rows and options.get(name) is None}
    if not _names_money(options) and any(options.get(role) is not None for role in ("discount", "tax")):
        options |= {role: columns[role] for role in ("amount", "price") if role in columns}
    if "sql" in rows and options.get("sql") is None:
        query = {"sql": rows["sql"], "names": options.get("names") or rows.get("names")}
        try:
            return _by_columns(source, columns, **options | query)
        except InputError:
            if not rows.get("joined"):  # if nobody chose the query, other tables may join in a way of their own
                raise
    if "names" in rows and options.get("names") is None:
        with suppress(InputError):  # a file that names its own columns
            return _by_columns(source, columns, **options | {"names": rows["names"]})
    return _by_columns(source, columns, **options)


def _by_columns(source: Any, columns: Columns, **options: Any) -> Events:
    required = {role: options.get(role) or columns[role] for role in ("customer", "product", "time")}
    optional = {role: columns.get(role, False) for role in ("quantity", "basket")}
    optional |= {role: options[role] for role in optional if options.get(role) is not None}
    quantity = {"quantity": optional["quantity"]}
    store = {"store": columns.get("store") if options.get("store") is None else options["store"]}
    for alike in (required | optional | store, required | optional, required | quantity, required):
        with suppress(InputError):
            return read_events(source, **(options | alike))  # type: ignore[arg-type]
    return read_events(source, **options)
