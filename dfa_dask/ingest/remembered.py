"""What a model remembers about how its log was read, and reading another log the same way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dfa_dask.ingest.columns.roles import positions
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.events import Events
from dfa_dask.ingest.log import Log
from dfa_dask.ingest.money.reading import NAMED_ROLES, MoneyReading
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.filters import Status, Where, bind_rules, chosen_rules


def choice_of_rows(events: Events, log: Log) -> dict[str, Any]:
    """What a model remembers about reading its log, as JSON. Defaults are left out."""
    plan = events._plan
    choice = {
        "where": [rule.as_json() for rule in chosen_rules(plan.rules)],
        "keep_non_purchases": plan.keep_non_purchases,
        "not_statuses": [rule.column for rule in plan.rules if rule not in log.read.rules],
        "guests": list(log.read.guests),
        "timezone": plan.inference.timezone,
        "time_format": plan.inference.time_format,
        **plan.remembered,
        "date_order": log.read.times.format in ("dmy", "mdy") and log.read.times.format,
        "money": plan.money and plan.money.as_json(),
        "listed_prices": not plan.money and log.read.money and log.read.money.formula,
    }
    return {key: value for key, value in choice.items() if value}


def with_choice_of_rows(events: Events, choice: Mapping[str, Any], *, whole_log: bool = False) -> Events:
    """The log under a model's choice of rows, but for columns that it lacks or has conditions of its own on.

    A `whole_log` can settle what the model's left open: its money, and its guests.
    """
    plan, notes = events._plan, events._plan.notes.copy()
    where = list(chosen_rules(plan.rules))
    own = {simplify(rule.column) for rule in where}
    for entry in choice.get("where", ()):
        rule = Where(entry["column"], tuple(entry["values"]), entry["equal"], remembered=True)
        if simplify(rule.column) in own:
            continue
        if all(positions(table, rule.column) for table in plan.source.tables):
            where.append(rule)
            notes.tell(f"As for the model, --where {str(rule)!r} applies. A --where on that column replaces it.")
        else:
            notes.tell(f"The model's --where {str(rule)!r} does not apply, as a file of this log lacks the column.")
    if choice.get("keep_non_purchases") and any(isinstance(rule, Status) for rule in plan.rules):
        notes.tell("As for the model, rows that are not purchases are kept. Choose others with --where.")
    keep = plan.keep_non_purchases or choice.get("keep_non_purchases", False)
    rules, tables = bind_rules(plan.source.tables, plan.source.columns, where, not keep)
    # A few rows cannot show that a column describes customers or products, and not whether a sale took place.
    rules = [rule for rule in rules if isinstance(rule, Where) or rule.column not in choice.get("not_statuses", ())]
    source = replace(plan.source, tables=tables)
    if (money := choice.get("money")) and whole_log and plan.money:
        picks_currency = simplify(plan.money.columns.get("currency", "")) in own
        money = {**money, "currency": plan.money.currency} if picks_currency else money
    if money or not whole_log:
        plan = replace(plan, money=_money_alike(events, money, notes), unread=())
    # Flags that were only taken over from the model are not new choices.
    remembered = {**plan.remembered, **({} if whole_log else {"turned_off": choice.get("turned_off")})}
    if choice.get("joined") and remembered["sql"] == choice["sql"]:
        remembered["joined"] = True
    inference = replace(plan.inference, model_order=choice.get("date_order"), model_format=choice.get("time_format"))
    inference = replace(inference, timezone=inference.timezone or choice.get("timezone"))
    # A delivery is too small to tell a placeholder from a busy customer.
    guests = tuple(choice.get("guests", ())) or (None if whole_log else ())
    guests = guests if plan.guests is None else plan.guests
    plan = replace(plan, inference=inference, guests=guests, remembered=remembered)
    return Events(replace(plan, source=source, rules=tuple(rules), notes=notes, keep_non_purchases=keep))


def _money_alike(events: Events, stored: Mapping[str, Any] | None, notes: Notes) -> MoneyReading | None:
    """A delivery is too small to settle how its amounts are read, so the model's way holds unless flags are given."""
    plan = events._plan
    own, model = plan.money, stored and MoneyReading.from_json(stored)
    if not model:
        if own and not own.named:
            notes.tell(
                f"The model's log had no amounts, so those in {own.formula} are not read. To add money, fit again, or "
                "update with the whole log and name its --amount or --price."
            )
        return own if own and own.named else None
    main = model.columns.get("amount") or model.columns["price"]
    if plan.named.isdisjoint(NAMED_ROLES) and any(positions(table, main) for table in plan.source.tables):
        flags = {"decimal": "decimal", "minor_units": "minor_units"}
        flags |= dict.fromkeys(("discount", "repeated"), "discount_as") if "discount" in model.columns else {}
        told = {name: getattr(own, name) for name, flag in flags.items() if own and flag in plan.asked}
        return replace(model, currency=model.currency or (own.currency if own else ""), **told)
    if own is None and "amount" not in plan.named:
        notes.warn(
            f"The model has amounts from {main!r}, but this log has none. Past spend leaves its rows out, and "
            "forecasts take them at the mean. Send them again with that column, or name another with --amount."
        )
    return own and replace(own, currency=model.currency or own.currency)
