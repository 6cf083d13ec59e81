"""Writing a stored model's page and answers aside, for the switch that publishes them with it."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from dfa_dask.answers.backtest import new_backtest, stored_backtest, write_backtest
from dfa_dask.answers.customers import LargeTables, ask_for_customers
from dfa_dask.answers.last_night import LastNight
from dfa_dask.answers.shop import answer_tables, shop_findings
from dfa_dask.answers.tables import dated, read_answer, write_answer
from dfa_dask.answers.totals import BacktestedForecast
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Pass
from dfa_dask.errors import ClusterError, DataWarning, InputError, with_flags
from dfa_dask.forecast import Forecast
from dfa_dask.forecast.horizon import in_prose
from dfa_dask.forecast.learners.learning import is_large
from dfa_dask.forecast.scoring.forecasters import HabitForecaster
from dfa_dask.forecast.storage import Forecasters
from dfa_dask.report import Report, build_report
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import stage, unannounced
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import ThreadRunner, side_by_side
from dfa_dask.store.claim import ClaimLost, check_claim
from dfa_dask.store.folder import PIECES, REPORT, read_manifest_json
from dfa_dask.store.label_tables import PRODUCTS, content
from dfa_dask.store.switching import as_in_folder

_SIDE_BY_SIDE_EVENTS = (
    750_000  # the driver then holds two forecasters' examples, which is no more than one of a large log
)


def outlook_of(
    model: ModelData, forecasters: Forecasters, kept: HabitForecaster | None = None
) -> BacktestedForecast | None:
    """The forecast and its backtest at the horizon that `analyze` set. None if the model is not an analysis."""
    if (horizon := model.manifest.analysis.get("horizon")) is None:
        return None
    forecast = Forecast(model, horizon, "habit", forecasters)
    words = in_prose(forecast._horizon, model.shared.window.clock)
    if (stored := stored_backtest(model, kept)) is not None:
        return BacktestedForecast(words, forecast, stored["evaluation"])
    if model.runner.threads < 2 or model.manifest.n_events > _SIDE_BY_SIDE_EVENTS:
        return BacktestedForecast(words, forecast, new_backtest(model))

    def backtest() -> dict[str, Any] | None:
        with unannounced():
            return new_backtest(model)

    # Each sets and restores this limit for the whole process, so they must find it set.
    with threadpool_limits(1):
        return BacktestedForecast(words, forecast, side_by_side(ThreadRunner(), backtest, forecast._chosen)[0])


@dataclass
class Publisher:
    """Writes a model's page and answers into a folder. `report` is the page, once it is written."""

    analysis: Callable[[ModelData], Mapping[str, Any]] | None = None  # chooses the horizon, for `analyze`
    forecasters: Forecasters | None = None  # these three are those of the same model, if they are at hand
    outlook: BacktestedForecast | None = None
    report: Report | None = None
    earlier: ModelData | None = None  # whose track record goes on, if it is in another folder

    def __call__(self, model: ModelData, place: str) -> Mapping[str, Any]:
        try:
            analysis = model.manifest.analysis if self.analysis is None else self.analysis(model)
            self._write(replace(model, manifest=replace(model.manifest, analysis=analysis)), place)
        except (ClaimLost, Warning):
            raise
        except Exception as error:
            cause = with_flags(error) if isinstance(error, InputError | ClusterError | OSError) else repr(error)
            raise ClusterError(
                f"The page and the answers could not be written ({cause}). {redact(str(model.folder))} keeps its "
                "model, and any answers that it had. Mend the cause, and run the same command again."
            ) from error
        return analysis

    def _write(self, model: ModelData, place: str) -> None:
        assert model.folder is not None
        forecasters = self.forecasters or Forecasters(model, read_only=True)
        if "horizon" in model.manifest.analysis:
            self.report = self._write_answers(model, forecasters, place)
        self.report = self.report or build_report(model)
        with stage("Writing the report"):
            check_claim(model.folder)
            self.report.save(f"{place}/{REPORT}")
        for name, data in forecasters.as_files().items():
            files.write_bytes(f"{place}/{name}", data)

    def _write_answers(self, model: ModelData, forecasters: Forecasters, place: str) -> Report:
        manifest, window = model.manifest, model.shared.window
        horizon = window.clock.duration(manifest.analysis["horizon"])
        kept = None if self.forecasters else forecasters.carry_over(horizon)
        outlook = self.outlook or outlook_of(model, forecasters, kept)
        assert outlook is not None
        forecaster = forecasters.for_horizon(horizon, model)
        large = LargeTables(place, _last_night(model, forecaster, place) if is_large(model) else None, kept is not None)
        if self.report is None:
            # A refit of other data starts its record afresh.
            stored = (read_manifest_json(str(model.folder)) or {}).get("fingerprint")
            earlier = self.earlier or (
                as_in_folder(model) if manifest.updates or stored == manifest.fingerprint else None
            )
            outlook = replace(outlook, track_record=earlier and read_answer(earlier, "track_record"))
            report = Report(findings := shop_findings(model, outlook, False, large))
            if findings.shop and findings.shop.long_miss:
                warnings.warn(findings.shop.long_miss, DataWarning, stacklevel=2)
        else:
            ask_for_customers(single := Pass(model), model, outlook, large)
            report, _ = self.report, single.results()
        files.remove(f"{place}/{PIECES}")
        write_backtest(model, forecaster, outlook.evaluation, place)
        tables = answer_tables(report._findings)
        list(model.runner.stream(write_answer, ((name, dated(table, window)) for name, table in tables.items()), place))
        return report


def _last_night(model: ModelData, forecaster: HabitForecaster, place: str) -> LastNight:
    """Someone who is forgotten may have been a product's only buyer, and it may be on others' lists."""
    manifest = model.manifest
    products = PRODUCTS in model.tables and zlib.crc32(content(model.tables[PRODUCTS]))
    basis = forecaster.origin, manifest.analysis, products, sum(each.forgotten_customers for each in manifest.updates)
    return LastNight(str(model.folder), place, repr(basis))
