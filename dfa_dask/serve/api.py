"""The JSON routes."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.forecast.horizon import with_unit
from dfa_dask.forecast.scoring.candidates import USUAL_TOP
from dfa_dask.serve import lookups, product_lookups
from dfa_dask.serve.guard import HEALTH, LONGEST_ADDRESS
from dfa_dask.serve.live import LiveModel

MOST_LISTED, MOST_IN_BASKET = 1000, 200
_HEALTH_SECONDS = 1.0  # that it gives the storage, before it tells of the model that it last saw
_health_thread = ThreadPoolExecutor(1, "health")  # requests cannot fill it
# No `date-time`, which must have an offset from UTC. A log without a time zone has none.
_DATE = {"type": "string", "pattern": r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?$"}
Moment = Annotated[
    float | datetime,
    WithJsonSchema({"anyOf": [_DATE, {"type": "number"}]}),
    Field(description="As in the log: a number, or an ISO 8601 time with an offset if it has a time zone."),
]


class Refusal(BaseModel):
    detail: str = Field(description="The cause and the cure.")


def _refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    meanings = {
        400: "The id is not UTF-8, or a server without a token was not called by a name of its own machine.",
        401: "The token is missing or wrong.",
        404: "The model has no such id.",
        413: "The request has a body.",
        414: f"The address is over {LONGEST_ADDRESS} bytes long.",
        422: "A parameter is out of its range.",
        500: "The server failed.",
        503: "The model cannot be read just now.",
    }
    return {status: {"model": Refusal, "description": meanings[status]} for status in statuses}


router = APIRouter(responses=_refusals(400, 413, 414, 500))
Id = Annotated[str, Path(description="Percent-encoded.")]
ExactId = Annotated[str, Query(alias="key", description="In place of `id`, for the ids `.` and `..`.")]


async def _live(request: Request) -> LiveModel:
    return request.app.state.model


async def _key(id: Id, exact: ExactId = "") -> str:
    try:
        return exact or unquote(id.encode("latin-1"), errors="strict")
    except UnicodeError:
        raise HTTPException(400, "The id is not UTF-8. Percent-encode its UTF-8 bytes.") from None


Live = Annotated[LiveModel, Depends(_live)]
Key = Annotated[str, Depends(_key)]


class Health(BaseModel):
    status: str = "ok"
    as_of: str | None = Field(None, description="The end of the model's window. This and the rest need the token.")
    horizon: str | None = None
    customers: int | None = None
    products: int | None = None


class Named(BaseModel):
    product: str
    name: str | None = None
    category: str | None = None


class Recommendation(Named):
    position: int
    probability: float | None = Field(description="Of a purchase within the horizon.")
    expected: float | None = Field(description="Purchases within the horizon.")
    reasons: list[str]
    personal: bool = Field(description="False if nothing is known of the customer, who gets what is selling now.")
    as_of: Moment


class Substitute(Named):
    share: float = Field(description="Of the product's purchases, that would go to this one.")
    weak: bool = Field(description="Whether there is too little to go by.")


class Complement(Named):
    lift: float = Field(description="Over what the same customers buy in their other baskets.")
    share: float = Field(description="Of the product's baskets, that held this one.")


class ProductAnswer(Named):
    purchases: int
    past_spend: float | None
    categories: dict[str, str] = Field(description="By level.")
    loadings: list[float]
    substitutes: list[Substitute]
    complements: list[Complement]


class CustomerAnswer(BaseModel):
    """A row of the `customers` command: also `segment`, `factor_1` ... and the columns of money, if there are any."""

    model_config = ConfigDict(extra="allow")
    customer: str
    p_visit: float
    expected_visits: float
    expected_purchases: float
    lapse_state: str
    as_of: Moment
    last_visit: Moment


@router.get(HEALTH, response_model=Health, response_model_exclude_none=True)
async def health(live: Live, request: Request) -> Any:
    """Whether the server is up, and which model it has. It waits for no other request, and for no model to open."""
    if not request.scope["trusted"]:
        return {}
    must_look, (manifest, horizon) = live.at_hand() is None, live.published(look=False)
    if must_look:
        with suppress(InputError, ClusterError, OSError):  # which includes the timeout
            look = asyncio.wrap_future(_health_thread.submit(live.published, look=True))
            manifest, horizon = await asyncio.wait_for(look, _HEALTH_SECONDS)
    window, sizes = manifest.window, {"customers": manifest.n_customers, "products": manifest.n_products}
    return {"as_of": window.clock.label(window.end), "horizon": with_unit(horizon, window.clock), **sizes}


@router.get(
    "/api/customers/{id:path}/recommendations", response_model=list[Recommendation], responses=_refusals(401, 422, 503)
)
async def recommendations(
    request: Request,
    id: Id,
    exact: ExactId = "",
    top: Annotated[int, Query(ge=1, le=MOST_LISTED)] = USUAL_TOP,
    basket: Annotated[list[str], Query(max_length=MOST_IN_BASKET, description="Products just bought.")] = [],  # noqa: B006
) -> Any:
    """A customer's next purchases, best first. An unknown customer gets what is selling now."""
    live, customer = await _live(request), await _key(id, exact)  # as dependencies, they would slow the busiest route
    if not basket:  # a stored list is quicker to read than to hand to a thread, where it could wait behind pages
        served = live.at_hand() or await asyncio.to_thread(live.current)
        if stored := lookups.stored_list(served, customer, top, wait=False):
            return stored
    return await run_in_threadpool(live.answer, lambda served: lookups.recommendations(served, customer, top, basket))


@router.get("/api/customers/{id:path}", response_model=CustomerAnswer, responses=_refusals(401, 404, 422, 503))
def customer(live: Live, customer: Key) -> Any:
    """A customer's outlook, standing and tastes."""
    return live.answer(lambda served: lookups.standing(served, lookups.customer_part(served, customer)))


@router.get("/api/products/{id:path}", response_model=ProductAnswer, responses=_refusals(401, 404, 422, 503))
def product(live: Live, product: Key) -> Any:
    """A product's sales, categories, loadings and substitutes."""
    return live.answer(
        lambda served: product_lookups.product_facts(served, product_lookups.product_row(served, product))
    )
