"""The backtest of an analysis, and the file that keeps it."""

import contextlib
import json
from typing import Any

from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.evaluation.backtest import replay
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger
from dfa_dask.store.folder import BACKTEST


def backtest_of(model: ModelData) -> dict[str, Any] | None:
    """The stored scores if they are of this model and horizon, or else new ones. None if the log allows no test."""
    subject = _subject(model)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # absent or damaged
        stored = json.loads(files.read_bytes(f"{model.folder}/{BACKTEST}")) if model.folder else {}
        if {key: stored[key] for key in subject} == subject:
            return stored["evaluation"]
    logger.info("Backtesting the forecast on the log's last days ...")
    if (evaluation := replay(model, model.shared.window.clock.duration(subject["horizon"]))) is None:
        logger.info("There is no backtest: the log is too short for this horizon, or no customer came again in it.")
    return evaluation


def write_backtest(model: ModelData, evaluation: dict[str, Any] | None, place: str) -> None:
    text = json.dumps(_subject(model) | {"evaluation": evaluation}, indent=1, allow_nan=False)
    files.write_bytes(f"{place}/{BACKTEST}", text.encode())


def _subject(model: ModelData) -> dict[str, Any]:
    return {"fingerprint": model.manifest.fingerprint, "horizon": model.manifest.analysis["horizon"]}
