"""What a method may ask of the engine. Work on customers happens in tasks; the method only sees handles and sums."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.hashing import HashRange
from dfa_dask.core.manifest import FactorStability, Gain, RankRow
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.core.window import Window

if TYPE_CHECKING:
    from dfa_dask.methods.interface import OneStageMethod, Solver

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class LogFacts:
    window: Window
    n_customers: int
    by_product: NDArray[np.int64]  # events
    instants: Array  # the first few hundred distinct values of t
    missing: MissingPairs | None
    catalogue: Catalogue = field(default_factory=Catalogue)
    level: str | None = None  # in an update, the one that the model's tastes are for

    @property
    def n_events(self) -> int:
        return int(self.by_product.sum())


@dataclass(frozen=True, eq=False)
class Problem:
    """One optimisation. Its checkpoint is known by its rank and label."""

    rank: int
    label: str
    solver: "Solver[Any, Any]"
    customers: Any  # from `Engine.encode`
    start: Callable[[], Parameters]  # called only if there is no checkpoint
    tolerance: float
    stops_early: Callable[[Any], bool] | None = None  # asked of the search after each round that has not settled it


@dataclass(frozen=True, eq=False)
class Optimum:
    parameters: Any
    logliks: Sequence[float]  # after each round
    converged: bool


@dataclass(frozen=True, eq=False)
class Solution:
    """A finished fit, but for the customers' paths, which follow from it block by block."""

    optimum: Optimum
    customers: Any  # all of them, from `Engine.encode`
    rotation: Array
    selection: Sequence[RankRow]
    notices: Sequence[str]
    shared_variance: Array | None = None  # of each rotated factor: the share in a path that all customers follow
    calendar: Calendar | None = None
    gains: Sequence[Gain] = ()
    stability: Sequence[FactorStability] = ()
    learned: Mapping[str, float] = field(default_factory=dict)
    catalogue: Mapping[str, Any] = field(default_factory=dict)  # for the manifest


class Engine(Protocol):
    @property
    def log(self) -> LogFacts: ...

    @property
    def given_start(self) -> Parameters | None:
        """From `Method.start_from`."""

    @property
    def first_sample(self) -> HashRange:
        """The fewest customers that show the loadings well. A single task can hold them."""

    def compare_ranks(
        self, method: "OneStageMethod[Any]", ranks: tuple[int, ...], start: Parameters | None = None
    ) -> Solution:
        """The usual schedule: these candidates on growing samples, then on all customers, then the choice.

        A lone rank may be given its `start`.
        """

    def stage(self, name: str) -> AbstractContextManager[Any]:
        """Announce a stage and time it."""

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """A handle on a task's result. Arguments may be handles."""

    def share(self, value: Any) -> Any:
        """A handle on a value that several tasks need."""

    def result(self, handle: Any) -> Any: ...

    def total(self, function: Callable[..., Summable], *args: Any) -> Any:
        """A handle on `function(purchases, *args)` for every block, summed in a tree."""

    def sample(self, hash_range: HashRange) -> Any:
        """A handle on these customers' Purchases, all in one piece."""

    def encode(self, solver: "Solver[Any, Any]", hash_range: HashRange, ranks_held: int) -> Any:
        """These customers in blocks, ready for rounds. `ranks_held` sums the ranks that will be fitted at once."""

    def optimise(self, name: str, problems: Sequence[Problem]) -> list[Optimum]:
        """Run the problems side by side, with checkpoints."""
