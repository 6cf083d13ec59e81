"""A customer's standing and list, as plain values for the API and the pages."""

from typing import Any

import pandas as pd
from fastapi import HTTPException

from dfa_dask.core.model_data import Part
from dfa_dask.forecast.scoring.customer_tables import customers
from dfa_dask.report.wording import quoted
from dfa_dask.serve.served_model import ServedModel, once


def missing(kind: str, key: Any) -> HTTPException:
    return HTTPException(404, f"The model has no {kind} {quoted(str(key))}. Check how it is written, or search for it.")


def customer_part(served: ServedModel, customer: str) -> Part:
    if (part := served.recommender.reader.read(customer)) is None:
        raise missing("customer", customer)
    return part


def standing(served: ServedModel, part: Part) -> dict[str, Any]:
    """Their row of the table of customers. Only stored answers have `deal_proneness`, which takes all prices."""
    with served.recommender.scoring:
        (values,) = customers(part, served.shared, served.recommender.forecaster, None).to_dict("records")
    values.pop("deal_proneness", None)
    if (stored := served.stored("customers")) is not None and "deal_proneness" in stored:
        values["deal_proneness"] = _proneness(served).get(values["customer"])
    return values


@once
def _proneness(served: ServedModel) -> pd.Series:
    stored = served.stored("customers")
    assert stored is not None
    return stored["deal_proneness"].set_axis(stored["customer"].astype(object))


def recommendations(served: ServedModel, customer: str, top: int, basket: list[str]) -> list[dict[str, Any]]:
    """The stored list, where there is one that is long enough."""
    stored = None if basket else stored_list(served, customer, top, wait=True)
    return stored or served.scored_list(customer, top, basket)


def stored_list(served: ServedModel, customer: str, top: int, wait: bool) -> list[dict[str, Any]] | None:
    lists = served.lists() if wait else served.open_lists
    return None if lists is None else lists.rows(customer, top, wait)
