"""Why a product is on a customer's list, from the terms of its own score: first as numbers, and then in words."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.features.customers import Features
from dfa_dask.forecast.scoring.forecasters import HabitBatch, HabitForecaster
from dfa_dask.history.counts import History
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.views.leaders import taste_weights
from dfa_dask.views.titles import SEPARATOR, stable_titles

SELLING_NOW = "selling well now"
# Each feature is the log of a lift, so it is 0 where it has nothing to say. Stored lists hold their numbers, from 1.
_TERMS = {
    "fits their taste": ("taste",),
    "goes with what they buy": ("affinity", "recent_affinity"),
    "they buy others of its category": ("group_tried", "group_lift", "recent_group_lift"),
    "in season": ("season", "year_ago"),
    "selling more lately": ("slow_trend", "trend"),
}
_LEAST_LIFT, _LEAST_TERM = np.log(1.25), 0.1  # of a feature; and of what it adds to the log odds
_LARGEST_TERMS = ("term_1", "term_2", "term_3")
EVIDENCE = np.dtype(
    [
        ("occasions", np.int32),  # on which the customer has bought the product
        ("since", np.int32),  # the steps since the last of them
        ("gap", np.float32),  # the median steps between them
        ("taste", np.int16),  # the factor, from 1, that the two share most; negative at its low end, and 0 for none
        *((name, np.uint8) for name in _LARGEST_TERMS),
    ]
)


def evidence_of(batch: HabitBatch, keys: Index, forecaster: HabitForecaster, loadings: Array) -> NDArray[np.void]:
    """A row of EVIDENCE for each pair of a batch. `loadings` are those of `taste_weights`."""
    evidence, history = np.zeros(len(keys), EVIDENCE), batch.history
    for bought, rows, pairs, features in batch.features_of(keys):
        terms = _largest_terms(features, (forecaster.repeat if bought else forecaster.new).weights)
        for name, column in zip(_LARGEST_TERMS, terms, strict=False):
            evidence[name][rows] = column
        if bought:
            evidence["occasions"][rows] = history.occasions[pairs]
            evidence["since"][rows] = history.age[history.last[pairs]]
            evidence["gap"][rows] = _median_gaps(history, pairs)
    if loadings.shape[1]:
        customer, product = np.divmod(keys, history.shape[1])
        agreement = (history.matrix() @ loadings)[customer] * loadings[product]
        factor = agreement.argmax(axis=1)
        evidence["taste"] = (factor + 1) * np.sign(loadings[product, factor]) * (agreement.max(axis=1) > 0)
    return evidence


def _largest_terms(features: Features, weights: dict[str, float]) -> Index:
    """Ranks x pairs: the numbers of the terms that add to a score, the largest first, and then zeros."""
    terms = np.zeros((len(_TERMS), len(features["rate"])))
    for term, family in zip(terms, _TERMS.values(), strict=True):
        if names := [name for name in family if name in features]:
            term += sum(weights.get(name, 0) * features[name] for name in names) * (features[names[0]] >= _LEAST_LIFT)
    order = np.argsort(-terms, axis=0, kind="stable")
    return (order + 1) * (np.take_along_axis(terms, order, axis=0) >= _LEAST_TERM)


def _median_gaps(history: History, pairs: Index) -> Array:
    """0 for a pair of one occasion."""
    counts = history.occasions[pairs] - 1
    starts, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(pairs)), counts)
    earlier = np.arange(len(owner)) + (history.first[pairs] - starts)[owner]
    gaps = history.age[earlier] - history.age[earlier + 1]
    gaps = np.append(gaps[np.lexsort((gaps, owner))], 0)
    return (gaps[starts + (counts - 1) // 2] + gaps[starts + counts // 2]) / 2 * (counts > 0)


class Reasons:
    def __init__(self, model: ModelData, forecaster: HabitForecaster) -> None:
        self._model, self._forecaster = model, forecaster
        self._step = forecaster.timeline.step * model.shared.window.days
        self._loadings = taste_weights(model.shared)[0]
        self._words = {(term, 0): words for term, words in enumerate(_TERMS, 1)}  # by term and taste
        for (factor, side), title in stable_titles(model).items():
            taste = factor if side == "high" else -factor
            self._words[1, taste] = f"{self._words[1, 0]} for “{title.split(SEPARATOR)[0]}”"

    def of(self, batch: HabitBatch, products: Index) -> list[list[str]]:
        """For a batch of one customer."""
        return [self.worded(*row) for row in evidence_of(batch, products, self._forecaster, self._loadings).tolist()]

    def worded(self, occasions: int, since: int, gap: float, taste: int, *terms: int) -> list[str]:
        """One row of EVIDENCE. The customer's own history with the product comes first, and then the largest terms."""
        said = [self._rhythm(occasions, since, gap)] if occasions else []
        said += [self._words.get((term, taste)) or self._words[term, 0] for term in terms if term]
        return said[: len(_LARGEST_TERMS)] or [SELLING_NOW]

    def _rhythm(self, count: int, since: int, gap: float) -> str:
        """`count` is of steps, such as days, and one of those may hold many receipts."""
        if count == 1:
            return f"bought {self._span(since, ' ago')}"
        bought = f"bought on {count} days" if self._forecaster.timeline.daily else f"bought {count} or more times"
        if count == 2 or since > 3 * gap:  # after so many missed gaps, they may have stopped
            return f"{bought}, last {self._span(since, ' ago')}"
        ahead = self._forecaster.steps
        usually = f"usually every {self._span(max(gap, 1))}".replace("every 1 ", "every ")
        return f"{'due again' if since >= max(gap - ahead, gap / 2) else bought}, {usually}"

    def _span(self, steps: float, suffix: str = "") -> str:
        days = steps * self._step
        if suffix and not steps:
            return "as the log ends"
        if not self._model.shared.window.clock.dated:
            return f"{days:.3g} units of time{suffix}"
        count, unit = (round(days), "day") if self._step > 0.9 else (max(round(24 * days), 1), "hour")
        return f"{count} {unit}{'s' * (count != 1)}{suffix}"
