"""The customers' final paths: first their moments, for the rotation, then the rotated parts of a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, time_average
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.engine.partition.blocks import Blocks, on_purchases
from dfa_dask.engine.solve.rounds import CustomerSet, EncodedBlock, add
from dfa_dask.methods.interface import Solver
from dfa_dask.numerics.rotation import readable_axes


@dataclass(frozen=True, eq=False)
class _MomentSums(Summable):
    """Of the customers' time-averaged factors."""

    count: int
    first: NDArray[np.float64]
    second: NDArray[np.float64]


def find_rotation(customers: CustomerSet, parameters: Parameters) -> NDArray[np.float64]:
    runner, loadings = customers.runner, parameters.loadings
    prepared = customers.prepare(parameters)
    shares = runner.map(_moments, customers.blocks, customers.solver, prepared, loadings.shape[1])
    sums = runner.result(runner.submit(add, *runner.narrow(add, shares)))
    return readable_axes(loadings, sums.first / sums.count, sums.second / sums.count)


def rotated_parts(
    customers: CustomerSet, blocks: Blocks, parameters: Parameters, rotation: NDArray[np.float64]
) -> Iterator[Any]:
    """Handles on the Parts, submitted one at a time so that a writer can keep few in memory."""
    prepared = customers.prepare(parameters)
    for handle, block in zip(blocks.handles, customers.blocks, strict=True):
        job = block, customers.solver, prepared, rotation
        yield customers.runner.submit(on_purchases, handle, blocks.recode, _part, *job)


def _moments(block: EncodedBlock, solver: Solver, prepared: Any, rank: int) -> _MomentSums:
    paths, block.warm_starts[rank] = solver.paths(block.data, prepared, block.warm_starts.get(rank), None)
    averages = time_average(paths.factors)
    return _MomentSums(len(averages), averages.sum(axis=0), averages.T @ averages)


def _part(
    purchases: Purchases, block: EncodedBlock, solver: Solver, prepared: Any, rotation: NDArray[np.float64]
) -> Part:
    paths, _ = solver.paths(block.data, prepared, block.warm_starts.get(len(rotation)), rotation)
    arrays = [paths.factors @ rotation, paths.activity, paths.errors]
    if not all(np.isfinite(array).all() for array in arrays if array is not None):
        raise FloatingPointError("Some factors are not finite.")
    factors, activity, errors = (None if array is None else array.astype(np.float32) for array in arrays)
    assert factors is not None
    return Part(purchases.customers, factors, activity, errors, purchases)
