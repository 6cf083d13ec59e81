"""A forecast as users see it: lists and totals under their own ids, computed block by block."""

import copy
import operator
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import answered
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.forecast.learners.customers import MEASURES
from dfa_dask.forecast.questions.answering import answer
from dfa_dask.forecast.questions.prediction import Prediction
from dfa_dask.forecast.questions.question import Question, Scope, Threshold
from dfa_dask.forecast.scoring import customer_tables, tables
from dfa_dask.forecast.scoring.customers import OutlookForecaster
from dfa_dask.forecast.scoring.forecasters import Forecaster, HabitForecaster, PaperForecaster
from dfa_dask.forecast.scoring.ranking import checked_top
from dfa_dask.forecast.scoring.restrictions import Restrictions
from dfa_dask.forecast.similar import one_product
from dfa_dask.forecast.storage import Forecasters
from dfa_dask.forecast.till.counting import PRODUCT, STORE, TillCounter
from dfa_dask.forecast.till.outlook import TillOutlook
from dfa_dask.ingest import as_ids
from dfa_dask.numerics.arrays import Index
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.progress import stage
from dfa_dask.runtime.spreadsheet import check_ending, write_table
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.categories import NO_CATEGORY, without_categories
from dfa_dask.views.deals import Deals
from dfa_dask.views.fees import fee_products
from dfa_dask.views.frames import lazy_map, positions

RULES = ("habit", "paper")
_SURVEYED_PAIRS, _FEWEST_DRAWS = 10_000_000, 128  # for totals: in all, and for each customer


class Forecast:
    """Purchases and visits in the stretch of time after a model's window. Made by `Model.forecast`.

    With `new_only`, a pair counts only if the customer did not buy the product in the window. In a forecast of a
    `level`, categories stand for the products throughout, in a column named `category`.
    """

    def __init__(self, model: ModelData, horizon: Any, rule: str, forecasters: Forecasters) -> None:
        if rule not in RULES:
            raise InputError(f"--rule cannot be {rule!r}. Choose one of: {', '.join(RULES)}.")
        if rule == "paper" and model.shared.members is not None:
            raise InputError("The paper's rule does not forecast categories. Drop --rule.")
        self._held, self._rule, self._forecasters = model, rule, forecasters
        self._window = model.shared.window
        self._horizon = self._window.clock.duration(horizon)
        if self._horizon > self._window.length:
            warnings.warn(
                "The horizon is longer than the model's whole window. The forecast carries today's pace on, "
                "so it says little that far ahead.",
                DataWarning,
                stacklevel=3,
            )

    def __repr__(self) -> str:
        return f"<Forecast: {self._rule} rule, {self.span}>"

    @property
    def span(self) -> str:
        """The time that is forecast, in words."""
        clock, start = self._window.clock, self._window.end
        return f"from {clock.label(start)} to {clock.label(start + self._horizon)}"

    @property
    def info(self) -> dict[str, Any]:
        """The rule, and for the habit rule what it learned and from how much."""
        forecaster = self._chosen()
        return {"rule": self._rule} | (
            forecaster.facts(self._window) if isinstance(forecaster, HabitForecaster) else {}
        )

    def top_products(
        self, top: int = 10, *, new_only: bool = False, only: Any = None, exclude: Any = None, fees: bool = False
    ) -> Any:
        """A lazy Dask frame of each customer's list: `customer`, `product`, `expected`, `position` (from 1).

        A retail model's lists also have `probability`, and are ordered by it.

        Args:
            top: The length of a list.
            new_only: List only what the customer has not bought.
            only: List only these: product ids, or a file or frame of products or of customer and product pairs.
            exclude: Never list these, given in the same way.
            fees: Whether to list postage, fees, bags and fuel. They are bought, but are nothing to recommend.
        """
        request = self._list_request(top, new_only, only, exclude, fees)
        return self._lazy(tables.top_products, tables.list_frame(self._held.shared), *request)

    def save(
        self,
        path: PathLike,
        *,
        top: int = 10,
        new_only: bool = False,
        only: Any = None,
        exclude: Any = None,
        fees: bool = False,
    ) -> int:
        """Stream `top_products` into one Parquet or CSV file, locally or on S3. Returns the number of rows."""
        check_ending(path)
        frames = self._map("Forecasting", tables.top_products, *self._list_request(top, new_only, only, exclude, fees))
        return write_table(frames, path, empty=tables.list_frame(self._held.shared))

    def product_totals(self, *, new_only: bool = False) -> pd.Series:
        """Each product's expected purchases by all the model's customers."""
        shared = self._held.shared
        draws = max(_SURVEYED_PAIRS // self._held.manifest.n_customers, _FEWEST_DRAWS)
        totals = sum(self._map("Adding up the forecast", tables.product_totals, new_only, draws))
        return pd.Series(totals, pd.Index(shared.products, dtype="str", name=shared.item), name="expected").drop(
            NO_CATEGORY, errors="ignore"
        )

    def top_customers(self, product: Any, top: int = 10, *, new_only: bool = False) -> pd.DataFrame:
        """The best customers for one product, in the columns and by the order of `top_products`."""
        shared = self._held.shared
        column, by = one_product(shared, product), "probability" if tables.has_probability(shared) else "expected"
        best = self._audience(np.array([column]), top, new_only, by)
        listed = pd.array(shared.products[[column] * len(best)], "str")
        return best.assign(**{shared.item: listed})[tables.list_frame(shared).columns]

    def audience(
        self, products: Any = None, top: int = 1000, *, new_only: bool = False, category: Any = None, like: Any = None
    ) -> pd.DataFrame:
        """The customers who are most likely to buy: `customer`, `probability`, `expected` and `position`.

        Args:
            products: The ids of products, to buy any of.
            top: How many customers to list.
            new_only: List only those who have bought none of the products, categories or products alike.
            category: Instead of products: the names of categories at one level, to buy anything in.
            like: Instead of products: for a launch, the ids of products that the new one resembles.
        """
        if sum(given is not None for given in (products, category, like)) != 1:
            raise InputError("An audience needs products, or --category, or --like. Give one of the three.")
        if category is not None and (self._rule == "paper" or self._held.shared.members is not None):
            raise InputError("--category needs a forecast of products by the habit rule. Drop --rule and --level.")
        if category is not None:
            return self._audience_of_any(Scope.of(self._held, category), top, new_only)
        if like is not None and self._rule == "paper":
            raise InputError("The paper's rule does not forecast launches. Drop --rule.")
        shared = self._held.shared
        columns = np.unique(positions(shared.products, as_ids(products if like is None else like), shared.item))
        if not len(columns):
            raise InputError("An audience needs a product. Name at least one.")
        if like is None and len(columns) > 1 and self._rule != "paper":
            listed = np.arange(len(shared.products)) if shared.members is None else shared.members[1]
            whole = self if shared.members is None else self._of(without_categories(self._held))
            ids = whole._held.shared.products[np.isin(listed, columns)]
            return whole._audience_of_any(Scope.of(whole._held, product=ids), top, new_only)
        return self._audience(
            columns, top, new_only, "probability", tables.audience if like is None else tables.launch_audience
        )

    def _audience_of_any(self, scope: Scope, top: int, new_only: bool) -> pd.DataFrame:
        """A question of its own, as the chances of products that are bought together do not combine."""
        question = Question("purchases", scope, Threshold.of(1, None), new_only)
        return self._answer(question, checked_top(top)).table[["customer", "probability", "expected", "position"]]

    def _of(self, model: ModelData) -> "Forecast":
        other = copy.copy(self)
        other._held = model
        for cached in ("_digest", "_deals"):
            vars(other).pop(cached, None)
        return other

    def customers(self) -> Any:
        """A lazy Dask frame of `customer`, `p_visit`, `expected_visits`, `expected_purchases` and `factor_1` ...

        The factors are those at the end of the window. A retail model's also has the `segment` that they lie in.
        Then come the columns of money, if the model has it, `lapse_state`, `as_of`, and facts of the past.
        """
        return self._lazy(customer_tables.customers, self._no_customers(), self._deals)

    def save_customers(self, path: PathLike) -> int:
        """Stream `customers` into one Parquet or CSV file, locally or on S3. Returns the number of rows."""
        check_ending(path)
        empty = self._no_customers()
        return write_table(self._customer_tables(), path, empty=empty)

    def _customer_tables(self) -> Iterator[pd.DataFrame]:
        return self._map("Forecasting visits", customer_tables.customers, self._deals)

    @cached_property
    def _digest(self) -> customer_tables.Digest:
        self._no_customers()
        return reduce(
            operator.add, self._map("Forecasting visits", customer_tables.digest, forecaster=self._of_customers())
        )

    @cached_property
    def _deals(self) -> Deals | None:
        """Prices are products', also in a forecast of categories, where they are left out."""
        shared = self._held.shared
        return None if shared.spend is None or shared.members is not None else Deals.of(self._held.usable())

    def _no_customers(self) -> pd.DataFrame:
        if self._rule == "paper":
            raise InputError("The paper's rule does not forecast visits. Drop --rule.")
        return customer_tables.no_customers(self._held.shared)

    def totals(self) -> pd.DataFrame:
        """What the model's customers will bring in all: `expected`, and an 80% interval from `low` to `high`.

        Its rows are `visits`, `purchases`, and `spend` if the model has money.
        """
        return totals_of(self._digest.sums, self._of_customers())

    def spend_by(self, column: str) -> pd.Series:
        """Expected spend by "segment", by "lapse_state", or by the categories at a level of the catalogue."""
        if self._held.shared.spend is None:
            raise InputError("The model has no money. Fit the retail method to a log with --amount or --price.")
        if column in (sums := self._digest.sums).index.names:
            return sums.groupby(column)["expected_spend"].sum()
        if self._held.shared.members is not None:
            raise InputError("Spend by category needs a forecast of products. Drop --level.")
        group, names = pd.factorize(catalogue_of(self._held).level(column).fillna(NO_CATEGORY), sort=True)
        spend = np.bincount(group, self._till().spend_by_product()[0])
        return pd.Series(spend, names.rename("category"), name="expected_spend")

    def _till(self, by: str | None = None) -> TillOutlook:
        """With the sales counted for this `grouping`."""
        model, forecaster, digest = self._held.usable(), self._of_customers(), self._digest
        with stage("Forecasting the till") as progress, threadpool_limits(1):
            sales = answered(model, TillCounter, forecaster.timeline, by, progress=progress)
            return TillOutlook(model, sales, forecaster, digest, self._horizon)

    def _answer(self, question: Question, top: int | None = None) -> Prediction:
        question.check(self._held)
        scope, forecaster = question.scope, self._of_customers()
        till = self._till(STORE if scope.stores else None if scope.products is None else PRODUCT)
        steps = self._horizon / self._window.length / forecaster.timeline.step
        return answer(self._held.usable(), question, till, forecaster.timeline, steps, top)

    def _of_customers(self) -> OutlookForecaster:
        return self._forecasters.of_customers(self._horizon, self._held)

    def _list_request(
        self, top: int, new_only: bool, only: Any, exclude: Any, fees: bool
    ) -> tuple[Restrictions, int, int]:
        top = checked_top(top)
        restrictions = Restrictions.read(self._held.shared.products, only, exclude, new_only)
        restrictions.products[self._held.shared.products == NO_CATEGORY] = False
        if not fees:
            restrictions.products[fee_products(self._held)] = False
        return restrictions, top, self._held.manifest.n_customers

    def _audience(
        self, products: Index, top: int, new_only: bool, by: str, rank: Any = tables.audience
    ) -> pd.DataFrame:
        top, best = checked_top(top), list[pd.DataFrame]()
        for of_part in self._map("Ranking customers", rank, products, new_only, top, by):
            best = [tables.best_rows([*best, of_part], top, by)]
        return best[0]

    def _chosen(self) -> Forecaster:
        return (
            PaperForecaster(self._horizon / self._window.length)
            if self._rule == "paper"
            else self._forecasters.for_horizon(self._horizon, self._held)
        )

    def _lazy(self, function: Callable[..., pd.DataFrame], empty: pd.DataFrame, *args: Any) -> Any:
        import dask.dataframe as dd

        frames = lazy_map(self._held.usable(), function, self._chosen(), *args, history=True)
        return dd.from_delayed(frames, meta=empty, verify_meta=False)

    def _map(self, name: str, function: Callable[..., Any], *args: Any, forecaster: Any = None) -> Iterator[Any]:
        model, forecaster = self._held.usable(), forecaster or self._chosen()
        with stage(name) as progress, threadpool_limits(1):
            for done, of_part in enumerate(model.map(function, forecaster, *args, history=True), 1):
                progress.count(done, len(model.sources), "blocks")
                yield of_part


def totals_of(sums: pd.DataFrame, forecaster: OutlookForecaster) -> pd.DataFrame:
    """From the `sums` of all customers' digest."""
    expected = pd.Series({name: sums.sum().get(f"expected_{name}") for name in MEASURES}, dtype=float)
    factor = np.exp(forecaster.customers.margins)
    table = pd.DataFrame({"expected": expected, "low": expected / factor, "high": expected * factor})
    return table.dropna().rename_axis("measure")
