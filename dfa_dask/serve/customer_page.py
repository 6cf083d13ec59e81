"""The page of one customer."""

from typing import Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Response

from dfa_dask.core.model_data import Part
from dfa_dask.core.money import net_amounts
from dfa_dask.report.canvas import colour
from dfa_dask.report.charts import Chart, Line
from dfa_dask.serve import list_pages, lookups
from dfa_dask.serve.api import Key, Live
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel

router = APIRouter(include_in_schema=False)
_DRAWN_TASTES, _LISTED, _BASKETS = 6, 10, 10


@router.get("/customers/{id:path}")
def customer(live: Live, key: Key) -> Response:
    def render(served: ServedModel) -> Response:
        part, facts = lookups.customer_part(served, key), served.facts
        shifts = list_pages.stories(served) if served.of_shop else pd.DataFrame({"customer": []})
        return page(
            "customer",
            served,
            row=lookups.standing(served, part),
            facts=facts.loc[key].dropna().to_dict() if key in facts.index else {},
            paths=_taste_paths(served, part),
            stories=shifts[shifts["customer"] == key].to_dict("records"),
            baskets=_recent_baskets(served, part),
            next=lookups.recommendations(served, key, _LISTED, []),
        )

    return live.answer(render)


def _taste_paths(served: ServedModel, part: Part) -> list[tuple[int, Chart]]:
    """Their strongest tastes, the stable ones first, with 95% bands where the model has errors."""
    shared, paths = served.shared, part.factors[0]
    grid = shared.grid if len(shared.grid) > 1 else np.array([0.0, 1.0])
    unstable = [not row.stable for row in served.model.manifest.stability] or [False] * paths.shape[1]
    charts = []
    for at in np.lexsort((-np.abs(paths[-1]), unstable))[:_DRAWN_TASTES].tolist():
        path = np.resize(paths[:, at], len(grid))
        band = (
            None if part.errors is None else (path - 1.96 * part.errors[0, :, at], path + 1.96 * part.errors[0, :, at])
        )
        charts.append((at + 1, Chart([Line("", shared.window.times(grid), path, colour(at + 1), band)])))
    return charts


def _recent_baskets(served: ServedModel, part: Part) -> list[dict[str, Any]]:
    """The latest first."""
    assert part.purchases is not None
    purchases, window = part.purchases, served.shared.window
    opens, amounts = purchases.basket_starts[-_BASKETS - 1 :], net_amounts(purchases)
    return [
        {
            "time": window.clock.to_times(window.rounded(purchases.t[first]))[0],
            "products": [served.product(row) for row in purchases.product[first:end]],
            "amount": None if np.isnan(amounts[first:end]).all() else float(np.nansum(amounts[first:end])),
        }
        for first, end in zip(opens[-2::-1], opens[:0:-1], strict=True)
    ]
