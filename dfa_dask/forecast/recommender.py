"""One customer's list, as the batch forecast has it, with reasons."""

import threading
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part
from dfa_dask.core.purchases import Purchases
from dfa_dask.errors import InputError
from dfa_dask.forecast.complements import Baskets, anchors, kinds_of, lifts
from dfa_dask.forecast.horizon import suitable_horizon
from dfa_dask.forecast.reasons import SELLING_NOW, Reasons
from dfa_dask.forecast.scoring.candidates import Scored, Shortlist
from dfa_dask.forecast.scoring.forecasters import HabitBatch, HabitForecaster
from dfa_dask.forecast.scoring.ranking import best_columns, checked_top
from dfa_dask.forecast.scoring.tables import has_probability
from dfa_dask.ingest import as_ids
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.store.customer_reader import CustomerReader
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.fees import fee_products
from dfa_dask.views.samples import model_of, sample_histories
from dfa_dask.views.titles import display_names

COLUMNS = ("product", "probability", "expected", "position", "reasons", "personal")
SAMPLE_EVENTS = 1_500_000
_COMPLEMENTS = 30  # of each product in a basket, that are scored beside the customer's likeliest
_TOLD_LIFT = 2.0  # from which a basket's product is given as a reason


def usual_horizon(model: ModelData) -> float:
    """The one that `analyze` set, or else one that suits a sample of the customers."""
    if (horizon := model.manifest.analysis.get("horizon")) is not None:
        return model.shared.window.clock.duration(horizon)
    return suitable_horizon(model_of(sample_histories(model, SAMPLE_EVENTS), model))


class Recommender:
    """Holds all that customers share, so that a list costs only one customer's work. Safe for several threads."""

    def __init__(self, model: ModelData, forecaster: HabitForecaster) -> None:
        self.model, self.forecaster, self.reader = model, forecaster, CustomerReader(model)
        self._reasons, allowed = Reasons(model, forecaster), ~fee_products(model)
        self._shortlist = lru_cache(16)(partial(Shortlist, forecaster, allowed, n_customers=model.manifest.n_customers))
        # Scoring is many small steps. Threads that took turns at each would spend longer switching than working.
        self.scoring = threading.Lock()
        best_sellers = forecaster.of_products.market.best_sellers
        self._selling_now, self._allowed = best_sellers[allowed[best_sellers]], allowed
        self._complements = lru_cache(128)(self._complements_of)

    @cached_property
    def baskets(self) -> Baskets:
        """Those of all customers of a small model, and otherwise of a random few."""
        return Baskets(sample_histories(self.model, SAMPLE_EVENTS), len(self.model.shared.products))

    @cached_property
    def _kinds(self) -> NDArray[np.int32] | None:
        return kinds_of(catalogue_of(self.model))

    @cached_property
    def _names(self) -> pd.Series:
        return display_names(
            pd.DataFrame({"product": self.model.shared.products}).join(catalogue_of(self.model).labels)
        )

    def frame(self, customer: Any, top: int, basket: Any) -> pd.DataFrame:
        if len(ids := as_ids(customer)) != 1 or ids[0] is None:
            raise InputError("Name one customer. For many, use the forecast's top_products.")
        if isinstance(basket, pd.DataFrame):
            if "product" not in basket:
                raise InputError("A basket is a list of product ids, or a frame with the column 'product'.")
            basket = basket["product"]
        rows = self.rows(ids[0], top, [] if basket is None else as_ids(basket).tolist())
        return pd.DataFrame(rows, columns=COLUMNS).astype({"product": "str", "probability": float, "expected": float})

    def rows(self, customer: str, top: int, basket: list[str]) -> list[dict[str, Any]]:
        """Someone of whom nothing is known gets what is selling now, without figures and not marked `personal`."""
        top, shared = checked_top(top), self.model.shared
        held = np.sort(self.reader.positions(np.array(basket, object))) if basket else np.empty(0, np.int32)
        held = held[held >= 0]  # products that the model lacks are passed over
        part = self._with_basket(customer, self.reader.read(customer, self.forecaster.borrows_shares), held)
        if part is None:
            products: Index = self._selling_now[:top]
            columns: list[Any] = [[None] * top, [None] * top, range(1, top + 1), [[SELLING_NOW]] * top, [False] * top]
        else:
            with self.scoring:
                batch = HabitBatch(self.forecaster, part, shared)
                keys = self._shortlist(top).keys(batch)
                if len(goods := np.unique(held[self._allowed[held]])):
                    best, reasons = self._going_with(goods, batch, keys, top)
                else:
                    best = Scored.of(batch, keys).best(top, has_probability(shared))[0]
                    reasons = self._reasons.of(batch, best.product)
            products = best.product
            columns = [best.probability.tolist(), best.expected.tolist(), range(1, top + 1), reasons, [True] * top]
        return [dict(zip(COLUMNS, row, strict=True)) for row in zip(shared.products[products], *columns, strict=False)]

    def _going_with(self, basket: Index, batch: HabitBatch, keys: Index, top: int) -> tuple[Scored, list[list[str]]]:
        """The list and its reasons, in order of expected purchases times the lift that the basket's products give."""
        of_basket = [*map(self._complements, basket.tolist())]
        scored = Scored.of(batch, np.union1d(keys, np.concatenate([added for _, added in of_basket])))
        lift = np.array([each[scored.product] for each, _ in of_basket])
        order = np.argsort(-scored.expected * (1 + (lift - 1).clip(0).sum(axis=0)), kind="stable")[:top]
        reasons = self._reasons.of(batch, scored.product[order])
        for said, column in zip(reasons, lift.T[order], strict=True):
            if column.max() >= _TOLD_LIFT:
                said[:] = [f"often bought with “{self._names[basket[column.argmax()]]}”", *said[:2]]
        return scored.take(order), reasons

    def _complements_of(self, product: int) -> tuple[Array, Index]:
        """Every product's lift, and those that it adds to most baskets."""
        meetings = [*map(self.baskets.meetings, anchors(product, self._kinds))]
        lift = lifts(meetings, self._kinds)
        best = best_columns(meetings[0].added(lift)[None], _COMPLEMENTS)[0]
        return lift.astype(np.float32), best[self._allowed[best]]

    def _with_basket(self, customer: str, part: Part | None, product: NDArray[np.int32]) -> Part | None:
        """It counts as one more visit, at the window's end."""
        if not len(product):
            return part
        ids, shared = np.array([customer], object), self.model.shared
        if part is None:
            part = Part(ids, np.zeros((1, len(shared.grid), shared.loadings.shape[1]), np.float32))
        before = part.purchases or Purchases.none(ids)
        number = np.full(len(product), before.basket.max(initial=-1) + 1, np.int32)
        both = Purchases.join(
            [before, Purchases(ids, np.array([0, len(product)]), product, np.ones(len(product)), number)]
        )
        return replace(part, purchases=replace(both, customers=ids, starts=both.starts[::2]))
