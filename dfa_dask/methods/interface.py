"""What the round loop asks of a fitting method."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases

Arrays = dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Paths:
    """One block's customers over the grid, before rotation."""

    factors: NDArray[np.floating]  # customers x grid x rank
    activity: NDArray[np.floating] | None = None
    errors: NDArray[np.floating] | None = None  # of the rotated factors, when a rotation was given


class Search(Protocol):
    """The driver's side of a fit: it turns summed statistics into the next shared parameters."""

    @property
    def trial(self) -> Arrays:
        """The parameters to evaluate next: `loadings`, perhaps `intercept`, and whatever else is shared."""

    @property
    def best(self) -> Arrays: ...

    @property
    def loglik(self) -> float:
        """The objective at `best`."""

    def observe(self, statistics: Arrays) -> None: ...

    def settled(self, tolerance: float) -> bool: ...


class Method(Protocol):
    """The workers' side. No call changes its arguments.

    A block's paths are determined by the shared parameters. A `hint` is what an earlier `update` of the
    same block and rank returned, or None: it saves Newton steps and is never needed. That is why a
    checkpoint holds only the parameters, and why a lost block is simply smoothed again.
    """

    @property
    def grid(self) -> NDArray[np.float64]: ...

    @property
    def entries_per_event(self) -> float:
        """How many sparse entries `smooth` makes of an event, for sizing blocks."""

    def smooth(self, purchases: Purchases) -> Any:
        """A block's data in the form that `update` reads. It has `nbytes`."""

    def start(self, sample: Purchases, rank: int) -> Arrays: ...

    def search(self, start: Arrays, n_events: int) -> Search: ...

    def prepare(self, parameters: Arrays) -> Any:
        """Work that all blocks of a round share."""

    def update(self, data: Any, prepared: Any, hint: Any) -> tuple[Arrays, Any]:
        """A block's statistics, which add up across blocks, and its next hint."""

    def finish(self, prepared: Any, statistics: Arrays) -> Arrays:
        """The summed statistics in the form that `Search.observe` takes."""

    def paths(self, data: Any, prepared: Any, hint: Any, rotation: NDArray[np.float64] | None) -> tuple[Paths, Any]:
        """The paths at full precision, and the next hint. Rotated factors are `factors @ rotation`."""

    def evidence(self, sample: Purchases, parameters: Arrays) -> dict[str, float]:
        """What the choice of rank needs beside the likelihood, judged on a sample of customers."""
