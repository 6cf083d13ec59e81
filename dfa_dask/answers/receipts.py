"""One customer's lines of the ledger, and the receipts that they make up."""

from typing import Any

import pandas as pd

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Clock
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids
from dfa_dask.ledger.lines import Lines
from dfa_dask.methods import method_named
from dfa_dask.store.customer_reader import CustomerReader
from dfa_dask.store.ledger_files import TEXTS, ledger_table

_LONGEST_PAUSE = pd.Timedelta(hours=12)  # between the lines of one receipt


def receipts(reader: CustomerReader, model: ModelData, customer: Any) -> pd.DataFrame:
    if not method_named(model.manifest.method).keeps_ledger:
        raise InputError(f"The {model.manifest.method} method keeps no receipts. Fit with --method retail.")
    if len(ids := as_ids(customer)) != 1:
        raise InputError("Name one customer. For everyone's lines, read the files in the model's folder `ledger`.")
    if not len(lines := reader.lines(ids[0])):
        raise InputError(f"The model has no customer {ids[0]!r}. Check how the id is written.")
    return receipt_lines(lines, model.shared.window.clock).drop(columns="receipt")


def receipt_lines(lines: Lines, clock: Clock) -> pd.DataFrame:
    """One customer's lines in order of time, each with the number of its `receipt`, which counts up from 1.

    A receipt is an order's sales, or its returns of one occasion. Without an order id, it is the lines of one instant.
    """
    frame = ledger_table(lines, clock).to_pandas().astype(dict.fromkeys(TEXTS, "str"))
    frame = frame.sort_values(["time", "kind", "order_id"], ascending=[True, False, True], ignore_index=True)
    is_return, time = frame["kind"] == "return", frame["time"]
    basket = frame["old_basket"].where(frame["order_id"].isna() & ~is_return)
    instant = time.where(frame["order_id"].isna() & basket.isna())
    order = time.groupby([is_return, frame["order_id"], basket, instant], dropna=False).ngroup()
    pause = time.groupby(order).diff()
    resumes = pause > _LONGEST_PAUSE if clock.dated else (pause > 0) & is_return
    frame["receipt"] = time.groupby([order, resumes.groupby(order).cumsum()], sort=False).ngroup() + 1
    unused = ["old_basket", "sign", *(["currency", "foreign_amount"] if frame["currency"].isna().all() else [])]
    return frame.drop(columns=unused)


def receipt_totals(lines: pd.DataFrame) -> pd.DataFrame:
    """A row for each receipt of `receipt_lines`, by its number. An amount is NaN where none of its lines has one."""
    groups = lines.groupby("receipt")
    table = groups[lines.filter(["time", "kind", "order_id", "store", "currency"]).columns].first()
    return table.join(groups[lines.filter(["amount", "foreign_amount"]).columns].sum(min_count=1))
