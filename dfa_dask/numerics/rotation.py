"""The choice of axes that makes factors readable. It leaves every score θ·a as it was."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def varimax(loadings: Array) -> Array:
    """The orthogonal matrix that maximises the variance of the squared loadings (Kaiser, 1958)."""
    turn = np.linalg.svd(loadings, full_matrices=False)[2].T  # a start that no earlier turn affects
    for _ in range(2000):
        turned = loadings @ turn
        squares = turned * turned
        left, _, right = np.linalg.svd(loadings.T @ (turned * (squares - squares.mean(axis=0))))
        turn, earlier = left @ right, turn
        if np.abs(turn - earlier).max() < 1e-9:
            break
    return turn


def turn_towards(loadings: Array, target: Array) -> Array:
    """The orthogonal matrix whose first columns bring the loadings closest to the target's, by Procrustes' method.

    Any further columns span what is left, and are turned by varimax.
    """
    left, _, right = np.linalg.svd(loadings.T @ target)
    rest = left[:, target.shape[1] :]
    if rest.shape[1]:
        rest = rest @ _simple_structure(loadings @ rest)
    return np.hstack([left[:, : target.shape[1]] @ right, rest])


def readable_axes(loadings: Array, mean: Array, second_moment: Array) -> Array:
    """The map R to use as `factors @ R` and `loadings @ inv(R).T`.

    The moments are those of customers' time-averaged factors, which R makes uncorrelated with unit
    variance. The loadings are then turned by varimax, signed to skew positive, and put in order of size.
    """
    variances, axes = np.linalg.eigh(second_moment - np.outer(mean, mean))
    # With few or identical customers some direction may have no spread to whiten.
    spread = np.sqrt(np.maximum(variances, 1e-7 * np.trace(second_moment) + 1e-12))
    return (axes / spread) @ _simple_structure(loadings @ axes * spread)


def _simple_structure(loadings: Array) -> Array:
    turn = varimax(loadings)
    turned = loadings @ turn
    signs = np.where((turned**3).sum(axis=0) < 0, -1.0, 1.0)  # skew about zero, which is where dominance counts from
    return (turn * signs)[:, np.argsort(-(turned**2).sum(axis=0), kind="stable")]
