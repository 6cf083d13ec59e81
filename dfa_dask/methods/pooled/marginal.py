"""Minus the log-likelihood with the paths integrated out, and its gradient in all that customers share.

It is Laplace's approximation: the loss at each customer's mode, plus half the log determinant of the
curvature. That curvature is measured on the products bought, not on those expected. The two agree on average,
but the first does not depend on the mode, so the gradient is exact and costs only a sparse product.
"""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.counts import add_by_product
from dfa_dask.methods.pooled.modes import Modes, PathModel
from dfa_dask.methods.pooled.records import Direction, MarginalDerivatives, PooledStatistics
from dfa_dask.numerics.jit import kernel
from dfa_dask.numerics.sparse_rows import Rates

Array = NDArray[np.float64]
# A customer with this many has half of their curvature spread evenly over time. It is a judgement: far above it
# few bins are empty, and the curvature can be taken as it is.
_EVEN_VISITS = 200.0


@np.errstate(all="ignore")  # the search backs away from a trial that is not finite
def statistics_of(model: PathModel, counts: Rates, bought: Array, modes: Modes, by_product: Array) -> PooledStatistics:
    """Some customers' statistics. Their sparse terms are added to `by_product`."""
    effects_map, weights = model.effects_map, model.weights(bought)
    count, bins, channels = modes.rows.shape
    loss, gradient, curvature = model.losses(modes.rows, modes.sums, bought)
    totals = np.einsum("nqk->nk", bought[:, :, :channels])
    centre = totals / np.maximum(totals[:, :1], 1)
    seen = np.empty_like(curvature)
    _seen_curvature(bought, centre, weights, seen)
    evenness = _EVEN_VISITS / (_EVEN_VISITS + weights[:, 0] * totals[:, 0])
    _even_out(seen, evenness)
    covariance, log_determinant, curve_gradient = effects_map.invert(seen)
    _even_out(covariance, evenness)
    by_row = np.zeros_like(bought)
    _sparse_terms(modes.rows, bought, centre, covariance, weights, by_row)
    add_by_product(counts, by_row.reshape(count * bins, -1), by_product)

    exposure = (curvature[:, :, 0] + np.diff(weights) * bought[:, :, 0]) / modes.sums[:, :, 0]
    crossed = (modes.effects.T @ gradient.reshape(count, -1)).reshape(-1, bins, channels)
    curve_gradient += crossed[np.arange(len(curve_gradient)), :, effects_map.channel]
    return PooledStatistics(
        row_sums=model.product_sums.over_rows(np.ascontiguousarray(modes.rows[:, :, 1:]), exposure),
        loss=float(loss.sum() + (np.vdot(modes.effects, modes.effects) + log_determinant) / 2),
        curve_gradient=curve_gradient,
        mean_gradient=gradient.sum(axis=0),
        bin_curvature=curvature.sum(axis=0),
        customers=count,
        unsolved=modes.unsolved,
    )


def marginal_derivatives(model: PathModel, statistics: PooledStatistics) -> MarginalDerivatives:
    """From all customers' statistics."""
    assert statistics.by_product is not None
    product_sums, effects_map, rank = model.product_sums, model.effects_map, model.effects_map.rank
    fitted, sparse = product_sums.per_product(statistics.row_sums), statistics.by_product[:, : product_sums.width]
    uncertainty = sparse[:, effects_map.places[1:, 1:]]
    by_product = fitted[:, : rank + 1] + sparse[:, : rank + 1]
    fitted[:, rank + 1 :] += sparse[:, rank + 1 :]
    own, shared = np.split(statistics.curve_gradient, effects_map.edges[1:2])
    return MarginalDerivatives(
        loss=float(statistics.loss + sparse[:, 0] @ product_sums.intercept),
        gradient=Direction(
            loadings=by_product[:, 1:] + np.einsum("jkm,jm->jk", uncertainty, product_sums.loadings),
            intercept=by_product[:, 0],
            mean=statistics.mean_gradient,
            activity_curves=own.T,
            taste_curves=shared.reshape(rank, -1, shared.shape[1]).sum(axis=0).T,
        ),
        product_curvature=fitted,
        bin_curvature=statistics.bin_curvature,
        customers=statistics.customers,
        unsolved=statistics.unsolved,
    )


@kernel
def _seen_curvature(bought: NDArray, centre: NDArray, weights: NDArray, seen: NDArray) -> None:
    """Σ_j y_j [volume (1, a)(1, a)ᵀ + (mix - volume) (0, a - centre)(0, a - centre)ᵀ], for each row."""
    channels = centre.shape[1]
    for i in range(len(bought)):
        volume, mix = weights[i, 0], weights[i, 1]
        for q in range(bought.shape[1]):
            place = channels
            seen[i, q, 0] = volume * bought[i, q, 0]
            for k in range(1, channels):
                seen[i, q, k] = volume * bought[i, q, k]
                off = bought[i, q, k] - bought[i, q, 0] * centre[i, k]
                for m in range(1, k + 1):
                    centring = off * centre[i, m] + centre[i, k] * bought[i, q, m]
                    seen[i, q, place] = mix * bought[i, q, place] - (mix - volume) * centring
                    place += 1


@kernel
def _even_out(values: NDArray, evenness: NDArray) -> None:
    """Pull each row towards its customer's mean, or a light shopper's empty bins would let paths plunge for free."""
    count, bins, width = values.shape
    total = np.empty(width)
    for i in range(count):
        total[:] = 0.0
        for q in range(bins):
            for place in range(width):
                total[place] += values[i, q, place]
        own, shared = 1 - evenness[i], evenness[i] / bins
        for q in range(bins):
            for place in range(width):
                values[i, q, place] = own * values[i, q, place] + shared * total[place]


@kernel
def _sparse_terms(
    rows: NDArray, bought: NDArray, centre: NDArray, covariance: NDArray, weights: NDArray, by_row: NDArray
) -> None:
    """What one purchase in each row adds to its product's gradient: to the intercept's, and as c + M a."""
    count, bins, channels = rows.shape
    through_centre = np.empty(channels)
    for i in range(count):
        through_centre[:] = 0.0
        volume, mix, extra, events = weights[i, 0], weights[i, 1], weights[i, 1] - weights[i, 0], 0.0
        for q in range(bins):
            events += bought[i, q, 0]
            by_row[i, q, 0], place = -mix, channels
            for k in range(1, channels):
                by_row[i, q, k] = volume * covariance[i, q, k] - mix * rows[i, q, k]
                for m in range(1, k + 1):
                    entry = covariance[i, q, place]
                    by_row[i, q, place] = mix * entry
                    by_row[i, q, k] -= extra * entry * centre[i, m]
                    through_centre[k] += entry * (bought[i, q, m] - bought[i, q, 0] * centre[i, m])
                    if m < k:
                        by_row[i, q, m] -= extra * entry * centre[i, k]
                        through_centre[m] += entry * (bought[i, q, k] - bought[i, q, 0] * centre[i, k])
                    place += 1
        for q in range(bins):
            for k in range(1, channels):
                by_row[i, q, k] -= extra * through_centre[k] / max(events, 1.0)
