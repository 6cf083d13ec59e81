"""What the engine asks of a fitting method. Adding one takes a folder and a line in `methods/__init__.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.links import Exp
from dfa_dask.core.manifest import RankRow
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Layout, Part, Shared
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.rates import part_rates
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.errors import InputError
from dfa_dask.methods.engine_interface import Engine, Solution
from dfa_dask.numerics import derivatives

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


@runtime_checkable
class Remembers(Protocol):
    """A search whose end depends on its path, as at a loose tolerance. Checkpoints keep its memory of past steps."""

    def memory(self) -> dict[str, Array]: ...

    def recall(self, memory: Mapping[str, Array]) -> None:
        """Called on a new search that starts at the old one's `best`."""


class Solver(Protocol[P, S]):
    """The workers' side, for one log. No call changes its arguments.

    A block's paths are determined by the shared parameters. A `warm_start` is what an earlier `update` of the
    same block and rank returned, or None: it saves Newton steps and is never needed. That is why a
    checkpoint holds only the parameters, and why a lost block is simply encoded again.
    """

    @property
    def grid(self) -> Array: ...

    def encode(self, purchases: Purchases) -> Any:
        """A block's data in the form that `update` reads. It has `nbytes`."""

    def search(self, start: P, n_events: int) -> Search[P]: ...

    def prepare(self, parameters: P) -> Any:
        """Work that all blocks of a round share."""

    def update(self, data: Any, prepared: Any, warm_start: Any) -> tuple[S, Any]:
        """A block's statistics, which add up across blocks, and its next warm start."""

    def finish(self, prepared: Any, statistics: S) -> Any:
        """The summed statistics in the form that `Search.observe` takes."""

    def rotated_paths(
        self, purchases: Purchases, data: Any, prepared: Any, warm_start: Any, rotation: Array
    ) -> BlockPaths:
        """A block's final paths. `data` encodes `purchases`, and rotated factors are `factors @ rotation`."""


class OneStageSolver(Solver[P, S], Protocol):
    """A solver whose rounds fit the whole model, paths and all."""

    @property
    def bandwidth(self) -> float | None:
        """Of the smoothing kernel, as a share of the window, if there is one."""

    @property
    def coarse(self) -> "OneStageSolver[P, S]":
        """The same on the fewest grid points that tell ranks apart."""

    @property
    def entries_per_event(self) -> float:
        """How many sparse entries `encode` makes of an event, for sizing blocks."""

    def start(self, sample: Purchases, rank: int, tolerance: float = 0.0) -> P:
        """It need not be any finer than `tolerance`, which is that of the rounds to follow."""

    def paths(self, data: Any, prepared: Any, warm_start: Any, rotation: Array | None) -> tuple[BlockPaths, Any]:
        """The paths at full precision, and the next warm start. Standard errors need the rotation."""


@dataclass(frozen=True)
class RankFit:
    """Where one candidate rank ended."""

    rank: int
    loglik: float
    rounds: int
    converged: bool
    statistics: Any = None  # from `OneStageMethod.rank_statistics`
    share: float = 1.0  # of the customers, that it was last fitted to; `loglik` is scaled to all
    stopped_early: bool = False


@dataclass(frozen=True)
class RankChoice:
    rank: int
    table: list[RankRow]
    notices: list[str]
    contenders: Sequence[int]  # the ranks that could still win, with finer fits or on all customers


@dataclass(frozen=True, eq=False)
class Footprint:
    """What the engine must know before a fit, to size its blocks and to check the log."""

    grid: Array
    bandwidth: float | None
    entries_per_event: float  # of six bytes, that `Solver.encode` makes
    sums_per_product: int  # of eight bytes, in a block's statistics at the highest rank
    fits_paths: bool = True  # whether a warm start has each customer's whole path, or a single point


class Rater(Protocol):
    def __call__(self, part: Part, t: Array, products: Any = ...) -> NDArray[np.floating]:
        """Rates per unit of t: customers x times x products. If the layout has habits, `part` needs its history."""


class Method(ABC, Generic[P]):
    """A method's options, defaults, fit and rates. Importing one loads no compiled kernel."""

    name: str
    defaults: Mapping[str, Any] = {}  # the options whose default differs from that of `Options`
    lowest_rank = 1
    layout: Layout  # what its models hold beside factors and loadings
    paths_caveat: str = ""  # for the report, on how far movement in the paths can be trusted
    uses_catalogue = False  # its fit depends on the products' levels
    keeps_ledger = False  # its models hold the lines and their amounts, as they keep every product by default
    can_update = False  # it has `update`
    keeps_factors = False  # a fit that starts from a model's loadings keeps their order and sign
    lists_by_probability = False  # its forecasts' lists have `probability`, and are in that order
    finds_tastes = False  # seasons and habits have terms of their own, so the report is of a shop and its tastes

    def check(self, options: Options) -> None:
        """Refuse what the method cannot do. It needs no data, so it can come before any work."""
        if options.period is not None:
            raise InputError(f"The {self.name} method has no calendar. Drop --period, or use --method retail.")
        if options.segments is not None:
            raise InputError(f"The {self.name} method has no segments. Drop --segments, or use --method retail.")

        if options.levels:
            raise InputError(
                f"The {self.name} method learns nothing from levels. Drop --levels, or use --method retail."
            )

    def require_plain_counts(self, options: Options) -> None:
        cure = "or use --method kernel or static"
        if options.missing is not None:
            raise InputError(f"The {self.name} method cannot leave pairs out. Drop --missing, {cure}.")
        if type(options.link_function) is not Exp:
            raise InputError(f"The {self.name} method needs the exp link. Drop --link, {cure}.")

    def rank_required(self, options: Options) -> int:
        """A log with fewer customers or products than this is refused."""
        return max(options.rank)

    @abstractmethod
    def footprint(self, options: Options, n_customers: int, n_products: int) -> Footprint: ...

    @abstractmethod
    def fit(self, options: Options, engine: Engine) -> Solution: ...

    @abstractmethod
    def stored_solver(
        self, options: Options, shared: Shared, n_customers: int, missing: MissingPairs | None
    ) -> Solver[P, Any]:
        """The solver that finds other customers' paths in a finished model."""

    @abstractmethod
    def parameters(self, arrays: Mapping[str, Array]) -> P:
        """Its parameters, from what `Parameters.as_arrays` gave."""

    def start_from(self, loadings: Array, centres: Array, options: Options) -> Parameters:
        """A start at the user's loadings. A product that they leave out has a row of NaN. `centres` are segments'."""
        raise InputError(f"The {self.name} method takes no start_loadings. Use kernel, static or retail.")

    def update(
        self, options: Options, engine: Engine, old: Shared, old_rows: NDArray, changed: NDArray | None
    ) -> Solution:
        """Adjust a model to the engine's log, which is its own history with changes.

        For each product of that log, `old_rows` is its row in `old` or -1, and `changed` its events that came or went.
        Without `changed` only the calendar is new, and the solution has neither rounds nor customers.
        """
        raise NotImplementedError

    def loadings(self, parameters: P) -> Array:
        """Each product's, before rotation."""
        return parameters.loadings

    def intercept(self, parameters: P) -> Array | None:
        """Each product's log rate at zero factors, if `layout` has that column."""
        return None

    def rater(self, shared: Shared) -> Rater:
        """The model's rates, with every term. Making one may take some work, so keep it for all parts of a task."""
        return partial(part_rates, shared)

    def taste_reader(self, options: Options, shared: Shared) -> Callable[[Purchases, Array], tuple[Array, Array]]:
        """From customers' purchases and a time for each: their rotated factors then, and the standard errors."""
        raise NotImplementedError

    def lifts(self, calendar: Calendar) -> NDArray[np.float32]:
        """Products x periods: each share of the shop's sales over the product's usual one, if there is a calendar."""
        raise NotImplementedError


class OneStageMethod(Method[P]):
    """A method whose candidate ranks are each fitted whole, on the engine's own schedule."""

    def footprint(self, options: Options, n_customers: int, n_products: int) -> Footprint:
        solver = self.solver(options, n_customers, n_products)
        return Footprint(solver.grid, solver.bandwidth, solver.entries_per_event, derivatives.width(max(options.rank)))

    def fit(self, options: Options, engine: Engine) -> Solution:
        return engine.compare_ranks(self, options.rank)

    def stored_solver(
        self, options: Options, shared: Shared, n_customers: int, missing: MissingPairs | None
    ) -> Solver[P, Any]:
        return self.solver(options, n_customers, len(shared.products), missing)

    @abstractmethod
    def solver(
        self, options: Options, n_customers: int, n_products: int, missing: MissingPairs | None = None
    ) -> OneStageSolver[P, Any]: ...

    def rank_statistics(self, options: Options) -> Callable[[Any, Purchases, P], Any] | None:
        """If `choose_rank` needs more than likelihoods: a task on the solver, a sample and a candidate's parameters."""
        return None

    @abstractmethod
    def least_gain(self, options: Options, n_customers: int, n_products: int, share: float) -> float:
        """A floor under the rise in L that earns a factor its place, on this share of the customers."""

    @abstractmethod
    def choose_rank(
        self, options: Options, fits: Sequence[RankFit], n_customers: int, n_products: int
    ) -> RankChoice: ...
