"""Preconditioned limited-memory BFGS over flat vectors, for a caller who evaluates the function.

The step is -H g, by the two-loop recursion over the last secant pairs (s, y). It starts from H₀ = scale · M,
where M is the caller's preconditioner at the best point and scale = s·y / y·M y. There is no line search, as an
evaluation is a pass over the data: a step that does not raise the value is accepted. Failures in a row
shorten the step, then drop the pairs, then evaluate the best point again.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.stopping import backtrack_share, gains_have_ended

Array = NDArray[np.float64]
VectorMap = Callable[[Array], Array]
_SCALE_LIMITS = (0.3, 3.0)  # a preconditioner is about right, so one noisy pair must not overrule it


def _unchanged(vector: Array) -> Array:
    return vector


class LBFGS:
    """Ask-and-tell minimiser: evaluate at `trial`, call `observe`, and repeat until `settled`.

    `project` takes each trial but the start back to the feasible set; the gradient and the preconditioner must
    then be tangent to that set. A step is scaled to move no coordinate by more than `longest_step`, and each
    coordinate's move is then cut to `clip`. The stopping rule looks back over `window` accepted points. The pairs
    are most of the memory, and float32 serves as their `pair_type`.
    """

    def __init__(
        self,
        start: Array,
        *,
        project: VectorMap = _unchanged,
        longest_step: float = np.inf,
        clip: float = np.inf,
        memory: int = 20,
        window: int = 5,
        pair_type: type[np.floating] = np.float64,
    ) -> None:
        self.trial = self.best = start
        self.values: list[float] = []  # at the accepted points
        self.predicted_reduction = np.inf  # of the value, by a full step
        self._project, self._longest_step, self._memory, self._window = project, longest_step, memory, window
        self._gradient, self._pair_type, self._clip = np.empty(0), pair_type, clip
        self._precondition: VectorMap = _unchanged
        self._pairs: list[tuple[NDArray, NDArray, float]] = []  # s, y and s·y
        self._checked = False  # whether `best` was evaluated a second time
        self._failures, self._scale = 0, 1.0

    def observe(self, value: float, gradient: Array, preconditioner: Callable[[], VectorMap]) -> bool:
        """Take the value and gradient at `trial`, choose the next trial, and say whether this one became `best`.

        Only then is `preconditioner` called. It gives the product with an approximate inverse Hessian there,
        which must be symmetric, positive and of about the right size.
        """
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        if not self.values and not finite:
            raise FloatingPointError("The likelihood is not finite at the starting point.")
        again = bool(self.values) and self.trial is self.best
        if again:
            if not finite:
                return False
            self.values.pop()
        elif self.values:
            s = self.trial - self.best
            if not (finite and value <= self.values[-1]):
                self._retreat(s, value - self.values[-1] if finite else np.inf)
                return False
            y = gradient - self._gradient
            if (curvature := float(s @ y)) > 0:
                pair = s.astype(self._pair_type, copy=False), y.astype(self._pair_type, copy=False), curvature
                self._pairs = [*self._pairs, pair][-self._memory :]
        self.best, self._gradient, self._failures, self._checked = self.trial, gradient, 0, again
        self.values.append(value)
        self._precondition = preconditioner()
        self._propose()
        return True

    def settled(self, slack: float) -> bool:
        """Whether less than about `slack` is left to gain.

        One quiet round proves nothing, as a crawl is quiet too. The model must predict little, and either
        a run of rounds gave little in all, or even short plain steps drown in rounding.
        """
        if self.predicted_reduction > slack:
            return False
        return self._failures >= 3 or gains_have_ended(self.values, self.predicted_reduction, slack, self._window)

    @property
    def full_steps(self) -> list[NDArray]:
        """The last step and the next, or none if the next is a retreat or there is no last."""
        return [self._pairs[-1][0], self.trial - self.best] if self._pairs and not self._failures else []

    def memory(self) -> dict[str, Array]:
        """The values so far, and the secant pairs."""
        pairs = np.array([pair[:2] for pair in self._pairs]).reshape(-1, 2, len(self.best))
        return {"values": np.array(self.values), "pairs": pairs}

    def recall(self, memory: Mapping[str, Array]) -> None:
        """Started at another minimiser's `best`, take the steps that it would have, after one evaluation there."""
        self.values = memory["values"].tolist()
        self._pairs = [(s, y, float(s @ y)) for s, y in memory["pairs"]]

    def _propose(self) -> None:
        step, weights = -self._gradient, []
        for s, y, curvature in reversed(self._pairs):
            weights.append(s @ step / curvature)
            step -= weights[-1] * y
        if self._pairs:
            _, y, curvature = self._pairs[-1]
            self._scale = float(np.clip(curvature / (y @ self._precondition(y)), *_SCALE_LIMITS))
        step = self._scale * self._precondition(step)
        for (s, y, curvature), weight in zip(self._pairs, reversed(weights), strict=True):
            step += (weight - y @ step / curvature) * s
        self.predicted_reduction = abs(float(step @ self._gradient)) / 2
        step /= max(1.0, np.abs(step).max() / self._longest_step)
        self.trial = self._project(self.best + step.clip(-self._clip, self._clip))

    def _retreat(self, s: Array, rise: float) -> None:
        self._failures += 1
        if self._failures == 2 and self._pairs:
            self._pairs, self._scale, self._failures = [], 1.0, 1
            self._propose()
        elif self._failures == 3 and not self._checked:
            self.trial = self.best  # inner solves are less exact after a long step, and may have flattered it
        else:
            self.trial = self._project(self.best + backtrack_share(float(s @ self._gradient), rise) * s)
