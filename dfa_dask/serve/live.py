"""The model that a folder holds now. An update is taken up between two requests, and none fails for it."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from dfa_dask.core.manifest import Manifest
from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import ThreadRunner
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.store.folder import MANIFEST
from dfa_dask.store.label_tables import kind_of
from dfa_dask.store.reading import read_model

T = TypeVar("T")
_TRIES = 4


class LiveModel:
    def __init__(self, folder: str, horizon: Any) -> None:
        self._folder, self._horizon, self._lock = folder, horizon, threading.Lock()
        self._looked, self._seen = time.monotonic(), self._signature()
        self._serving = self._newest = self._open()
        self._serving.warm()

    def answer(self, ask: Callable[[ServedModel], T]) -> T:
        """If the files go while a request reads them, it starts again on the model that took their place."""
        for _ in range(_TRIES):
            served = self._current()
            try:
                return ask(served)
            except (InputError, OSError):
                if self._current(at_once=True) is served:
                    raise
        return ask(self._current())

    def _current(self, at_once: bool = False) -> ServedModel:
        """No request is answered on a look at the folder that began before it came. Those that wait share the next."""
        came = time.monotonic()
        with self._lock:
            if self._looked <= came:
                began = time.monotonic()
                self._take_up()
                self._looked = began
            if at_once:
                self._serving = self._newest
            return self._serving

    def _take_up(self) -> None:
        if (signature := self._signature()) == self._seen:
            return
        # If this fails so does the request: the model that was served may hold someone who is now forgotten.
        opened, self._seen = self._open(), signature
        new, old = opened.model.manifest, self._newest.model.manifest
        if (new.files, new.analysis) != (old.files, old.analysis):
            self._newest = opened
            # An analysis comes with its forecaster. Another model must learn one, while the last one answers.
            if new.analysis or not _only_adds(self._serving.model.manifest, new):
                self._serving = opened
            threading.Thread(target=self._warm_up, args=[opened], daemon=True).start()

    def _warm_up(self, served: ServedModel) -> None:
        try:
            served.warm()
        except (InputError, ClusterError, OSError) as error:  # a request meets the same, if it lasts
            logger.warning(redact(f"The updated model could not be prepared. {with_flags(error)}"))
        with self._lock:
            if self._newest is served:
                self._serving = served

    def _signature(self) -> tuple[Any, ...]:
        facts = files.details_of(f"{self._folder}/{MANIFEST}") or {}
        return tuple(facts.get(key) for key in ("size", "mtime", "ino", "ETag", "LastModified"))

    def _open(self) -> ServedModel:
        return ServedModel(read_model(self._folder, ThreadRunner()), self._horizon)


def _only_adds(old: Manifest, new: Manifest) -> bool:
    """Whether updates alone lead from one to the other, and none of them forgot anyone."""
    later = new.updates[len(old.updates) :]
    side_tables = [{name for name in manifest.files or () if kind_of(name)} for manifest in (old, new)]
    follows = bool(later) and new.updates[: len(old.updates)] == old.updates and new.selection == old.selection
    return follows and side_tables[0] == side_tables[1] and not any(each.forgotten_customers for each in later)
