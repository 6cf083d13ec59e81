"""The customers of a campaign, from plain lists or from the file that `holdout` wrote."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.errors import InputError
from dfa_dask.ingest import read_id_table
from dfa_dask.ingest.rows.ids import matching_rows, unpadded

TREATED, CONTROL = "treated", "control"


def read_list(model: ModelData, source: object, flag: str) -> pd.DataFrame:
    """A row for each listed customer, under their id as the log writes it."""
    table = read_id_table(source, "customer")
    table = table[table.index.notna() & ~table.index.duplicated()]
    if not len(table):
        raise InputError(f"The list for {flag} has no customer. Give one id a line, or a table with a customer column.")
    listed = table.index.astype("str")
    ids = listed.to_numpy(object, copy=True)
    if listed.str.isdigit().any():  # a spreadsheet saves 007 as 7
        bare = pa.array(unpadded(listed).unique())
        known = pd.Index(np.concatenate(list(model.histories.map(_resembling, bare))), dtype="str")
        rows = matching_rows(listed, known)
        ids[rows >= 0] = known[rows[rows >= 0]]
    return table.set_axis(pd.Index(ids, dtype=object))


def _resembling(part: Part, shared: Shared, listed: pa.Array) -> np.ndarray:
    own = pa.array(unpadded(pd.Index(part.customers, dtype="str")))
    return part.customers[np.asarray(pc.is_in(own, listed))]  # pandas would loop over the list for every part


def read_sides(model: ModelData, treated: object, control: object) -> tuple[pd.Index, pd.Index | None]:
    """The recipients, and the holdout if there is one. A table with a column of groups may give both."""
    first = read_list(model, treated, "--treated")
    recipients, holdout = _group(first, TREATED, "--treated"), None
    if control is not None:
        holdout = _group(read_list(model, control, "--control"), CONTROL, "--control")
    elif len(recipients) < len(first):
        holdout = first.index.difference(recipients)
    if holdout is not None and len(both := recipients.intersection(holdout)):
        raise InputError(
            f"{len(both):,} customer(s), such as {both[0]!r}, are in both --treated and --control. "
            "List each in one of them."
        )
    return recipients, holdout


def _group(table: pd.DataFrame, wanted: str, flag: str) -> pd.Index:
    """Those in the wanted group, or everyone if no column says who was treated."""
    name = next((name for name in table if str(name).strip().lower() == "group"), None)
    if name is None:
        return table.index
    groups = table[name].astype("str").fillna("").str.strip().str.lower()
    if not (named := groups.isin([TREATED, CONTROL])).any():
        return table.index
    if not named.all():
        raise InputError(
            f"In the list for {flag}, customer {groups.index[~named][0]!r} has the group {groups[~named].iloc[0]!r}. "
            f"Give each one {TREATED!r} or {CONTROL!r}, or remove that column."
        )
    if not (groups == wanted).any():
        raise InputError(f"Nobody in the list for {flag} has the group {wanted!r}. Give the whole file of the split.")
    return table.index[groups == wanted]
