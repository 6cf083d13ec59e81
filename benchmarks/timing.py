"""Clocks for calls and for whole processes."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def best_of(repeats: int, action: Callable[[], Any]) -> float:
    return min(timed(action)[0] for _ in range(repeats))


def process_seconds(*arguments: Any, **environment: str) -> float:
    """The time of `python -m ...` as a whole process."""
    command = [sys.executable, "-m", *map(str, arguments)]
    seconds, done = timed(lambda: subprocess.run(command, capture_output=True, text=True, env=os.environ | environment))
    if done.returncode:
        raise RuntimeError(done.stderr)
    return seconds
