"""One customer's lines of the ledger."""

from typing import Any

import pandas as pd

from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids
from dfa_dask.methods import method_named
from dfa_dask.store.customer_reader import CustomerReader
from dfa_dask.store.ledger_files import TEXTS, ledger_table


def receipts(reader: CustomerReader, model: ModelData, customer: Any) -> pd.DataFrame:
    if not method_named(model.manifest.method).keeps_ledger:
        raise InputError(f"The {model.manifest.method} method keeps no receipts. Fit with --method retail.")
    if len(ids := as_ids(customer)) != 1:
        raise InputError("Name one customer. For everyone's lines, read the files in the model's folder `ledger`.")
    if not len(lines := reader.lines(ids[0])):
        raise InputError(f"The model has no customer {ids[0]!r}. Check how the id is written.")
    frame = ledger_table(lines, model.shared.window.clock).to_pandas().astype(dict.fromkeys(TEXTS, "str"))
    unused = ["old_basket", "sign", *(["currency", "foreign_amount"] if frame["currency"].isna().all() else [])]
    frame = frame.sort_values(["time", "kind", "order_id"], ascending=[True, False, True], ignore_index=True)
    return frame.drop(columns=unused)
