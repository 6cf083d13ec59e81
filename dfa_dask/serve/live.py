"""The model that a folder holds now. The first request after an update has the new one, and none fails for it."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from dfa_dask.core.manifest import Manifest
from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import ThreadRunner
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.store.folder import MANIFEST, read_manifest_json
from dfa_dask.store.reading import read_model
from dfa_dask.store.switching import REMOTE_LEASE_SECONDS

T = TypeVar("T")
_TRIES = 4
_WATCH_SECONDS = 5.0


class LiveModel:
    def __init__(self, folder: str, horizon: str | None) -> None:
        self._folder, self._horizon, self._lock = folder, horizon, threading.Lock()
        self._is_remote = "://" in folder
        self._looked, self._seen = time.monotonic(), self._signature()
        self._serving = self._open()
        self._serving.warm()
        self._last_horizon = self._serving.horizon
        threading.Thread(target=self._watch, daemon=True).start()

    def answer(self, ask: Callable[[ServedModel], T]) -> T:
        """If the files go while a request reads them, it starts again on the model that took their place."""
        for _ in range(_TRIES):
            served = self.at_hand() or self.current()
            try:
                return ask(served)
            except (InputError, OSError):
                if self.current() is served:
                    raise
        return ask(self.current())

    def at_hand(self) -> ServedModel | None:
        """The current model, if it takes no wait to know that it is current."""
        if self._is_remote:
            return self._serving if time.monotonic() - self._looked < REMOTE_LEASE_SECONDS else None
        return self._serving if self._signature() == self._seen else None

    def current(self) -> ServedModel:
        """From a look at the folder that began after this call. Those that wait share the next."""
        came = time.monotonic()
        with self._lock:
            if self._looked <= came:
                began = time.monotonic()
                self._take_up()
                self._looked = began
            return self._serving

    def published(self, look: bool) -> tuple[Manifest, float]:
        """The manifest and horizon of the model that is served, or with `look`, of the folder's newest."""
        manifest = (self._stored_manifest() if look else None) or self._serving.model.manifest
        horizon = self._horizon or manifest.analysis.get("horizon")
        return manifest, manifest.window.clock.duration(horizon) if horizon else self._last_horizon

    def _take_up(self) -> None:
        if (signature := self._signature()) == self._seen:
            return
        new, old = self._stored_manifest(), self._serving.model.manifest
        if new is None or (new.files, new.analysis) != (old.files, old.analysis):
            # If this fails so does the request: the model that was served may hold someone who is now forgotten.
            self._serving = self._open()
        self._seen = signature
        # The same model too, since `report` may have given it its lists.
        threading.Thread(target=self._warm_up, args=[self._serving], daemon=True).start()

    def _warm_up(self, served: ServedModel) -> None:
        try:
            served.warm()
            self._last_horizon = served.horizon
        except (InputError, ClusterError, OSError) as error:  # a request meets the same, if it lasts
            logger.warning(redact(f"The updated model could not be prepared. {with_flags(error)}"))

    def _watch(self) -> None:
        """So an idle server is ready for the morning, and holds nobody who has been forgotten."""
        while True:
            time.sleep(_WATCH_SECONDS)
            with suppress(InputError, ClusterError, OSError):  # a request will tell of it
                self.current()

    def _signature(self) -> tuple[Any, ...]:
        path = f"{self._folder}/{MANIFEST}"
        if self._is_remote:
            details = files.details_of(path) or {}
            return tuple(details.get(key) for key in ("size", "mtime", "ETag", "LastModified"))
        with suppress(OSError):
            facts = os.stat(path)
            return facts.st_size, facts.st_mtime_ns, facts.st_ino
        return ()

    def _stored_manifest(self) -> Manifest | None:
        """None if it is absent or damaged, which opening the model explains."""
        with suppress(KeyError, TypeError, AttributeError):
            return Manifest.from_json(read_manifest_json(self._folder) or {})
        return None

    def _open(self) -> ServedModel:
        return ServedModel(read_model(self._folder, ThreadRunner()), self._horizon)
