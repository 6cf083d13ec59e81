"""Rivals for lists of products that are new to the customer: implicit's ALS, and EASE."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from benchmarks.forecasts.past import Past, buyers, chunks, ndcg, top

Scorer = Callable[[NDArray], NDArray]
_EASE_PRODUCTS = 5000


def als(past: Past, factors: int, regularization: float, alpha: float) -> Scorer:
    from implicit.als import AlternatingLeastSquares

    confidence = sparse.csr_matrix(past.pairs())
    confidence.data = 1 + np.log(confidence.data)
    model = AlternatingLeastSquares(factors, regularization, alpha, random_state=0, use_gpu=False, num_threads=1)
    model.fit(confidence, show_progress=False)
    return lambda rows: model.user_factors[rows] @ model.item_factors.T


def ease(past: Past, ridge: float) -> Scorer:
    bought = (past.pairs() > 0).astype("f4")
    leading = np.argsort(-bought.sum(axis=0), kind="stable")[:_EASE_PRODUCTS]
    bought = bought[:, leading]
    inverse = linalg.inv((bought.T @ bought).toarray() + np.float32(ridge) * np.eye(len(leading), dtype="f4"))
    weights = np.ascontiguousarray(inverse / -np.diag(inverse))

    def scores(rows: NDArray) -> NDArray:
        of_all = np.full((len(rows), past.shape[1]), -1e9, "f4")
        of_all[:, leading] = bought[rows] @ weights
        return of_all

    return scores


GRIDS: dict[str, tuple[Callable[..., Scorer], dict[str, tuple[float, ...]]]] = {
    "ALS": (als, {"factors": (16, 64), "regularization": (10.0, 100.0), "alpha": (1.0, 5.0)}),
    "EASE": (ease, {"ridge": (100.0, 500.0, 2500.0, 12500.0)}),
}


def new_ndcg(name: str, past: Past, settings: dict[str, Any], most: int | None = None) -> float:
    scores, known, customers = GRIDS[name][0](past, **settings), past.pairs(), buyers(past.new_truth, most)
    lists = [top(np.where(known[rows].toarray() > 0, -np.inf, scores(rows))) for rows in chunks(customers)]
    return ndcg(np.vstack(lists), past.new_truth, customers)


def tuned(name: str, past: Past) -> dict[str, Any]:
    """The best settings on the horizon before the cut."""
    before, grid = past.earlier(), GRIDS[name][1]
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return max(candidates, key=lambda settings: new_ndcg(name, before, settings, 3000))
