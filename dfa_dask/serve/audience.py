"""The audience of a product or category, as a file: the customers who are likeliest to buy it."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BeforeValidator, Field

from dfa_dask.answers.tables import beside, for_people
from dfa_dask.serve import lookups, product_lookups
from dfa_dask.serve.api import Live
from dfa_dask.serve.downloads import download, file_name
from dfa_dask.serve.served_model import ServedModel

router = APIRouter(include_in_schema=False)
_USUAL_SIZE = 1000
_BLANK_IS_NONE = BeforeValidator(lambda text: text or None)  # a form sends its empty fields too


@router.get("/audience")
def audience(
    live: Live,
    request: Request,
    size: Annotated[Annotated[int, Field(ge=1)] | None, _BLANK_IS_NONE] = None,
    least_chance: Annotated[Annotated[float, Field(ge=0, le=100)] | None, _BLANK_IS_NONE] = None,
    new_only: bool = False,
    format: str = "csv",
) -> Response:
    """`least_chance` is in percent. Given both that and a `size`, the audience keeps to both."""

    def file(served: ServedModel) -> Response:
        products, title = _subject(served, request.query_params)
        top = size or (_USUAL_SIZE if least_chance is None else served.model.manifest.n_customers)
        with served.heavy:
            rows = served.forecast.audience(products, top, new_only=new_only)
        rows = for_people(rows[rows["probability"] >= (least_chance or 0) / 100])
        limit = f"from {least_chance:g} percent" if least_chance and len(rows) != size else f"top {len(rows)}"
        name = file_name(served, ["audience", title, "new buyers" * new_only, limit])
        return download(beside(rows, "customer", served.facts), name, format)

    return live.answer(file)


def _subject(served: ServedModel, asked: Mapping[str, str]) -> tuple[list[str], str]:
    """The products that are asked for, and what to call them."""
    product, category, catalogue = asked.get("product"), asked.get("category"), served.catalogue
    if (product is None) == (category is None):
        raise HTTPException(400, "An audience is for one thing. Give product=ID, or category=NAME and level=LEVEL.")
    if product is not None:
        name = served.product(product_lookups.product_row(served, product)).get("name")
        return [product], f"{product} {name or ''}"
    levels = [level for level in catalogue.levels if asked.get("level", level) == level]
    levels = [level for level in levels if catalogue.members(level, category).any()]
    if len(levels) > 1:
        raise HTTPException(400, f"Several levels have that category. Give one as `level`: {', '.join(levels)}.")
    parents = [level for level in catalogue.levels if level in asked and level not in ("category", "level")]
    masks = [catalogue.members(level, category) for level in levels]
    masks += [catalogue.members(parent, asked[parent]) for parent in parents]
    if not levels or not (members := np.all(masks, axis=0)).any():
        raise lookups.missing("category", category)
    return served.shared.products[members].tolist(), " ".join(catalogue.categories[levels[0]][members].unique())
