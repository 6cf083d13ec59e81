"""Why a product is on a customer's list, from the terms of its own score."""

from functools import cached_property

import numpy as np

from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.scoring.forecasters import HabitBatch, HabitForecaster
from dfa_dask.history.counts import History
from dfa_dask.numerics.arrays import Index
from dfa_dask.views.leaders import taste_weights
from dfa_dask.views.titles import SEPARATOR, taste_titles

SELLING_NOW = "selling well now"
# Each feature is the log of a lift, so it is 0 where it has nothing to say.
_TERMS = {
    "fits their taste": ("taste",),
    "goes with what they buy": ("affinity", "recent_affinity"),
    "they buy others of its category": ("group_tried", "group_lift", "recent_group_lift"),
    "in season": ("season", "year_ago"),
    "selling more lately": ("slow_trend", "trend"),
}
_LEAST_LIFT, _LEAST_TERM = np.log(1.25), 0.1  # of a feature; and of what it adds to the log odds
_MOST = 3


class Reasons:
    def __init__(self, model: ModelData, forecaster: HabitForecaster) -> None:
        self._model, self._forecaster = model, forecaster
        self._weights = {True: forecaster.repeat.weights, False: forecaster.new.weights}
        self._step = forecaster.timeline.step * model.shared.window.days

    def of(self, batch: HabitBatch, products: Index) -> list[list[str]]:
        """For a batch of one customer. Their own history with a product comes first, and then the largest terms."""
        told: list[list[str]] = [[] for _ in products]
        for bought, rows, places, features in batch.features_of(products):
            names = {words: [name for name in family if name in features] for words, family in _TERMS.items()}
            terms = {
                words: sum(self._weights[bought].get(name, 0) * features[name] for name in family)
                * (features[family[0]] >= _LEAST_LIFT)
                for words, family in names.items()
                if family
            }
            for at, row in enumerate(rows):
                largest = sorted(
                    (words for words in terms if terms[words][at] >= _LEAST_TERM), key=lambda w: -terms[w][at]
                )
                own = [self._rhythm(batch.history, places[at])] if bought else []
                said = [*own, *(self._named(words, batch.history, products[row]) for words in largest)]
                told[row] = said[:_MOST] or [SELLING_NOW]
        return told

    def _rhythm(self, history: History, pair: int) -> str:
        ages = history.age[history.first[pair] : history.last[pair] + 1]
        count, since = len(ages), ages[-1]
        if count < 3:
            return f"bought {'once' if count == 1 else 'twice, last'} {self._span(since, ' ago')}"
        gap, ahead = float(np.median(-np.diff(ages))), self._forecaster.stretch * self._forecaster.length
        usually = f"usually every {self._span(max(gap, 1))}".replace("every 1 ", "every ")
        if since > 3 * gap + ahead:
            return f"bought {count} times, last {self._span(since, ' ago')}"
        return f"due again, {usually}" if since >= max(gap - ahead, gap / 2) else f"bought {count} times, {usually}"

    def _span(self, steps: float, suffix: str = "") -> str:
        days = steps * self._step
        if suffix and not steps:
            return "as the log ends"
        if not self._model.shared.window.clock.dated:
            return f"{days:.3g} units of time{suffix}"
        count, unit = (round(days), "day") if self._step > 0.9 else (max(round(24 * days), 1), "hour")
        return f"{count} {unit}{'s' * (count != 1)}{suffix}"

    def _named(self, words: str, history: History, product: int) -> str:
        """A taste is named by the factor on which the product and the customer's products agree most."""
        if "taste" not in words:
            return words
        agreement = self._loadings[history.product].mean(axis=0) * self._loadings[product]
        factor = int(agreement.argmax())
        title = self._titles.get((factor + 1, "high" if self._loadings[product, factor] > 0 else "low"))
        return f"{words} for “{title.split(SEPARATOR)[0]}”" if title and agreement[factor] > 0 else words

    @cached_property
    def _loadings(self) -> np.ndarray:
        return taste_weights(self._model.shared)[0]

    @cached_property
    def _titles(self) -> dict[tuple[int, str], str]:
        return taste_titles(self._model)
