"""The loadings' principal axes, strongest first. Products count by their purchases."""

from dataclasses import replace

import numpy as np

from dfa_dask.methods.retail.records import Array, TasteParameters


def principal_axes(loadings: Array, popularity: Array) -> tuple[Array, Array]:
    """The variance along each axis, and the axes as columns."""
    centred = loadings - popularity @ loadings
    variances, axes = np.linalg.eigh(centred.T * popularity @ centred)
    return variances[::-1], axes[:, ::-1]


def truncated(parameters: TasteParameters, rank: int, popularity: Array) -> TasteParameters:
    """With the weakest directions dropped. It scores about as well as a fit of that rank."""
    if rank == parameters.rank:
        return parameters
    axes = principal_axes(parameters.loadings, popularity)[1]
    return replace(parameters, loadings=parameters.loadings @ axes[:, :rank])


def movement(loadings: Array, step: Array, popularity: Array) -> float:
    """A step's mean square, as a share of the loadings' variance.

    A shift or a linear map of all loadings does not count, as the customers undo it. An axis that is weaker than the
    mean counts in proportion: those are the ones that wander among equally good fits to noise.
    """
    variances, axes = principal_axes(loadings, popularity)
    at, step = ((table - popularity @ table) @ axes for table in (loadings, step))
    variances = np.maximum(variances, 1e-12)
    undone = np.sum((at.T * popularity @ step) ** 2 / variances[:, None], axis=0)
    return float((popularity @ step**2 - undone) @ np.minimum(variances / variances.mean(), 1) / variances.sum())
