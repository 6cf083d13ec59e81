"""What the engine asks of a fitting method. Adding one takes a folder and a line in `methods/__init__.py`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.manifest import RankRow
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Layout
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters, Summable

Array = NDArray[np.float64]
P = TypeVar("P", bound=Parameters)
P_co = TypeVar("P_co", bound=Parameters, covariant=True)
S = TypeVar("S", bound=Summable)


@dataclass(frozen=True)
class BlockPaths:
    """One block's customers over the grid, before rotation."""

    factors: NDArray[np.floating]  # customers x grid x rank
    activity: NDArray[np.floating] | None = None
    errors: NDArray[np.floating] | None = None  # of the rotated factors, when a rotation was given


class Search(Protocol[P_co]):
    """The driver's side of a fit: it turns summed statistics into the next shared parameters."""

    @property
    def trial(self) -> P_co:
        """The parameters to evaluate next."""

    @property
    def best(self) -> P_co: ...

    @property
    def loglik(self) -> float:
        """The objective at `best`."""

    def observe(self, derivatives: Any) -> None:
        """Take what `Solver.finish` gave for `trial`."""

    def settled(self, tolerance: float) -> bool: ...


class Solver(Protocol[P, S]):
    """The workers' side, for one log. No call changes its arguments.

    A block's paths are determined by the shared parameters. A `warm_start` is what an earlier `update` of the
    same block and rank returned, or None: it saves Newton steps and is never needed. That is why a
    checkpoint holds only the parameters, and why a lost block is simply encoded again.
    """

    @property
    def grid(self) -> Array: ...

    @property
    def bandwidth(self) -> float | None:
        """Of the smoothing kernel, as a share of the window, if there is one."""

    @property
    def entries_per_event(self) -> float:
        """How many sparse entries `encode` makes of an event, for sizing blocks."""

    def encode(self, purchases: Purchases) -> Any:
        """A block's data in the form that `update` reads. It has `nbytes`."""

    def start(self, sample: Purchases, rank: int) -> P: ...

    def search(self, start: P, n_events: int) -> Search[P]: ...

    def prepare(self, parameters: P) -> Any:
        """Work that all blocks of a round share."""

    def update(self, data: Any, prepared: Any, warm_start: Any) -> tuple[S, Any]:
        """A block's statistics, which add up across blocks, and its next warm start."""

    def finish(self, prepared: Any, statistics: S) -> Any:
        """The summed statistics in the form that `Search.observe` takes."""

    def paths(self, data: Any, prepared: Any, warm_start: Any, rotation: Array | None) -> tuple[BlockPaths, Any]:
        """The paths at full precision, and the next warm start. Rotated factors are `factors @ rotation`."""

    def rank_statistics(self, sample: Purchases, parameters: P) -> Any:
        """What `Method.choose_rank` needs beside the likelihood, judged on a sample of customers."""


@dataclass(frozen=True)
class RankFit:
    """Where one candidate rank ended."""

    rank: int
    loglik: float
    rounds: int
    converged: bool
    statistics: Any = None  # from `Solver.rank_statistics`, if the method asked for them


@dataclass(frozen=True)
class RankChoice:
    rank: int
    table: list[RankRow]
    notices: list[str]


class Method(ABC, Generic[P]):
    """A method's options, defaults, solver and choice of rank. Importing one loads no compiled kernel."""

    name: str
    defaults: Mapping[str, Any] = {}  # the options whose default differs from that of `Options`
    layout: Layout  # what its models hold beside factors and loadings
    paths_caveat: str = ""  # for the report, on how far movement in the paths can be trusted

    def check(self, options: Options) -> None:
        """Refuse what the method cannot do. It needs no data, so it can come before any work."""

    @abstractmethod
    def solver(
        self, options: Options, n_customers: int, n_products: int, missing: MissingPairs | None = None
    ) -> Solver[P, Any]: ...

    @abstractmethod
    def parameters(self, arrays: Mapping[str, Array]) -> P:
        """Its parameters, from what `Parameters.as_arrays` gave."""

    @abstractmethod
    def start_from(self, loadings: Array) -> P:
        """A start at the user's loadings, or an `InputError` if the method takes none."""

    def intercept(self, parameters: P) -> Array | None:
        """Each product's log rate at zero factors, if `layout` has that column."""
        return None

    @abstractmethod
    def needs_rank_statistics(self, options: Options) -> bool: ...

    @abstractmethod
    def choose_rank(
        self, options: Options, fits: Sequence[RankFit], n_customers: int, n_products: int
    ) -> RankChoice: ...
