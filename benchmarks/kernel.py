"""The exact kernel (value, gradient and Hessian of Σ exp) against NumPy float32 tiles."""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import binding

from benchmarks.timing import best_of, timed
from dfa_dask.methods.kernel.loading_search import Descent
from dfa_dask.numerics import derivatives
from dfa_dask.numerics.exp_sums import exp_sum_derivatives

PRODUCTS = 2000


def numpy_tiles(points: np.ndarray, loadings: np.ndarray, rows: int) -> np.ndarray:
    features = np.column_stack([np.ones(len(loadings), np.float32), loadings, derivatives.products_of(loadings)])
    across, tile = loadings.T.copy(), np.empty((rows, len(loadings)), np.float32)
    sums = np.empty((len(points), features.shape[1]), np.float32)
    for at in range(0, len(points), rows):
        np.exp(np.matmul(points[at : at + rows], across, out=tile), out=tile)
        np.matmul(tile, features, out=sums[at : at + rows])
    return sums


def measure() -> dict[str, Any]:
    rng, features = np.random.default_rng(0), binding.get_host_cpu_features()
    figures: dict[str, Any] = {"avx2": features.get("avx2", False), "avx512": features.get("avx512f", False)}
    for rank in (1, 3, 5, 10, 32):
        count = 16384 if rank < 10 else 4096
        points, loadings = (rng.normal(size=(n, rank)).astype(np.float32) / rank**0.25 for n in (count, PRODUCTS))
        np.testing.assert_allclose(
            exp_sum_derivatives(points, loadings)[:, 0], numpy_tiles(points, loadings, 64)[:, 0], 1e-4
        )
        ours = best_of(7, partial(exp_sum_derivatives, points, loadings))
        theirs = min(best_of(3, partial(numpy_tiles, points, loadings, rows)) for rows in (16, 64, 256, 1024))
        per_cell = 1e9 / (count * PRODUCTS)
        figures[f"rank_{rank}"] = {"ns": ours * per_cell, "numpy_ns": theirs * per_cell, "times_faster": theirs / ours}
    return figures


def driver_step() -> dict[str, Any]:
    """Milliseconds that the driver spends on the loadings in one round, at rank 3."""
    figures = {}
    for products in (2000, 50_000):
        rng = np.random.default_rng(0)
        factors, truth = rng.normal(size=(200, 3)) * 0.7, rng.normal(size=(products, 3)) * 0.7
        data = exp_sum_derivatives(truth, factors)[:, 1:4]
        descent, seconds = Descent(truth + rng.normal(size=truth.shape) * 0.5, 6.0), []
        for _ in range(8):
            loss = exp_sum_derivatives(descent.trial, factors)
            totals = loss[:, 0].copy()
            loss[:, :4] -= np.column_stack([(data * descent.trial).sum(axis=1), data])
            seconds.append(timed(partial(descent.observe, loss, totals))[0])
        figures[f"{products}_products_ms"] = 1000 * float(np.median(seconds))
    return figures
