"""From a raw export to answers in one call."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Clock
from dfa_dask.engine.fit import fit
from dfa_dask.forecast.horizon import in_words, suitable_horizon
from dfa_dask.ingest import read_ids, without_money
from dfa_dask.jobs import as_events, run_job
from dfa_dask.model import Model
from dfa_dask.publishing import Publisher
from dfa_dask.runtime import access, files
from dfa_dask.runtime.files import PathLike
from dfa_dask.settings import Settings
from dfa_dask.store.claim import claimed_destination
from dfa_dask.store.side_tables import read_given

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
    fees: Any = None,
    segments: int | None = None,
    levels: Any = None,
    start: Any = None,
    end: Any = None,
    trust_dates: bool = False,
    rank: Any = None,
    top_products: int | None = None,
    min_events: int | None = None,
    max_rounds: int | None = None,
    blocks: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Model:
    """Fit the retail method, backtest its forecast, and store the model with its report and tables.

    The same call resumes after an interruption, and fits nothing if `out` holds the model of the same data.

    Args:
        events: What `read_events` returns, or anything that it takes.
        out: The model's folder. The page is `report.html`, and the tables are in `answers/`.
        products: A file or frame with each product's name and categories. The model learns from it, and remembers it.
        customers: A file or frame of facts about customers. The model remembers it.
        horizon: How far to forecast: "28d" or a timedelta, or for a numeric log a number. By default it is chosen.
        fees: Products never to recommend, such as postage: ids, a file or frame of them, or False for none. By default
            they are spotted by their names. The folder remembers them.
        segments: The number of segments; by default it is chosen.
        levels: The columns of the products' categories, from coarse to fine, or False. By default they are guessed.
        start: The first moment of the window; by default the log's.
        end: Its last moment. A bare date takes in its whole day.
        trust_dates: Keep a few rows that a long gap parts from the rest. Otherwise they are set aside.
        rank: The number of tastes, or candidates for it; by default 0 to 32.
        top_products: Keep only so many of the most bought products.
        min_events: Keep only customers with this many events.
        max_rounds: Rounds after which the fit gives up and warns.
        blocks: Blocks of customers; by default sized from the workers' memory.
        client: As for `DynamicFactorAnalysis.fit`.
        overwrite: Replace a model of other data or settings that is at `out`.
        storage_options: fsspec's options for the paths among these.
    """
    access.grant(storage_options, events, out, products, customers, fees)
    chosen = {"segments": segments, "levels": levels, "start": start, "end": end, "rank": rank}
    chosen |= {"top_products": top_products, "min_events": min_events, "max_rounds": max_rounds, "blocks": blocks}
    settings = {name: value for name, value in chosen.items() if value is not None}
    return run_analysis(
        events, out, products, customers, horizon, fees, settings, trust_dates, overwrite, nullcontext(client)
    )[0]


def run_analysis(
    source: Any,
    out: PathLike,
    products: Any,
    customers: Any,
    horizon: Any,
    fees: Any,
    settings: Mapping[str, Any],
    trust_dates: bool,
    overwrite: bool,
    cluster: "AbstractContextManager[Any]",
) -> tuple[Model, "Report"]:
    """All that can be refused is looked at before `cluster` is entered, which gives the client."""
    checked = Settings(method="retail", **settings)
    events, target, given = as_events(source), files.absolute(out), read_given(products, customers, checked.levels)
    work = partial(fit, settings=checked, overwrite=overwrite, reuse=True, trust_dates=trust_dates, given=given)
    chosen = {} if fees is None else {"fees": [] if fees is False else sorted(read_ids(fees, "product"))}
    if horizon is not None:
        Clock(dated=without_money(events).inspect().events["time"].dtype.kind == "M").duration(horizon)

    def analysis(model: ModelData) -> Mapping[str, Any]:
        clock, asked = model.shared.window.clock, model.manifest.analysis.get("horizon") if horizon is None else horizon
        span = suitable_horizon(model) if asked is None else clock.duration(asked)
        return {**model.manifest.analysis, **chosen, "horizon": in_words(span, clock)}

    publisher = Publisher(analysis)
    with claimed_destination(target, "analyze", overwrite, reuse=True), cluster as client:
        fitted = run_job(work, events, client=client, out=target, overwrite=overwrite, reuse=True, report=publisher)
    assert publisher.report is not None
    return Model(fitted), publisher.report
