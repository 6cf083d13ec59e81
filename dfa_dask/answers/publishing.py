"""Writing a stored model's page and answers aside, for the switch that publishes them with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from dfa_dask.answers.backtest import backtest_of, write_backtest
from dfa_dask.answers.tables import write_findings, write_forecasts
from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.forecast import Forecast
from dfa_dask.forecast.horizon import in_prose
from dfa_dask.forecast.storage import Rules
from dfa_dask.report import Outlook, Report, build_report
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import stage, unannounced
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import ThreadRunner, side_by_side
from dfa_dask.store.claim import ClaimLost, check_claim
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


@dataclass
class Publisher:
    """Writes a model's page and answers into a folder. `report` is the page, once it is written."""

    analysis: Callable[[ModelData], Mapping[str, Any]] | None = None  # chooses the horizon, for `analyze`
    rules: Rules | None = None  # these three are those of the same model, if they are at hand
    outlook: Outlook | None = None
    report: Report | None = None

    def __call__(self, model: ModelData, place: str) -> Mapping[str, Any]:
        try:
            analysis = model.manifest.analysis if self.analysis is None else self.analysis(model)
            self._write(replace(model, manifest=replace(model.manifest, analysis=analysis)), place)
        except (ClaimLost, Warning):
            raise
        except Exception as error:
            cause = with_flags(error) if isinstance(error, InputError | ClusterError | OSError) else repr(error)
            raise ClusterError(
                f"The page and the answers could not be written ({cause}). {redact(str(model.folder))} keeps the model "
                "and the answers that it had. Mend the cause, and run the same command again."
            ) from error
        return analysis

    def _write(self, model: ModelData, place: str) -> None:
        assert model.folder is not None
        rules = self.rules or Rules(model, read_only=True)
        if (outlook := self.outlook or outlook_of(model, rules)) is not None:
            write_backtest(model, outlook.evaluation, place)
            write_forecasts(model, outlook.forecast, place)
        with stage("Writing the report"):
            self.report = self.report or build_report(model, outlook=outlook)
            if outlook is not None:
                write_findings(model, self.report, place)
            check_claim(model.folder)
            self.report.save(f"{place}/{REPORT}")
        for name, content in rules.as_files().items():
            files.write_bytes(f"{place}/{name}", content)
