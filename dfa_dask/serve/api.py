"""The JSON routes."""

from datetime import datetime
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field

from dfa_dask.forecast.horizon import with_unit
from dfa_dask.serve import lookups, product_lookups
from dfa_dask.serve.guard import HEALTH
from dfa_dask.serve.live import LiveModel
from dfa_dask.serve.served_model import ServedModel

MOST_LISTED, MOST_IN_BASKET = 1000, 200
router = APIRouter()


async def _live(request: Request) -> LiveModel:
    return request.app.state.model


async def _key(
    id: Annotated[str, Path(description="Percent-encoded.")],
    exact: Annotated[str | None, Query(alias="key", description="In place of `id`, for the ids `.` and `..`.")] = None,
) -> str:
    try:
        return unquote(id.encode("latin-1"), errors="strict") if exact is None else exact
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


class Substitute(Named):
    share: float = Field(description="Of the product's purchases, that would go to this one.")


class ProductAnswer(Named):
    purchases: int
    past_spend: float | None
    categories: dict[str, str] = Field(description="By level.")
    loadings: list[float]
    substitutes: list[Substitute]


class CustomerAnswer(BaseModel):
    """A row of the `customers` command: also `segment`, `factor_1` ... and the columns of money, if there are any."""

    model_config = ConfigDict(extra="allow")
    customer: str
    p_visit: float
    expected_visits: float
    expected_purchases: float
    lapse_state: str
    as_of: float | datetime
    last_visit: float | datetime


@router.get(HEALTH, response_model=Health, response_model_exclude_none=True)
async def health(live: Live, request: Request) -> Any:
    """Whether the server is up, and which model it has."""

    def facts(served: ServedModel) -> dict[str, Any]:
        manifest, window = served.model.manifest, served.shared.window
        sizes = {"customers": manifest.n_customers, "products": manifest.n_products}
        return {"as_of": window.clock.label(window.end), "horizon": with_unit(served.horizon, window.clock), **sizes}

    # A probe must not queue behind requests that wait for a model.
    return await run_in_threadpool(live.answer, facts) if request.scope["trusted"] else {}


@router.get("/api/customers/{id:path}/recommendations", response_model=list[Recommendation])
def recommendations(
    live: Live,
    customer: Key,
    top: Annotated[int, Query(ge=1, le=MOST_LISTED)] = 10,
    basket: Annotated[list[str] | None, Query(max_length=MOST_IN_BASKET, description="Products just bought.")] = None,
) -> Any:
    """A customer's next purchases, best first. An unknown customer gets what is selling now."""
    return live.answer(lambda served: lookups.recommendations(served, customer, top, basket or []))


@router.get("/api/customers/{id:path}", response_model=CustomerAnswer, responses={404: {"description": "Unknown"}})
def customer(live: Live, customer: Key) -> Any:
    """A customer's outlook, standing and tastes."""
    return live.answer(lambda served: lookups.standing(served, lookups.customer_part(served, customer)))


@router.get("/api/products/{id:path}", response_model=ProductAnswer, responses={404: {"description": "Unknown"}})
def product(live: Live, product: Key) -> Any:
    """A product's sales, categories, loadings and substitutes."""
    return live.answer(
        lambda served: product_lookups.product_facts(served, product_lookups.product_row(served, product))
    )
