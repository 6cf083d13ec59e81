"""The backtest of an analysis, and the file that keeps it."""

import contextlib
import json
from typing import Any

from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.evaluation.backtest import replay
from dfa_dask.forecast.scoring.forecasters import HabitForecaster
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger
from dfa_dask.store.folder import BACKTEST
from dfa_dask.store.switching import as_in_folder, read_published


def stored_backtest(model: ModelData, forecaster: HabitForecaster | None) -> dict[str, Any] | None:
    """The folder's file, if it is of this model and horizon, or of the one that this forecaster was learned from."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # absent or damaged
        stored = json.loads(read_published(as_in_folder(model), BACKTEST) or b"")
        same = stored["fingerprint"] == model.manifest.fingerprint or (
            forecaster and stored.get("forecaster") == forecaster.origin
        )
        if same and stored["horizon"] == model.manifest.analysis["horizon"]:
            return {"evaluation": stored["evaluation"]}
    return None


def new_backtest(model: ModelData) -> dict[str, Any] | None:
    """None if the log allows no test."""
    logger.info("Backtesting the forecast on the log's last days ...")
    if (evaluation := replay(model, model.shared.window.clock.duration(model.manifest.analysis["horizon"]))) is None:
        logger.info("There is no backtest: the log is too short for this horizon, or no customer came again in it.")
    return evaluation


def write_backtest(
    model: ModelData, forecaster: HabitForecaster, evaluation: dict[str, Any] | None, place: str
) -> None:
    facts = {"fingerprint": model.manifest.fingerprint, "horizon": model.manifest.analysis["horizon"]}
    text = json.dumps(facts | {"forecaster": forecaster.origin, "evaluation": evaluation}, indent=1, allow_nan=False)
    files.write_bytes(f"{place}/{BACKTEST}", text.encode())
