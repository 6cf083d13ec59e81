"""What a factor gains from noise alone, when purchases come in baskets and shoppers have habits."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.links import Link
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.kernel.likelihood import Rows, entries
from dfa_dask.numerics.counting import count_table

Array = NDArray[np.float64]
_HABIT_CUSTOMERS, _HABIT_CELLS = 500, 3e7  # the dense look at residuals stops at either


def effective_df(purchases: Purchases, loadings: Array) -> float:
    """Takeuchi's effective degrees of freedom, per customer and independent stretch of time.

    It is tr(H⁻¹V), with V treating each basket as one draw: the rank if every basket has one item,
    and more along directions in which a basket's items agree.
    """
    rank, opens = loadings.shape[1], purchases.basket_starts
    bought = count_table(purchases.owner, purchases.product, (purchases.n_customers, len(loadings)))
    curvature = (bought @ (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)).reshape(-1, rank, rank)
    baskets = sparse.csr_array((np.ones(len(purchases.t)), purchases.product, opens), (len(opens) - 1, len(loadings)))
    sums, owner = baskets @ loadings, purchases.owner[opens[:-1]]
    inverse = np.linalg.pinv(curvature, 1e-9, hermitian=True)
    return float(sum(np.vdot(inverse[owner, k] * sums[:, k, None], sums) for k in range(rank)) / len(curvature))


def habit_dispersion(data: Rows, link: Link, factors: NDArray[np.floating], loadings: Array) -> float:
    """The variance of a pair's whole count about the fit, over what Poisson counts would have."""
    points = len(data.grid_weights)
    customers = min(len(factors) // points, _HABIT_CUSTOMERS, max(20, int(_HABIT_CELLS / points / len(loadings))))
    across = loadings.T.astype(np.float32)
    ratios = np.empty(customers)
    for customer in range(customers):
        rows = customer * points + np.arange(points)
        fitted = data.grid_weights @ link.rate(factors[rows] @ across)[0]
        if data.missing is not None:
            fitted[data.missing.product[data.missing.starts[customer] : data.missing.starts[customer + 1]]] = 0
        point, entry = entries(data.rates.starts, rows)
        seen = np.bincount(data.rates.product[entry], data.grid_weights[point] * data.rates.value[entry], len(fitted))
        ratios[customer] = ((seen - fitted) ** 2).sum() / max(seen.sum(), 1.0)
    return float(np.minimum(ratios, np.quantile(ratios, 0.99)).mean())  # one freak must not set the level
