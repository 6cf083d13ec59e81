"""The retail method: its defaults, what it refuses, and what its models hold."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Layout, Shared
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters
from dfa_dask.errors import InputError
from dfa_dask.methods.engine_interface import Engine, Solution
from dfa_dask.methods.interface import Array, Footprint, Method, Rater
from dfa_dask.methods.retail.records import (
    PRODUCT_SUMS,
    EarlierTastes,
    NestedParameters,
    RetailParameters,
    TasteParameters,
    stored_parameters,
)

if TYPE_CHECKING:
    from dfa_dask.methods.retail.solver import RetailSolver

_DEFAULTS: Mapping[str, Any] = {
    "rank": (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32),  # steps of a quarter or so; few of them are fitted
    "top_products": 0,
    "min_events": 1,
    "tolerance": 2e-4,  # a tenth of the error of a held-out score
}


class RetailMethod(Method[TasteParameters]):
    name = "retail"
    defaults = _DEFAULTS
    lowest_rank = 0
    layout = Layout(
        intercept=True, activity=True, errors=True, calendar=True, habits=True, segments=True, absolute_times=True
    )
    paths_caveat = "It counts a customer's volume and tastes, and leaves out the product's own calendar."
    uses_catalogue = True
    keeps_ledger = True
    can_update = True
    keeps_factors = True
    lists_by_probability = True
    finds_tastes = True

    def check(self, options: Options) -> None:
        self.require_plain_counts(options)
        if options.penalty != "calibrated":
            raise InputError("The retail method chooses its rank on held-out baskets. Drop --penalty, or give --rank.")

    def rank_required(self, options: Options) -> int:
        return min(options.rank)

    def footprint(self, options: Options, n_customers: int, n_products: int) -> Footprint:
        # Some five pairs of 16 bytes for an event. The sums are float32, at half the size that is counted.
        return Footprint(_grid(options), None, 13.0, (max(options.rank) + len(PRODUCT_SUMS)) // 2, fits_paths=False)

    def fit(self, options: Options, engine: Engine) -> Solution:
        from dfa_dask.methods.retail.schedule import fit_retail

        return fit_retail(options, engine, _grid(options))

    def start_from(self, loadings: Array, centres: Array, options: Options) -> Parameters:
        if max(options.rank) < loadings.shape[1]:
            raise InputError(f"The start has {loadings.shape[1]} factors, and all are kept. Raise --rank, or drop it.")
        if np.isnan(loadings).any(axis=1).mean() > 0.99:
            raise InputError(
                "The start has hardly any of this log's products. Check --product, or fit without a start."
            )
        return EarlierTastes(np.nan_to_num(loadings), centres)

    def update(
        self, options: Options, engine: Engine, old: Shared, old_rows: NDArray, changed: NDArray | None
    ) -> Solution:
        from dfa_dask.methods.retail.update import update_retail

        return update_retail(options, engine, old, old_rows, changed)

    def stored_solver(
        self, options: Options, shared: Shared, n_customers: int, missing: MissingPairs | None
    ) -> "RetailSolver":
        from dfa_dask.methods.retail.calendar.shares import calendar_of_groups
        from dfa_dask.methods.retail.shop import Shop
        from dfa_dask.methods.retail.solver import RetailSolver

        calendar, parameters = shared.require_calendar(), stored_parameters(shared.fitted_arrays)
        shop = Shop(shared.window, calendar, options.seed)
        if isinstance(parameters, NestedParameters):
            of_groups = calendar_of_groups(calendar, parameters.groups, parameters.smoothness_of_groups)
            shop = Shop(shared.window, of_groups, options.seed)
        return RetailSolver(shop, shared.grid, group=shared.groups)

    def parameters(self, arrays: Mapping[str, Array]) -> TasteParameters:
        return stored_parameters(arrays) if "habit" in arrays else TasteParameters.from_arrays(arrays)

    def loadings(self, parameters: TasteParameters) -> Array:
        return parameters.loadings[parameters.groups if isinstance(parameters, NestedParameters) else slice(None)]

    def intercept(self, parameters: TasteParameters) -> Array:
        assert isinstance(parameters, RetailParameters)
        own = parameters.mean_intercept + parameters.log_popularity
        return own[parameters.groups] + parameters.within_log_share if isinstance(parameters, NestedParameters) else own

    def rater(self, shared: Shared) -> Rater:
        from dfa_dask.methods.retail.groups.rates import NestedRates
        from dfa_dask.methods.retail.rates import RetailRates

        fitted = stored_parameters(shared.fitted_arrays)
        return NestedRates(shared, fitted) if isinstance(fitted, NestedParameters) else RetailRates(shared, fitted)

    def taste_reader(self, options: Options, shared: Shared) -> Callable[[Purchases, Array], tuple[Array, Array]]:
        solver, rotation = self.stored_solver(options, shared, 0, None), shared.arrays["rotation"]
        prepared = solver.prepare(self.parameters(shared.fitted_arrays))

        def read(purchases: Purchases, t: Array) -> tuple[Array, Array]:
            factors, errors = solver.tastes_at(
                t[:, None], purchases, solver.encode(purchases), prepared, None, rotation
            )
            return factors[:, 0] @ rotation, errors[:, 0]

        return read

    def lifts(self, calendar: Calendar) -> NDArray[np.float32]:
        from dfa_dask.history.counts import popularity
        from dfa_dask.methods.retail.calendar.shares import shares

        table = shares(calendar)
        table /= popularity(calendar.sales.by_product).astype(np.float32)[:, None]
        return table


def _grid(options: Options) -> Array:
    return np.linspace(0, 1, options.grid)
