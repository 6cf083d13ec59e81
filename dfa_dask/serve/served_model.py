"""One state of a model's folder, with all that requests share. Whatever is slow is made once, when first asked for."""

import threading
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfa_dask.answers import sides
from dfa_dask.answers.shop import answer_tables
from dfa_dask.answers.tables import read_answer
from dfa_dask.answers.totals import BacktestedForecast
from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast import Forecast
from dfa_dask.forecast.horizon import in_prose, in_words
from dfa_dask.forecast.recommender import SAMPLE_EVENTS, Recommender, usual_horizon
from dfa_dask.forecast.scoring.candidates import USUAL_TOP
from dfa_dask.forecast.storage import Forecasters
from dfa_dask.methods import method_named
from dfa_dask.numerics.arrays import Index
from dfa_dask.report import Report, build_report, wording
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
P = ParamSpec("P")


def once(make: Callable[Concatenate["ServedModel", P], T]) -> Callable[Concatenate["ServedModel", P], T]:
    """Keeps a function's result for each served model and set of further arguments. Other threads wait for it."""

    @wraps(make)
    def kept(served: "ServedModel", /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (key := (make, *args, *kwargs.items())) not in served._made:
            with served._locks.setdefault(key, threading.Lock()):
                if key not in served._made:
                    served._made[key] = make(served, *args, **kwargs)
                    release_freed_memory()
        return served._made[key]

    return kept


class ServedModel:
    def __init__(self, model: ModelData, horizon: str | None) -> None:
        """Without a horizon, it has the model's usual one."""
        self.model, self.shared, self._asked = model, model.shared, horizon
        self.of_shop = method_named(model.manifest.method).finds_tastes
        self.heavy = threading.Lock()  # held through a pass over all customers, so that memory has one at a time
        self.open_lists: StoredLists | None = None  # what `lists` has given, for a request that cannot wait for it
        self._forecasters, self._answers = Forecasters(model, read_only=True), dict[str, pd.DataFrame]()
        self._made, self._locks = dict[Hashable, Any](), dict[Hashable, threading.Lock]()

    def warm(self) -> None:
        """Make all that a list needs."""
        if (lists := self.lists()) is not None:
            for number in range(len(self.model.sources)):
                lists.copy_part(number)
        self.recommender.rows("", 10, self.shared.products[np.argsort(-self.shared.counts)[:5]].tolist())
        _ = self.titles

    @once
    def lists(self) -> StoredLists | None:
        """The lists that the night stored. None if it stores none for this horizon."""
        if self._has_analysis_horizon:
            of_strangers = self.scored_list("", USUAL_TOP, [])
            self.open_lists = StoredLists(self.model, self.recommender, self.products, of_strangers)
        return self.open_lists

    def scored_list(self, customer: str, top: int, basket: list[str]) -> list[dict[str, Any]]:
        rows = self.recommender.rows(customer, top, basket)
        places, as_of = self.positions([row["product"] for row in rows]), {"as_of": self.shared.window.times([1])[0]}
        return [self.product(place) | row | as_of for place, row in zip(places, rows, strict=True)]

    @property
    @once
    def horizon(self) -> float:
        return self.shared.window.clock.duration(self._asked) if self._asked else usual_horizon(self.model)

    @property
    def _has_analysis_horizon(self) -> bool:
        written = self.model.manifest.analysis.get("horizon")
        return written is not None and self.shared.window.clock.duration(written) == self.horizon

    @property
    def span(self) -> str:
        return in_prose(self.horizon, self.shared.window.clock)

    @property
    def currency(self) -> str:
        return wording.label(self.model.manifest.rows.get("money", {}).get("currency", ""), 8)

    @property
    @once
    def recommender(self) -> Recommender:
        return Recommender(self.model, self._forecasters.for_horizon(self.horizon, self.model))

    @property
    @once
    def forecast(self) -> Forecast:
        return Forecast(self.model, in_words(self.horizon, self.shared.window.clock), "habit", self._forecasters)

    @property
    @once
    def catalogue(self) -> Catalogue:
        return catalogue_of(self.model)

    @property
    @once
    def products(self) -> dict[str, np.ndarray]:
        """Columns in the model's order: `product`, what it is `shown` as, and any `name`, `category` and details."""
        table = pd.DataFrame({"product": self.shared.products}).join(self.catalogue.labels)
        table = table.join(product_details(self.model)).assign(shown=display_names(table))
        return {str(name): column.to_numpy(object, na_value=None) for name, column in table.items()}

    def product(self, row: int) -> dict[str, Any]:
        return {name: column[row] for name, column in self.products.items()}

    def positions(self, products: ArrayLike) -> Index:
        """The rows of these ids among the model's products, or -1."""
        return self.shared.product_index.get_indexer(pd.Index(np.asarray(products, object), dtype=object))

    @property
    @once
    def titles(self) -> dict[tuple[int, str], str]:
        return taste_titles(self.model)

    @property
    @once
    def sample(self) -> ModelData:
        """All customers of a small model, and otherwise a random few."""
        return model_of(sample_histories(self.model, SAMPLE_EVENTS), self.model)

    @property
    @once
    def facts(self) -> pd.DataFrame:
        """The user's own table of customers, for those whom the model has."""
        table = unpacked(self.model.tables, CUSTOMERS)[0]
        return pd.DataFrame() if table is None or table.empty else sides.aligned(table, self.ids).dropna(how="all")

    @property
    @once
    def ids(self) -> pd.Index:
        stored = self.stored("customers")
        return pd.Index(frames.customers(self.model.histories) if stored is None else stored["customer"], dtype="str")

    def stored(self, name: str) -> pd.DataFrame | None:
        """One of the answers, if the folder has it for this horizon. It is looked for until it is found."""
        if name not in self._answers:
            if not self._has_analysis_horizon or (table := read_answer(self.model, name)) is None:
                return None
            self._answers[name] = table
        return self._answers[name]

    @once
    def table(self, name: str) -> pd.DataFrame | None:
        """One of the answers, which is worked out if the folder lacks it. None if the model has no such thing."""
        if (table := self.stored(name)) is not None:
            return table
        if name == "customers":
            with self.heavy:
                return pd.concat(self.forecast._customer_tables(), ignore_index=True)
        if self.stored("totals") is not None or not self.of_shop:  # the answers are there, and have no such table
            return None
        return answer_tables(self._report._findings).get(name)

    @property
    @once
    def home(self) -> str:
        page = read_published(self.model, REPORT)
        return self._report.html if page is None else page.decode(errors="replace")

    @property
    @once
    def _report(self) -> Report:
        with self.heavy:
            outlook = BacktestedForecast(self.span, self.forecast, None) if self.of_shop else None
            return build_report(self.model, outlook=outlook)
