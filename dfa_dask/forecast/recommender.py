"""One customer's list, as the batch forecast has it, with reasons."""

import threading
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import ModelData, Part
from dfa_dask.core.purchases import Purchases
from dfa_dask.errors import InputError
from dfa_dask.forecast.horizon import suitable_horizon
from dfa_dask.forecast.reasons import SELLING_NOW, Reasons
from dfa_dask.forecast.scoring.candidates import Scored, Shortlist
from dfa_dask.forecast.scoring.forecasters import HabitBatch, HabitForecaster
from dfa_dask.forecast.scoring.ranking import checked_top
from dfa_dask.forecast.scoring.tables import has_probability
from dfa_dask.ingest import as_ids
from dfa_dask.numerics.arrays import Index
from dfa_dask.store.customer_reader import CustomerReader
from dfa_dask.views.fees import fee_products
from dfa_dask.views.samples import model_of, sample_histories

COLUMNS = ("product", "probability", "expected", "position", "reasons", "personal")
SAMPLE_EVENTS = 1_500_000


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
        self._selling_now = best_sellers[allowed[best_sellers]]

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
        part = self._with_basket(customer, self.reader.read(customer, self.forecaster.borrows_shares), basket)
        if part is None:
            products: Index = self._selling_now[:top]
            columns: list[Any] = [[None] * top, [None] * top, range(1, top + 1), [[SELLING_NOW]] * top, [False] * top]
        else:
            with self.scoring:
                batch = HabitBatch(self.forecaster, part, shared)
                best = Scored.of(batch, self._shortlist(top).keys(batch)).best(top, has_probability(shared))[0]
                products, reasons = best.product, self._reasons.of(batch, best.product)
            columns = [best.probability.tolist(), best.expected.tolist(), range(1, top + 1), reasons, [True] * top]
        return [dict(zip(COLUMNS, row, strict=True)) for row in zip(shared.products[products], *columns, strict=False)]

    def _with_basket(self, customer: str, part: Part | None, basket: list[str]) -> Part | None:
        """It counts as one more visit, at the window's end. Products that the model lacks are passed over."""
        product = self.reader.positions(np.array(basket, object)) if basket else np.empty(0, np.int32)
        if not len(product := np.sort(product[product >= 0])):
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
