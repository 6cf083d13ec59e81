"""Progress on stderr: live bars on a terminal, plain lines anywhere else."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

logger = logging.getLogger("dfa_dask")
_SECONDS_BETWEEN_LINES = 5.0
_DETAILS = ContextVar("details", default=True)
_ANNOUNCED = ContextVar("announced", default=True)


class _Stderr(logging.Handler):
    """Speaks only while the program has set up no logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print(self.format(record), file=sys.stderr, flush=True)


logger.addHandler(_Stderr())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


@contextmanager
def details_shown(shown: bool) -> Iterator[None]:
    """Whether progress has likelihoods, and Dask may give its advice on large graphs."""
    token = _DETAILS.set(shown)
    try:
        with warnings.catch_warnings():
            if not shown:
                warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        _DETAILS.reset(token)


@contextmanager
def unannounced() -> Iterator[None]:
    """For stages that run beside another thread's, as a terminal has room for one set of bars."""
    token = _ANNOUNCED.set(False)
    try:
        yield
    finally:
        _ANNOUNCED.reset(token)


class Stage:
    """One step of a job. Each `line` (a candidate rank, say) shows its own state."""

    def __init__(self, name: str, bars: Any) -> None:
        self.name, self.details, self._bars = name, _DETAILS.get(), bars
        self._began = time.monotonic()
        self._tasks: dict[str, Any] = {}
        self._said: dict[str, float] = {}

    def show(self, text: str, *, line: str = "", done: int = 0, total: int | None = None) -> None:
        label = f"{self.name}{line}: {text}"
        if self._bars is not None:
            if line not in self._tasks:
                self._tasks[line] = self._bars.add_task(label, total=total)
            self._bars.update(self._tasks[line], description=label, completed=done, total=total)
        elif time.monotonic() - self._said.get(line, self._began) >= _SECONDS_BETWEEN_LINES:
            self._said[line] = time.monotonic()
            logger.info(label)

    def count(self, done: int, total: int, unit: str) -> None:
        self.show(f"{done:,} of {total:,} {unit}", done=done, total=total)


@contextmanager
def stage(name: str, seconds: dict[str, float] | None = None) -> Iterator[Stage]:
    """Announce a stage, and add the time it takes to `seconds`."""
    if _ANNOUNCED.get():
        logger.info("%s ...", name)
    began = time.monotonic()
    with _bars() as bars:
        yield Stage(name, bars)
    if seconds is not None:
        seconds[name] = round(seconds.get(name, 0.0) + time.monotonic() - began, 3)


def _bars() -> Any:
    if not (_ANNOUNCED.get() and sys.stderr.isatty() and logger.isEnabledFor(logging.INFO)):
        return nullcontext()
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(16), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
