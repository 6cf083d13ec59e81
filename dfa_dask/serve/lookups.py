"""A customer's standing and list, as plain values for the API and the pages."""

from typing import Any

import numpy as np
from fastapi import HTTPException

from dfa_dask.core.model_data import Part
from dfa_dask.forecast.scoring.customer_tables import customers
from dfa_dask.report.wording import quoted
from dfa_dask.serve.served_model import ServedModel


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
        by_id = served.once("proneness", lambda: stored["deal_proneness"].set_axis(stored["customer"].astype(object)))
        values["deal_proneness"] = by_id.get(values["customer"])
    return values


def recommendations(served: ServedModel, customer: str, top: int, basket: list[str]) -> list[dict[str, Any]]:
    rows = served.recommender.rows(customer, top, basket)
    places = served.recommender.reader.positions(np.array([row["product"] for row in rows], object))
    return [served.product(place) | row for place, row in zip(places, rows, strict=True)]
