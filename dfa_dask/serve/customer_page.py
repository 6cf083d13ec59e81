"""The page of one customer."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Response
from numpy.typing import ArrayLike, NDArray

from dfa_dask.answers.decline import Decline
from dfa_dask.answers.receipts import receipt_lines, receipt_totals
from dfa_dask.answers.shifts.stories import BECAUSE, VERBS
from dfa_dask.answers.shifts.subjects import OF_PRODUCTS
from dfa_dask.answers.tables import beside
from dfa_dask.core.model_data import Part
from dfa_dask.forecast.scoring.lapse_states import LAPSING
from dfa_dask.report import wording
from dfa_dask.report.canvas import colour
from dfa_dask.report.charts import Chart, Line
from dfa_dask.serve import lookups, tables
from dfa_dask.serve.api import Key, Live
from dfa_dask.serve.downloads import download, file_name
from dfa_dask.serve.listing import page_of
from dfa_dask.serve.rendering import page as rendered
from dfa_dask.serve.served_model import ServedModel, once
from dfa_dask.views.categories import leading_level

router = APIRouter(include_in_schema=False)
Row = dict[Any, Any]
_DRAWN_TASTES, _LISTED, _RECEIPTS = 6, 10, 10


@router.get("/customers/{id:path}")
def customer(live: Live, key: Key, page: str = "1", format: str | None = None) -> Response:
    """`page` is of their receipts, the latest first. With a `format`, all their lines come as a file."""

    def render(served: ServedModel) -> Response:
        part, facts = lookups.customer_part(served, key), served.facts
        lines = receipt_lines(served.recommender.reader.lines(key), served.shared.window.clock)
        if format is not None:
            return download(_with_labels(served, lines), file_name(served, ["receipts", key]), format)
        row, totals = lookups.standing(served, part), receipt_totals(lines)
        number, last = page_of(page, len(totals), _RECEIPTS)
        shifts, listed = _shifts(served, key), lookups.recommendations(served, key, _LISTED, [])
        stopped = [shift for shift in shifts if shift["kind"] == "stopped"]
        expected = [item for item in listed if not any(_is_of(served, item["product"], shift) for shift in stopped)]
        is_lapsing = row["lapse_state"] in LAPSING
        return rendered(
            "customer",
            served,
            row=row,
            facts=facts.loc[[key]].dropna(axis="columns").to_dict("index")[key] if key in facts.index else {},
            is_lapsing=is_lapsing,
            decline=_decline(served, lines, row) if is_lapsing else None,
            product_name=partial(_product_name, served),
            subject_level=_subject_level(served),
            receipts=_receipts(served, lines, totals[::-1][(number - 1) * _RECEIPTS :][:_RECEIPTS]),
            kinds=totals.groupby("kind")["amount"].agg(["size", "sum"]).to_dict("index"),
            receipts_page=(number, last),
            has_quantities=lines["quantity"].notna().any(),
            has_foreign="currency" in lines,
            itemised=not served.model.manifest.rows.get("money", {}).get("of_orders"),
            shifts=shifts,
            verbs=VERBS,
            because=BECAUSE,
            next=expected,
            given_up=[item for item in listed if item not in expected],
            paths=_taste_paths(served, part),
            paid=partial(wording.exact_money, currency=served.currency),
            unit_price=partial(wording.unit_price, currency=served.currency),
            quantity=wording.quantity,
        )

    return live.answer(render)


def _with_labels(served: ServedModel, lines: pd.DataFrame) -> pd.DataFrame:
    """With the name, category and details of each line's product."""
    return beside(lines, "product", pd.DataFrame(served.products).set_index("product").drop(columns="shown"))


def _receipts(served: ServedModel, lines: pd.DataFrame, totals: pd.DataFrame) -> list[Row]:
    """Each of these with its `lines`, whose product is under `item` if the model has it."""
    lines = lines[lines["receipt"].isin(totals.index)]
    own = defaultdict(list)
    for line, row in zip(lines.to_dict("records"), served.positions(lines["product"]), strict=True):
        own[line["receipt"]].append(line | {"item": None if row < 0 else served.product(row)})
    return [receipt | {"lines": own[receipt["receipt"]]} for receipt in totals.reset_index().to_dict("records")]


def _product_name(served: ServedModel, product: str) -> str | None:
    (row,) = served.positions([product])
    return None if row < 0 else served.product(row).get("name")


@once
def _subject_level(served: ServedModel) -> str:
    """The level at which a fall is told."""
    return leading_level(served.catalogue.categories.nunique()) or OF_PRODUCTS


def _subjects(served: ServedModel, products: ArrayLike, level: str) -> NDArray[np.object_]:
    """What each product counts as at a level: its category or itself. NaN if there is nothing."""
    rows, names = served.positions(products), served.catalogue.categories.get(level)
    return (pd.Series(served.shared.products, dtype=object) if names is None else names).reindex(rows).to_numpy(object)


def _decline(served: ServedModel, lines: pd.DataFrame, row: Row) -> Decline | None:
    sales = lines[lines["kind"] == "sale"]
    subjects = _subjects(served, sales["product"], _subject_level(served))
    sales = sales.assign(subject=subjects, size=sales["amount"] if "past_spend" in row else 1.0)
    return Decline.of(sales, served.shared.window, served.horizon, row["usual_gap"])


def _shifts(served: ServedModel, customer: str) -> list[Row]:
    """The customer's shifts, the latest first."""
    if not served.of_shop:
        return []
    table = tables.plain_shifts(served)
    return table[table["customer"] == customer].sort_values("time", ascending=False, kind="stable").to_dict("records")


def _is_of(served: ServedModel, product: str, shift: Row) -> bool:
    return bool(_subjects(served, [product], shift["level"])[0] == shift["category"])


def _taste_paths(served: ServedModel, part: Part) -> list[tuple[int, Chart]]:
    """Their strongest tastes, the stable ones first, with 95% bands where the model has errors."""
    shared, paths = served.shared, part.factors[0]
    grid = shared.grid if len(shared.grid) > 1 else np.array([0.0, 1.0])
    unstable = [not row.stable for row in served.model.manifest.stability] or [False] * paths.shape[1]
    charts = []
    for at in np.lexsort((-np.abs(paths[-1]), unstable))[:_DRAWN_TASTES].tolist():
        path = np.resize(paths[:, at], len(grid))
        margin = None if part.errors is None else 1.96 * part.errors[0, :, at]
        band = None if margin is None else (path - margin, path + margin)
        charts.append((at + 1, Chart([Line("", shared.window.times(grid), path, colour(at + 1), band)])))
    return charts
