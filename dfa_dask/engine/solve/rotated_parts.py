"""The customers' final paths: first their moments, for the rotation, then the rotated parts of a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, time_average
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.engine.partition.blocks import Blocks, read_purchases
from dfa_dask.engine.solve.rounds import CustomerSet, summed
from dfa_dask.engine.solve.shards import Shard, Unit
from dfa_dask.methods.interface import BlockPaths, OneStageSolver, Solver
from dfa_dask.numerics.rotation import readable_axes


@dataclass(frozen=True, eq=False)
class _MomentSums(Summable):
    """The first three are of the customers' time-averaged factors."""

    count: int
    first: NDArray[np.float64]
    second: NDArray[np.float64]
    by_point: NDArray[np.float64]  # grid x rank: of the factors themselves
    second_of_points: NDArray[np.float64]  # their mean over the grid


def find_rotation(customers: CustomerSet, parameters: Parameters) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The rotation, and the share of each rotated factor's variance that lies in the customers' mean path."""
    runner, loadings = customers.runner, parameters.loadings
    prepared = customers.prepare(parameters)
    sums = summed(runner, customers.map(_moments, customers.solver, prepared, loadings.shape[1]))
    rotation = readable_axes(loadings, sums.first / sums.count, sums.second / sums.count)
    mean_path = sums.by_point @ rotation / sums.count
    variance = np.diag(rotation.T @ sums.second_of_points @ rotation) / sums.count - mean_path.mean(axis=0) ** 2
    return rotation, mean_path.var(axis=0) / np.maximum(variance, 1e-12)


def rotated_parts(
    customers: CustomerSet, blocks: Blocks, parameters: Parameters, rotation: NDArray[np.float64]
) -> Iterator[Any]:
    """Handles on the Parts, submitted one at a time so that a writer can keep few in memory."""
    runner, prepared, deal = customers.runner, customers.prepare(parameters), customers.deal
    for number, run in enumerate(deal.runs):
        unit, shard = divmod(number, len(deal.shards))
        job = blocks.handles[run.start : run.stop], blocks.recode, customers.solver, prepared, rotation
        parts = runner.submit_at(deal.homes[shard], _parts, deal.shards[shard], unit, *job)
        for at in range(len(run)):
            yield runner.items([parts], at)[0]


def rotated(paths: BlockPaths, rotation: NDArray[np.float64]) -> list[Any]:
    """The rotated factors, the activity and the errors."""
    arrays = [paths.factors @ rotation, paths.activity, paths.errors]
    if not all(np.isfinite(array).all() for array in arrays if array is not None):
        raise FloatingPointError("Some factors are not finite.")
    return arrays


def _moments(unit: Unit, solver: OneStageSolver, prepared: Any, rank: int) -> _MomentSums:
    paths, warm_start = solver.paths(unit.data, prepared, unit.warm_start(rank), None)
    unit.remember(rank, warm_start)
    averages = time_average(paths.factors)
    by_point = paths.factors.sum(axis=0, dtype=np.float64)
    squares = np.mean([point.T @ point.astype(np.float64) for point in paths.factors.transpose(1, 0, 2)], axis=0)
    return _MomentSums(len(averages), averages.sum(axis=0), averages.T @ averages, by_point, squares)


def _parts(
    shard: Shard, at: int, handles: list[Any], recode: Any, solver: Solver, prepared: Any, rotation: NDArray[np.float64]
) -> list[Part]:
    """One for each of a unit's blocks."""
    unit, blocks = shard.units[at], [read_purchases(handle, recode) for handle in handles]
    paths = solver.rotated_paths(Purchases.join(blocks), unit.data, prepared, unit.warm_start(len(rotation)), rotation)
    arrays, parts, first = rotated(paths, rotation), [], 0
    for purchases in blocks:
        rows, first = slice(first, first + purchases.n_customers), first + purchases.n_customers
        factors, activity, errors = (None if array is None else array[rows].astype(np.float32) for array in arrays)
        assert factors is not None
        parts.append(Part(purchases.customers, factors, activity, errors, purchases))
    return parts
