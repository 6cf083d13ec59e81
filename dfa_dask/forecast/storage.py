"""A model's learned forecasters, one for each horizon: in memory, and in `forecast/` of its folder.

A file is named by all that decides it, so a forecaster is never used with another model or by other code.
"""

import hashlib
import io
import json
import zlib
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.forecast.features.affinity import Affinity
from dfa_dask.forecast.features.market import Market
from dfa_dask.forecast.features.pairs import Frailty, ProductFeatures
from dfa_dask.forecast.features.tastes import Tastes
from dfa_dask.forecast.features.usual import TradeClock
from dfa_dask.forecast.learners.customers import CustomerForecaster
from dfa_dask.forecast.learners.hurdle import Hurdle
from dfa_dask.forecast.learners.learning import learn, learn_outlook
from dfa_dask.forecast.learners.network import Network
from dfa_dask.forecast.learners.refreshing import refreshed_forecaster, still_serves
from dfa_dask.forecast.learners.spend import SpendForecaster
from dfa_dask.forecast.learners.visits import VisitForecaster
from dfa_dask.forecast.scoring.customers import OutlookForecaster
from dfa_dask.forecast.scoring.forecasters import HabitForecaster
from dfa_dask.history.timeline import Timeline
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.store.arrow_bytes import from_parquet, to_parquet
from dfa_dask.store.folder import FORECAST, read_manifest_json, remove_forecasters
from dfa_dask.store.switching import as_in_folder, read_published
from dfa_dask.version import identity

_OF_PAIRS = (ProductFeatures, Market, Affinity, Tastes, Frailty, Hurdle, Network)
_RECORDS = {
    kind.__name__: kind
    for kind in (
        HabitForecaster,
        Timeline,
        CustomerForecaster,
        VisitForecaster,
        SpendForecaster,
        TradeClock,
        *_OF_PAIRS,
    )
}


class Forecasters:
    def __init__(self, model: ModelData, *, read_only: bool = False) -> None:
        self._model, self._known, self._read_only = model, dict[str, HabitForecaster](), read_only
        self._halves, manifest = dict[str, OutlookForecaster](), model.manifest
        inputs = identity(), manifest.fingerprint, manifest.n_events, manifest.window.as_json()
        loadings = model.shared.loadings.astype(np.float32).tobytes()
        self._prefix = hashlib.sha256(json.dumps(inputs).encode() + loadings).hexdigest()[:16]

    def for_horizon(self, horizon: float, model: ModelData) -> HabitForecaster:
        """`model` is this one, or a view of it by category."""
        if (name := self._name(horizon, model)) not in self._known:
            forecaster = self._read(name)
            self._known[name] = forecaster or learn(model.usable(), horizon)
            if forecaster is None and not self._read_only:
                self._store(name)
        return self._known[name]

    def of_customers(self, horizon: float, model: ModelData) -> OutlookForecaster:
        """The whole forecaster if it is at hand, or else only its customers' half, which is far quicker to learn."""
        name = self._name(horizon, model)
        if name not in self._known and name not in self._halves:
            self._halves[name] = self._read(name) or learn_outlook(model.usable(), horizon)
        return self._known.get(name) or self._halves[name]

    def carry_over(self, horizon: float) -> HabitForecaster | None:
        """Take up the forecaster of the model that this one replaces, if it is the same or still serves."""
        model, name = self._model, self._name(horizon, self._model)
        names = [each for each in files.list_files(f"{model.folder}/{FORECAST}") if each[16:] == name[16:]]
        forecaster = self._read(name if name in names else names[0], of_folder=True) if names else None
        if forecaster is not None and name not in names:
            if not still_serves(forecaster, model):
                return None
            with stage("Bringing the forecast up to date"):
                job = model.runner.share((replace(model, runner=Runner(), ledger=()), forecaster, horizon))
                forecaster = model.runner.result(model.runner.submit(_refreshed, job))
        if forecaster is not None:
            self._known[name] = forecaster
        return forecaster

    def as_files(self) -> dict[str, bytes]:
        """All that are learned so far, by their names in a model's folder."""
        names = [] if self._model.folder is None else files.list_files(f"{self._model.folder}/{FORECAST}")
        names = [name for name in names if name.startswith(self._prefix) and name not in self._known]
        stored = {name: self._read(name, of_folder=True) for name in names}
        return {
            f"{FORECAST}/{name}": to_bytes(forecaster)
            for name, forecaster in (stored | self._known).items()
            if forecaster
        }

    def _name(self, horizon: float, model: ModelData) -> str:
        members = model.shared.members
        level = "" if members is None else f"-{zlib.crc32(members[1].tobytes())}"
        return f"{self._prefix}-{horizon:.12g}{level}.parquet"

    def _read(self, name: str, of_folder: bool = False) -> HabitForecaster | None:
        try:
            model = as_in_folder(self._model) if of_folder else self._model
            data = read_published(model, f"{FORECAST}/{name}")
            return None if data is None else from_bytes(data)
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):  # absent or damaged: learn it again
            return None

    def _store(self, name: str) -> None:
        folder, manifest = self._model.folder, self._model.manifest
        if folder is None:
            return
        try:
            now = read_manifest_json(folder) or {}
            if any(now.get(key) != manifest.stored.get(key) for key in ("fingerprint", "files")):
                return  # another model has taken the folder since
            files.write_bytes(f"{folder}/{FORECAST}/{name}", to_bytes(self._known[name]))
            remove_forecasters(folder, but=self._prefix)
        except (OSError, InputError, ClusterError) as error:
            logger.info(redact(f"The forecaster is not stored, so each run learns it again. {with_flags(error)}"))


def _refreshed(job: tuple[ModelData, HabitForecaster, float]) -> HabitForecaster | None:
    return refreshed_forecaster(*job)


def to_bytes(forecaster: HabitForecaster) -> bytes:
    """Parquet with a row for each array, in NumPy's format. The metadata has the rest, as JSON."""
    arrays: list[bytes] = []

    def described(value: Any) -> Any:
        if is_dataclass(value):
            return {
                type(value).__name__: {field.name: described(getattr(value, field.name)) for field in fields(value)}
            }
        if isinstance(value, dict):
            return {"dict": {key: described(entry) for key, entry in value.items()}}
        if isinstance(value, np.ndarray):
            np.save(sink := io.BytesIO(), value, allow_pickle=False)
            arrays.append(sink.getvalue())
            return {"array": len(arrays) - 1}
        return value

    metadata = {"forecaster": json.dumps(described(forecaster))}
    table = pa.table({"array": pa.array(arrays, pa.large_binary())}, metadata=metadata)
    return to_parquet(table, use_dictionary=False, write_statistics=False)


def from_bytes(data: bytes) -> HabitForecaster:
    table = from_parquet(data)

    def built(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(value) if isinstance(value, list) else value
        ((kind, content),) = value.items()
        if kind == "array":
            return np.load(io.BytesIO(table["array"][content].as_py()), allow_pickle=False)
        entries = {key: built(entry) for key, entry in content.items()}
        return entries if kind == "dict" else _RECORDS[kind](**entries)

    return built(json.loads(table.schema.metadata[b"forecaster"]))
