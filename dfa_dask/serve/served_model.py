"""One state of a model's folder, with all that requests share. Whatever is slow is made once, when first asked for."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dfa_dask.answers import sides
from dfa_dask.answers.shop import answer_tables
from dfa_dask.answers.tables import read_answer
from dfa_dask.answers.totals import BacktestedForecast
from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast import Forecast
from dfa_dask.forecast.horizon import in_prose, in_words
from dfa_dask.forecast.recommender import SAMPLE_EVENTS, Recommender, usual_horizon
from dfa_dask.forecast.scoring.candidates import USUAL_TOP
from dfa_dask.forecast.storage import Forecasters
from dfa_dask.methods import method_named
from dfa_dask.report import Report, build_report
from dfa_dask.runtime.allocator import release_freed_memory
from dfa_dask.serve.stored_lists import StoredLists
from dfa_dask.store.folder import REPORT
from dfa_dask.store.label_tables import CUSTOMERS, unpacked
from dfa_dask.store.side_tables import catalogue_of, product_details
from dfa_dask.store.switching import read_published
from dfa_dask.views import frames
from dfa_dask.views.samples import model_of, sample_histories
from dfa_dask.views.titles import display_names, taste_titles

T = TypeVar("T")


class ServedModel:
    def __init__(self, model: ModelData, horizon: Any) -> None:
        """Without a horizon, it has the model's usual one."""
        self.model, self.shared, self._asked = model, model.shared, horizon
        self.of_shop = method_named(model.manifest.method).finds_tastes
        self._forecasters, self._made = Forecasters(model, read_only=True), dict[str, Any]()
        self._locks: dict[str, threading.Lock] = {}
        self.heavy = threading.Lock()  # held through a pass over all customers, so that memory has one at a time

    def once(self, name: str, make: Callable[[], T]) -> T:
        if name not in self._made:
            with self._locks.setdefault(name, threading.Lock()):
                if name not in self._made:
                    self._made[name] = make()
                    release_freed_memory()
        return self._made[name]

    def warm(self) -> None:
        """Make all that a list needs."""
        if (lists := self.lists()) is not None:
            for number in range(len(self.model.sources)):
                lists.copy_part(number)
        self.recommender.rows("", 10, self.shared.products[np.argsort(-self.shared.counts)[:5]].tolist())
        _ = self.titles

    def lists(self, wait: bool = True) -> StoredLists | None:
        """None if the night stores none for this horizon, or without `wait`, if they are still to be opened."""

        def opened() -> StoredLists | None:
            if not self._has_analysis_horizon:
                return None
            return StoredLists(self.model, self.recommender, self.products, self.scored_list("", USUAL_TOP, []))

        return self.once("lists", opened) if wait else self._made.get("lists")

    def scored_list(self, customer: str, top: int, basket: list[str]) -> list[dict[str, Any]]:
        rows = self.recommender.rows(customer, top, basket)
        places = self.recommender.reader.positions(np.array([row["product"] for row in rows], object))
        as_of = {"as_of": self.shared.window.times([1])[0]}
        return [self.product(place) | row | as_of for place, row in zip(places, rows, strict=True)]

    @property
    def horizon(self) -> float:
        clock = self.shared.window.clock
        return self.once("horizon", lambda: clock.duration(self._asked) if self._asked else usual_horizon(self.model))

    @property
    def _has_analysis_horizon(self) -> bool:
        written = self.model.manifest.analysis.get("horizon")
        return written is not None and self.shared.window.clock.duration(written) == self.horizon

    @property
    def span(self) -> str:
        return in_prose(self.horizon, self.shared.window.clock)

    @property
    def recommender(self) -> Recommender:
        return self.once(
            "recommender", lambda: Recommender(self.model, self._forecasters.for_horizon(self.horizon, self.model))
        )

    @property
    def forecast(self) -> Forecast:
        horizon = in_words(self.horizon, self.shared.window.clock)
        return self.once("forecast", lambda: Forecast(self.model, horizon, "habit", self._forecasters))

    @property
    def catalogue(self) -> Any:
        return self.once("catalogue", lambda: catalogue_of(self.model))

    @property
    def products(self) -> dict[str, np.ndarray]:
        """Columns in the model's order: `product`, what it is `shown` as, and any `name`, `category` and details."""

        def columns() -> dict[str, np.ndarray]:
            table = pd.DataFrame({"product": self.shared.products}).join(self.catalogue.labels)
            table = table.join(product_details(self.model)).assign(shown=display_names(table))
            return {str(name): column.to_numpy(object, na_value=None) for name, column in table.items()}

        return self.once("labels", columns)

    def product(self, row: int) -> dict[str, Any]:
        return {name: column[row] for name, column in self.products.items()}

    @property
    def titles(self) -> dict[tuple[int, str], str]:
        return self.once("titles", lambda: taste_titles(self.model))

    @property
    def sample(self) -> ModelData:
        """All customers of a small model, and otherwise a random few."""
        return self.once("sample", lambda: model_of(sample_histories(self.model, SAMPLE_EVENTS), self.model))

    @property
    def facts(self) -> pd.DataFrame:
        """The user's own table of customers, for those whom the model has."""

        def aligned() -> pd.DataFrame:
            table = unpacked(self.model.tables, CUSTOMERS)[0]
            return pd.DataFrame() if table is None or table.empty else sides.aligned(table, self.ids).dropna(how="all")

        return self.once("facts", aligned)

    @property
    def ids(self) -> pd.Index:
        def read() -> pd.Index:
            stored = self.stored("customers")
            return pd.Index(
                frames.customers(self.model.histories) if stored is None else stored["customer"], dtype="str"
            )

        return self.once("ids", read)

    def stored(self, name: str) -> pd.DataFrame | None:
        """One of the answers, if the folder has it for this horizon. It is looked for until it is found."""
        if f"stored {name}" not in self._made:
            if not self._has_analysis_horizon or (table := read_answer(self.model, name)) is None:
                return None
            self._made[f"stored {name}"] = table
        return self._made[f"stored {name}"]

    def table(self, name: str) -> pd.DataFrame | None:
        """One of the answers, which is worked out if the folder lacks it. None if the model has no such thing."""

        def made() -> pd.DataFrame | None:
            if (table := self.stored(name)) is not None:
                return table
            if name == "customers":
                with self.heavy:
                    return pd.concat(self.forecast._customer_tables(), ignore_index=True)
            if self.stored("totals") is not None or not self.of_shop:  # the answers are there, and have no such table
                return None
            return answer_tables(self._report._findings).get(name)

        return self.once(f"table {name}", made)

    @property
    def home(self) -> str:
        def read() -> str:
            page = read_published(self.model, REPORT)
            return self._report.html if page is None else page.decode(errors="replace")

        return self.once("home", read)

    @property
    def _report(self) -> Report:
        def build() -> Report:
            with self.heavy:
                return build_report(
                    self.model, outlook=BacktestedForecast(self.span, self.forecast, None) if self.of_shop else None
                )

        return self.once("report", build)
