"""From a raw export to answers in one call."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from dfa_dask.answers.publishing import publish
from dfa_dask.core.window import Clock
from dfa_dask.estimator import DynamicFactorAnalysis
from dfa_dask.forecast.horizon import in_words, suitable_horizon
from dfa_dask.jobs import as_events
from dfa_dask.model import Model
from dfa_dask.report import sides
from dfa_dask.runtime import access, files
from dfa_dask.runtime.files import PathLike
from dfa_dask.store.claim import claimed_destination
from dfa_dask.store.writing import amend

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from dfa_dask.report import Report


def analyze(
    events: Any,
    *,
    out: PathLike,
    products: Any = None,
    customers: Any = None,
    horizon: Any = None,
    segments: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Model:
    """Fit the retail method, backtest its forecast, and store the model with its report and three tables.

    The same call resumes after an interruption, and fits nothing if `out` holds the model of the same data.

    Args:
        events: What `read_events` returns, or anything that it takes.
        out: The model's folder. The page is `report.html`, and the tables are in `answers/`.
        products: A file or frame with each product's name or category. The model remembers it.
        customers: A file or frame of facts about customers. The model remembers it.
        horizon: How far to forecast: "28d" or a timedelta, or for a numeric log a number. By default it is chosen.
        segments: The number of segments; by default it is chosen.
        client: As for `DynamicFactorAnalysis.fit`.
        overwrite: Replace a model of other data or settings that is at `out`.
        storage_options: fsspec's options for the paths among these.
    """
    access.grant(storage_options, events, out, products, customers)
    return run_analysis(events, out, products, customers, horizon, segments, overwrite, nullcontext(client))[0]


def run_analysis(
    source: Any,
    out: PathLike,
    products: Any,
    customers: Any,
    horizon: Any,
    segments: int | None,
    overwrite: bool,
    cluster: "AbstractContextManager[Any]",
) -> tuple[Model, "Report"]:
    """All that can be refused is looked at before `cluster` is entered, which gives the client."""
    estimator = DynamicFactorAnalysis(method="retail", segments=segments)
    events, target, given = as_events(source), files.absolute(out), sides.read_given(products, customers)
    if horizon is not None:
        Clock(dated=events.inspect().events["time"].dtype.kind == "M").duration(horizon)
    with claimed_destination(target, "analyze", overwrite, reuse=True), cluster as client:
        data = estimator.fit(events, client=client, out=target, overwrite=overwrite, reuse=True, report=False)._data
        clock = data.shared.window.clock
        horizon = data.manifest.analysis.get("horizon") if horizon is None else horizon
        span = suitable_horizon(data) if horizon is None else clock.duration(horizon)
        data = amend(data, sides.with_given(data.tables, given, None), {"horizon": in_words(span, clock)})
        model = Model(data)
        return model, publish(data, model._outlook)
