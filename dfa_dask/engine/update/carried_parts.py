"""A model's parts while its loadings stand still: only customers whose purchases changed get new tastes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared, open_part
from dfa_dask.engine.partition.blocks import Blocks, read_purchases
from dfa_dask.engine.solve.rotated_parts import rotated
from dfa_dask.engine.update.kept_segments import keeping_segments
from dfa_dask.engine.update.merged_blocks import Origin
from dfa_dask.methods.interface import UpdatingSolver
from dfa_dask.runtime.runner import Runner


@dataclass(frozen=True, eq=False)
class _Carrying:
    old: Shared
    regridding: NDArray[np.float32]  # the new grid x the old
    recode: NDArray[np.int32] | None
    solver: UpdatingSolver
    prepared: Any


def carried_parts(
    runner: Runner, blocks: Blocks, origins: list[Origin], old: Shared, solver: Any, parameters: Any
) -> Iterator[Any]:
    """Handles on the Parts, submitted one at a time so that a writer can keep few in memory."""
    window, worker_threads = blocks.window, runner.worker_threads
    regridding = old.interpolation(old.window.scale(window.start + old.grid * window.length)).astype(np.float32)
    carrying = runner.share(_Carrying(old, regridding, blocks.recode, solver, solver.prepare(parameters)))
    for at, (handle, origin) in enumerate(zip(blocks.handles, origins, strict=True)):
        worker = (
            worker_threads[at % len(worker_threads)] if isinstance(handle, str) else None
        )  # a block in memory draws its own task
        yield runner.submit_at(worker, _carry, handle, origin.source, origin.touched, carrying)


def _carry(handle: Any, source: Any, touched: NDArray[np.object_], job: _Carrying) -> Part:
    purchases, before, solver = read_purchases(handle, job.recode), open_part(source, job.old, False), job.solver
    assert before.errors is not None
    customers, rotation = pd.Index(purchases.customers, dtype=object), job.old.arrays["rotation"]
    place = pd.Index(before.customers, dtype=object).get_indexer(customers)  # -1 for the new, who are touched
    factors, errors = (job.regridding @ paths[place] for paths in (before.factors, before.errors))
    if len(rows := np.flatnonzero(customers.isin(touched))):
        some = purchases.take(rows)
        paths = solver.rotated_paths(some, solver.encode(some), job.prepared, None, rotation)
        factors[rows], _, errors[rows] = rotated(paths, rotation)
    part = Part(purchases.customers, factors, solver.activity(purchases, job.prepared), errors, purchases)
    return keeping_segments(part, before, touched, job.old)
