"""A forecast as users see it: lists and totals under their own ids, computed block by block."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dfa_dask.analysis.views import lazy_map
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.forecast.learning import Learned
from dfa_dask.forecast.ranking import best_columns, checked_top
from dfa_dask.forecast.rules import PaperRule, Rule, tiles_of
from dfa_dask.forecast.similar import one_product
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.progress import stage
from dfa_dask.runtime.spreadsheet import check_ending, write_table

RULES = ("habit", "paper")


@dataclass(frozen=True)
class _Request:
    rule: Rule
    length: float  # the horizon, in t
    new_only: bool

    def expected(self, part: Part, shared: Shared) -> Iterator[tuple[NDArray[np.object_], NDArray[np.float64]]]:
        """Customers and their expected purchases, tile by tile. A pair that is left out has -1."""
        rates = self.rule.rater(shared)
        for tile in tiles_of(part, shared):
            expected = rates(tile).astype(np.float64) * self.length
            if self.new_only:
                expected[tile.history.customer, tile.history.product] = -1
            yield part.customers[tile.rows], expected


class Forecast:
    """Expected purchases in the stretch of time after a model's window. Made by `Model.forecast`.

    With `new_only`, a pair counts only if the customer did not buy the product in the window.
    """

    def __init__(self, model: ModelData, horizon: Any, rule: str, learned: Callable[[], Learned]) -> None:
        if rule not in RULES:
            raise InputError(f"--rule cannot be {rule!r}. Choose one of: {', '.join(RULES)}.")
        self._held, self._rule, self._learned = model, rule, learned
        self._window = model.shared.window
        self._horizon = self._window.clock.duration(horizon)
        if self._horizon > self._window.length:
            warnings.warn(
                "The horizon is longer than the model's whole window. The forecast holds today's rates level, "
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
        """The rule, and for the habit rule what it learned: half-life, habit strength and weights."""
        return {"rule": self._rule} | (copy.deepcopy(self._learned().facts) if self._rule == "habit" else {})

    def top_products(self, top: int = 10, *, new_only: bool = False) -> Any:
        """A lazy Dask frame of each customer's list: `customer`, `product`, `expected`, `position` (from 1)."""
        import dask.dataframe as dd

        top, request = checked_top(top), self._request(new_only)
        frames = lazy_map(self._held.usable(), _top_products, request, top, history=True)
        return dd.from_delayed(frames, meta=_frame([], [], [], []), verify_meta=False)

    def save(self, path: PathLike, *, top: int = 10, new_only: bool = False) -> int:
        """Stream `top_products` into one Parquet or CSV file, locally or on S3. Returns the number of rows."""
        check_ending(path)
        frames = self._map("Forecasting", _top_products, new_only, checked_top(top))
        return write_table(frames, path, empty=_frame([], [], [], []))

    def product_totals(self, *, new_only: bool = False) -> pd.Series:
        """Each product's expected purchases by all the model's customers."""
        totals = sum(self._map("Adding up the forecast", _totals, new_only))
        return pd.Series(totals, pd.Index(self._held.shared.products, dtype="str", name="product"), name="expected")

    def top_customers(self, product: Any, top: int = 10, *, new_only: bool = False) -> pd.DataFrame:
        """The customers expected to buy most of one product, in the columns of `top_products`."""
        column, top = one_product(self._held.shared, product), checked_top(top)
        best = _frame([], [], [], [])
        for of_part in self._map("Ranking customers", _top_customers, new_only, column, top):
            best = _best_rows([best, of_part], top)
        return best

    def _request(self, new_only: bool) -> _Request:
        rule: Rule = PaperRule() if self._rule == "paper" else self._learned().rule
        return _Request(rule, self._horizon / self._window.length, new_only)

    def _map(self, name: str, function: Callable[..., Any], new_only: bool, *args: Any) -> Iterator[Any]:
        model, request = self._held.usable(), self._request(new_only)
        with stage(name) as progress, threadpool_limits(1):
            for done, of_part in enumerate(model.map(function, request, *args, history=True), 1):
                progress.count(done, len(model.sources), "blocks")
                yield of_part


def _frame(customer: Any, product: Any, expected: Any, position: Any) -> pd.DataFrame:
    columns = {"customer": pd.array(customer, "str"), "product": pd.array(product, "str")}
    return pd.DataFrame(columns | {"expected": np.asarray(expected, float), "position": np.asarray(position, np.int64)})


def _top_products(part: Part, shared: Shared, request: _Request, top: int) -> pd.DataFrame:
    frames = []
    for customers, expected in request.expected(part, shared):
        columns = best_columns(expected, top)
        best = np.take_along_axis(expected, columns, axis=1)
        row, place = np.nonzero(best >= 0)
        frames.append(_frame(customers[row], shared.products[columns[row, place]], best[row, place], place + 1))
    return pd.concat(frames, ignore_index=True)


def _totals(part: Part, shared: Shared, request: _Request) -> Any:
    return sum(np.maximum(expected, 0).sum(axis=0) for _, expected in request.expected(part, shared))


def _top_customers(part: Part, shared: Shared, request: _Request, column: int, top: int) -> pd.DataFrame:
    expected = np.concatenate([tile[:, column].copy() for _, tile in request.expected(part, shared)])
    rows = np.flatnonzero(expected >= 0)
    return _best_rows([_frame(part.customers[rows], [shared.products[column]] * len(rows), expected[rows], rows)], top)


def _best_rows(frames: list[pd.DataFrame], top: int) -> pd.DataFrame:
    best = pd.concat(frames).sort_values("expected", ascending=False, kind="stable", ignore_index=True).head(top)
    return best.assign(position=np.arange(1, len(best) + 1))
