"""The customers' final paths: first their moments, for the rotation, then the rotated parts of a model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, time_average
from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import Blocks, on_purchases
from dfa_dask.engine.solve.rounds import Population, Smoothed, add
from dfa_dask.methods.interface import Arrays, Method
from dfa_dask.numerics.rotation import readable_axes


def find_rotation(population: Population, parameters: Arrays) -> NDArray[np.float64]:
    runner, loadings = population.runner, parameters["loadings"]
    prepared = population.prepare(parameters)
    shares = runner.map(_moments, population.blocks, population.method, prepared, loadings.shape[1])
    sums = runner.result(runner.submit(add, *runner.narrow(add, shares)))
    return readable_axes(loadings, sums["first"] / sums["count"], sums["second"] / sums["count"])


def rotated_parts(
    population: Population, blocks: Blocks, parameters: Arrays, rotation: NDArray[np.float64]
) -> Iterator[Any]:
    """Handles on the Parts, submitted one at a time so that a writer can keep few in memory."""
    prepared = population.prepare(parameters)
    for handle, block in zip(blocks.handles, population.blocks, strict=True):
        job = block, population.method, prepared, rotation
        yield population.runner.submit(on_purchases, handle, blocks.recode, _part, *job)


def _moments(block: Smoothed, method: Method, prepared: Any, rank: int) -> Arrays:
    paths, block.hints[rank] = method.paths(block.data, prepared, block.hints.get(rank), None)
    averages = time_average(paths.factors)
    return {
        "count": np.array(float(len(averages))),
        "first": averages.sum(axis=0),
        "second": averages.T @ averages,
    }


def _part(purchases: Purchases, block: Smoothed, method: Method, prepared: Any, rotation: NDArray[np.float64]) -> Part:
    paths, _ = method.paths(block.data, prepared, block.hints.get(len(rotation)), rotation)
    arrays = [paths.factors @ rotation, paths.activity, paths.errors]
    if not all(np.isfinite(array).all() for array in arrays if array is not None):
        raise FloatingPointError("Some factors are not finite.")
    factors, activity, errors = (None if array is None else array.astype(np.float32) for array in arrays)
    assert factors is not None
    return Part(purchases.customers, factors, activity, errors, purchases)
