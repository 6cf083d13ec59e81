"""Quasi-Newton descent on the loadings A, with the factors profiled out.

It minimises F(A) = min over Θ of -L(Θ, A), subject to |a_j| ≤ radius. By the envelope theorem, F's
gradient g is that of -L at the best factors. Each step d minimises the model

    g·d + d·(H + W S Wᵀ)·d / 2    subject to |a_j + d_j| ≤ radius.

H (`blocks`) holds each product's own Hessian. It overstates the curvature, since it ignores that the
factors follow the loadings; that is why plain alternation crawls. The low-rank term, with `vectors` Wᵀ and
`signs` S, takes the excess away: a known part along rescalings of all loadings, of which the share
`stiffness` is kept, and limited-memory BFGS from the secant pairs (s, y) for the rest. A step that raises F
is refused.
"""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.kernel.records import KernelParameters, LoadingDerivatives
from dfa_dask.numerics.derivatives import hessians, products_of
from dfa_dask.numerics.stopping import backtrack_share, gains_have_ended
from dfa_dask.numerics.trust_region import newton_steps, responses

Array = NDArray[np.float64]
MEMORY = 6  # older rounds mislead more than they teach, as the loadings rescale
WINDOW = 4  # accepted rounds that the stopping rule looks back over
_SOFTEST = 0.001  # the least stiffness: at 0 the model would be singular along rescalings
_LONGEST_RESCALING = 0.2  # of one step: the cost stays flat, then rises steeply as factors reach the bound
_LONGEST_STRIDE = 10.0  # the most that a product's own step may change any score
_LEAST_CURVATURE = 0.1  # the least s·y, as a share of the model's, that Powell's damping lets through
_RESCALING_NUMBERS = 2**22  # above this size the known correction costs more than it saves


class LoadingSearch:
    """`Descent`, as the round loop drives it."""

    def __init__(self, start: Array, radius: float, n_events: int) -> None:
        self.descent, self.n_events = Descent(start, radius), n_events
        self.unsolved = 0

    @property
    def trial(self) -> KernelParameters:
        return KernelParameters(self.descent.trial)

    @property
    def best(self) -> KernelParameters:
        return KernelParameters(self.descent.best)

    @property
    def loglik(self) -> float:
        return -self.descent.values[-1]

    def observe(self, derivatives: LoadingDerivatives) -> None:
        self.descent.observe(derivatives.by_product, derivatives.totals)
        self.unsolved = derivatives.unsolved

    def settled(self, tolerance: float) -> bool:
        return not self.unsolved and self.descent.settled(tolerance * self.n_events)


class Descent:
    """Ask-and-tell minimiser: evaluate at `trial`, call `observe`, and repeat until `settled`."""

    def __init__(self, start: Array, radius: float) -> None:
        self.trial = self.best = start
        self.radius = radius
        self.values: list[float] = []  # at the accepted points; never rising
        self.predicted_reduction = np.inf  # of the value, by a full step
        self._derivatives, self._totals = np.empty((0, 0)), np.empty(0)
        self._pairs: list[tuple[Array, Array]] = []  # secant pairs: a move s, and the gradient's change y
        self._stiffness = 1.0  # share of the curvature that the model keeps along rescalings
        self._reach = _LONGEST_RESCALING
        self._softening = True  # the last step gained as predicted, so a softer model might predict more
        self._strides = np.full(len(start), _LONGEST_STRIDE / radius)  # how far each product may move
        self._failures = 0

    def observe(self, derivatives: Array, totals: Array) -> None:
        """Take each product's value, gradient, Hessian and fitted total at `trial`, and choose the next trial."""
        value, gradient = float(derivatives[:, 0].sum()), slice(1, 1 + self.trial.shape[1])
        if self.values:
            gain, move = self.values[-1] - value, self.trial - self.best
            self._softening = gain > 0.8 * self.predicted_reduction and _relief_pays(self.best)
            if self._softening:
                self._stiffness = max(self._stiffness / 4, _SOFTEST)
                self._reach = min(1.5 * self._reach, _LONGEST_RESCALING)
            else:
                self._stiffness = min(2 * self._stiffness, 1.0)
            wild = self._rein_in(move, derivatives)
            if not gain >= 0 and wild > -gain and not self._failures:
                self._failures = 1
                self._propose()
                return
            if not gain >= 0:
                self._retreat(move, -gain, float(np.vdot(self._derivatives[:, gradient], move)))
                return
            self._pairs = [
                *self._pairs[1 - MEMORY :],
                (move, derivatives[:, gradient] - self._derivatives[:, gradient]),
            ]
        elif not np.isfinite(derivatives).all():
            raise FloatingPointError("The likelihood is not finite at the starting point.")
        self.best, self._failures = self.trial, 0
        self.values.append(value)
        self._derivatives, self._totals = derivatives, totals
        self._propose()

    def settled(self, slack: float) -> bool:
        """Whether less than about `slack` is left to gain.

        One quiet round proves nothing, as a crawl is quiet too. The model must predict little, and either
        a run of rounds gave little in all, or even short plain steps drown in rounding.
        """
        # While the model is still softening, its prediction along rescalings is too low by about the stiffness.
        allowance = max(1.0, 0.3 / self._stiffness) if self._softening and self._stiffness > 4 * _SOFTEST else 1.0
        if self.predicted_reduction * allowance > slack:
            return False
        return self._failures >= 2 or gains_have_ended(self.values, self.predicted_reduction, slack, WINDOW)

    def _rein_in(self, move: Array, derivatives: Array) -> float:
        """Shorten the stride of products whose curvature shot up over their move; give about what that cost.

        A rare product can wander until the extreme factors of idle customers give it a vast rate. That
        must not hold back the step of all the others.
        """
        squares = products_of(move) * (2 - products_of(np.eye(move.shape[1])).sum(axis=0))
        before, after = (
            np.einsum("jk,jk->j", at[:, -squares.shape[1] :], squares) for at in (self._derivatives, derivatives)
        )
        wild = after > 4 * before + 1
        eased = np.minimum(1.5 * self._strides, _LONGEST_STRIDE / self.radius)
        self._strides = np.where(wild, np.minimum(np.linalg.norm(move, axis=1), self._strides) / 3, eased)
        return float((after - before)[wild].sum() / 6)

    def _retreat(self, move: Array, rise: float, slope: float) -> None:
        self._failures += 1
        if self._failures == 1 and self._stiffness < 1 and self._rescaling(move) > _LONGEST_RESCALING / 7:
            self._reach = self._rescaling(move) / 3
            self._propose()
            return
        if self._failures == 2 and self._pairs:
            self._pairs, self._stiffness, self._failures = [], 1.0, 1
            self._propose()
            return
        self.trial = self.best + backtrack_share(slope, rise) * move

    def _propose(self) -> None:
        """Take the model's step, stiffening the model until that step rescales no more than is trusted."""
        derivatives = _damped(self._derivatives, self._totals, self.best, self._strides, self.radius)
        for _ in range(5):
            step = self._step(derivatives)
            if self._stiffness == 1 or (excess := self._rescaling(step) / self._reach) <= 1:
                break
            self._stiffness = min(self._stiffness * max(excess, 2), 1.0)
        self.trial = self.best + step

    def _rescaling(self, move: Array) -> float:
        """The size of E in the closest move of the form A → A(I + E)."""
        return float(np.linalg.norm(np.linalg.lstsq(self.best, move, rcond=1e-9)[0], 2))

    def _step(self, derivatives: Array) -> Array:
        """Minimise g·d + d·(H + W S Wᵀ)·d / 2 in the balls, by Newton's method on u = S Wᵀ d."""
        point, rank = self.best, self.best.shape[1]
        gradient, blocks = derivatives[:, 1 : 1 + rank], hessians(derivatives, rank)
        step, multipliers = newton_steps(derivatives, point, self.radius)
        vectors, signs = self._corrections(blocks, multipliers)

        def gain(step: Array) -> float:
            curved = np.vdot(step, _apply(blocks, step)) + signs @ (vectors @ step.ravel()) ** 2
            return -float(np.vdot(gradient, step) + curved / 2)

        best, self.predicted_reduction = step, gain(step)
        weights, shifted = np.zeros(len(signs)), derivatives.copy()
        for _ in range(6 if len(signs) else 0):
            through = responses(blocks, multipliers, point + step, vectors)
            residual = signs * weights - vectors @ step.ravel()
            weights -= np.linalg.lstsq(np.diag(signs) + through @ vectors.T, residual, rcond=1e-12)[0]
            shifted[:, 1 : 1 + rank] = gradient + (weights @ vectors).reshape(-1, rank)
            were_free = not multipliers.any()
            step, multipliers = newton_steps(shifted, point, self.radius)
            reduction = gain(step)
            solved = abs(reduction - self.predicted_reduction) < 0.02 * reduction or (
                were_free and not multipliers.any()
            )
            if reduction > self.predicted_reduction and np.vdot(gradient, step) < 0:
                best, self.predicted_reduction = step, reduction
            if solved:
                break
        return best

    def _corrections(self, blocks: Array, multipliers: Array) -> tuple[Array, Array]:
        """The corrections to the Lagrangian's Hessian, as the rows of Wᵀ and the signs S."""
        relief = _rescaling_relief(self.best, blocks, self._stiffness)
        used = len(relief)
        vectors = np.vstack([relief, np.zeros((2 * len(self._pairs), self.best.size))])
        signs = np.concatenate([-np.ones(used), np.tile([1.0, -1.0], len(self._pairs))])
        for move, change in self._pairs:
            held = multipliers[:, None] * move
            s, y = move.ravel(), (change + held).ravel()
            expected = (_apply(blocks, move) + held).ravel() + (signs * (vectors @ s)) @ vectors
            before, after = s @ expected, s @ y
            if not before > 0:
                continue
            if after < _LEAST_CURVATURE * before:  # Powell's damping keeps the model convex
                mix = (1 - _LEAST_CURVATURE) * before / (before - after)
                y, after = mix * y + (1 - mix) * expected, _LEAST_CURVATURE * before
            vectors[used], vectors[used + 1] = y / np.sqrt(after), expected / np.sqrt(before)
            used += 2
        return vectors[:used], signs[:used]


def _relief_pays(point: Array) -> bool:
    return point.shape[1] * (point.shape[1] + 1) // 2 * point.size <= _RESCALING_NUMBERS


def _rescaling_relief(point: Array, blocks: Array, stiffness: float) -> Array:
    """Rows w such that H - Σ w wᵀ is soft along A → A(I + E), for symmetric E.

    The factors undo such a move, but for those held by the bound, so it costs next to nothing.
    """
    rank = point.shape[1]
    count = rank * (rank + 1) // 2
    if stiffness == 1:
        return np.empty((0, point.size))
    moves = np.zeros((count, *point.shape))
    for move, k, m in zip(moves, *np.tril_indices(rank), strict=True):
        move[:, k], move[:, m] = point[:, m], point[:, k]
    pushed = _apply_to_all(blocks, moves)
    sizes, axes = np.linalg.eigh(pushed @ moves.reshape(count, -1).T)
    kept = sizes > 1e-12 * sizes[-1]
    return (axes[:, kept] * np.sqrt((1 - stiffness) / sizes[kept])).T @ pushed


def _apply(blocks: Array, rows: Array) -> Array:
    return np.einsum("jkm,jm->jk", blocks, rows)


def _apply_to_all(blocks: Array, vectors: Array) -> Array:
    by_product = vectors.reshape(len(vectors), len(blocks), -1).transpose(1, 0, 2)
    return (by_product @ blocks).transpose(1, 0, 2).reshape(len(vectors), -1)


def _damped(derivatives: Array, totals: Array, point: Array, strides: Array, radius: float) -> Array:
    """Stiffen products whose Newton step would overshoot, as it does where a rate is far too low.

    A step that raises scores by s should be about log(1 + s), as it is for a lone exponential.
    """
    rank = point.shape[1]
    step, _ = newton_steps(derivatives, point, np.inf)
    size = np.sqrt(np.abs(np.einsum("jk,jk->j", step, derivatives[:, 1 : 1 + rank])) / (totals + 1e-100))
    size = np.maximum(size, 1)
    stiffer = derivatives.copy()
    stiffer[:, 1 + rank :] *= (size / (1 + np.log(size)))[:, None]
    # Then shorten what is still too long, along the flat directions first, as Levenberg's method does.
    diagonal = 1 + rank + np.flatnonzero(products_of(np.eye(rank)).sum(axis=0))
    rows = np.arange(len(point))
    for _ in range(4):
        step, _ = newton_steps(stiffer[rows], point[rows], radius)
        lengths = np.linalg.norm(step, axis=1)
        long = lengths > 1.2 * strides[rows]
        rows, step, lengths = rows[long], step[long], lengths[long]
        along = np.abs(np.einsum("jk,jk->j", step, derivatives[rows, 1 : 1 + rank])) / lengths**2
        stiffer[np.ix_(rows, diagonal)] += (along * (lengths / strides[rows] - 1))[:, None]
    return stiffer
