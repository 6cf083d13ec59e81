"""Paths of an earlier day, brought up to date while the loadings stand still."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.segments import keeping_segments
from dfa_dask.core.window import Window
from dfa_dask.methods import method_named


def carried(
    before: Part,
    old_window: Window,
    purchases: Purchases,
    touched: NDArray[np.object_],
    shared: Shared,
    seed: int,
    with_activity: bool = True,
) -> Part:
    """Everyone's activity is found anew, and the tastes of the `touched`, whose purchases have changed.

    The others' tastes are read off their old paths, which stay level beyond the old window's end.
    """
    assert before.errors is not None
    window, rotation = shared.window, shared.arrays["rotation"]
    solver, prepared = shared.cached("solver", lambda: _solver(shared, seed))
    regridding = shared.interpolation(old_window.scale(window.start + shared.grid * window.length)).astype(np.float32)
    customers = pd.Index(purchases.customers, dtype=object)
    place = pd.Index(before.customers, dtype=object).get_indexer(customers)
    anew = customers.isin(touched) | (place < 0)
    factors, errors = np.empty((2, len(customers), *before.factors.shape[1:]), np.float32)
    factors[~anew], errors[~anew] = (regridding @ paths[place[~anew]] for paths in (before.factors, before.errors))
    if anew.any():
        some = purchases.take(np.flatnonzero(anew))
        paths = solver.rotated_paths(some, solver.encode(some), prepared, None, rotation)
        factors[anew], errors[anew] = paths.factors @ rotation, paths.errors
    activity = solver.activity(purchases, prepared) if with_activity else None
    return keeping_segments(Part(purchases.customers, factors, activity, errors, purchases), before, touched, shared)


def _solver(shared: Shared, seed: int) -> tuple[Any, Any]:
    method = method_named(shared.method)
    solver = method.stored_solver(Options(seed=seed), shared, 0, None)
    return solver, solver.prepare(method.parameters(shared.fitted_arrays))
