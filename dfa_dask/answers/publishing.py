"""Writing a stored model's page and answers into its folder. The caller holds the folder's claim."""

from typing import Any

from threadpoolctl import threadpool_limits

from dfa_dask.answers.backtest import backtest_of, write_backtest
from dfa_dask.answers.tables import write_findings, write_forecasts
from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast import Forecast
from dfa_dask.forecast.horizon import in_prose
from dfa_dask.forecast.storage import Rules
from dfa_dask.report import Outlook, Report, build_report
from dfa_dask.runtime.progress import stage, unannounced
from dfa_dask.runtime.runner import ThreadRunner, side_by_side
from dfa_dask.store.claim import check_claim
from dfa_dask.store.folder import REPORT

_SIDE_BY_SIDE_EVENTS = 750_000  # the driver then holds two rules' examples, which is no more than one of a large log


def outlook_of(model: ModelData, rules: Rules) -> Outlook | None:
    """The forecast and its backtest at the horizon that `analyze` set. None if the model is not an analysis."""
    if (horizon := model.manifest.analysis.get("horizon")) is None:
        return None
    forecast = Forecast(model, horizon, "habit", rules.for_horizon)
    words = in_prose(forecast._horizon, model.shared.window.clock)
    if model.runner.threads < 2 or model.manifest.n_events > _SIDE_BY_SIDE_EVENTS:
        return Outlook(words, forecast, backtest_of(model))

    def backtest() -> dict[str, Any] | None:
        with unannounced():
            return backtest_of(model)

    # Each sets and restores this limit for the whole process, so they must find it set.
    with threadpool_limits(1):
        return Outlook(words, forecast, side_by_side(ThreadRunner(), backtest, forecast._chosen)[0])


def publish(model: ModelData, outlook: Outlook | None, report: Report | None = None) -> Report:
    """The page is written last, so a folder that has it has the answers too."""
    assert model.folder is not None
    if outlook is not None:
        write_backtest(model, outlook.evaluation)
        write_forecasts(model, outlook.forecast, model.folder)
    with stage("Writing the report"):
        report = report or build_report(model, outlook=outlook)
        if outlook is not None:
            write_findings(model, report, model.folder)
        check_claim(model.folder)
        report.save(f"{model.folder}/{REPORT}")
    return report
