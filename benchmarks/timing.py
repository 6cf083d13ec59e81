"""Clocks, and the unit that makes times comparable between machines."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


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


def unit_seconds(cells: int = 1984 * 2000 * 31) -> float:
    """One NumPy float64 exp over all the grocery fit's cells, in cache-sized pieces."""
    piece = np.random.default_rng(0).normal(-2, 1, 2**14)
    out = np.empty_like(piece)

    def sweep() -> None:
        for _ in range(cells // len(piece)):
            np.exp(piece, out=out)

    return best_of(3, sweep)
