"""Ctrl-C and SIGTERM as an exception that cannot get lost.

A handler raises wherever the main thread happens to be. Python drops what a `__del__` or a callback raises, and a
library may catch it. So the signal is repeated until the command ends.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_TO_STOP = 15.0  # within Kubernetes' default grace period
_REPEAT_SECONDS = 0.1


class Stopped(BaseException):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    received, ended, show = 0, False, sys.unraisablehook

    def stop(number: int, _: Any) -> None:
        nonlocal received
        if not received:
            received = number
            sys.unraisablehook = lambda dropped: None if dropped.exc_type is Stopped else show(dropped)
            threading.Thread(target=_insist, args=[number], daemon=True).start()
        # Only another Ctrl-C cuts the cleaning up short.
        if not ended and (number == signal.SIGINT or not _follows_stop(sys.exception())):
            raise Stopped(number)

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        ended = True
        if received:  # whatever became of the exception. The handlers stay, as the repeats go on.
            raise Stopped(received)
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _follows_stop(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, Stopped) or _follows_stop(error.__context__))


def _insist(number: int) -> None:
    deadline = time.monotonic() + _SECONDS_TO_STOP
    while time.monotonic() < deadline:
        time.sleep(_REPEAT_SECONDS)
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGTERM)
        else:  # this also wakes the thread from a wait
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    os._exit(128 + number)  # a task in compiled code cannot be interrupted
