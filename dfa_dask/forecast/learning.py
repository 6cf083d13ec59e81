"""Learning the habit rule from a stored model's own history."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast import terms
from dfa_dask.forecast.affinity import Together
from dfa_dask.forecast.backtest import ORIGIN, Backtest
from dfa_dask.forecast.history import RECENT, History, Sales, exposure
from dfa_dask.forecast.rewind import Rewound
from dfa_dask.forecast.rules import HabitRule, recent_factors
from dfa_dask.runtime.progress import logger, stage

# The sample gives the affinities; its first customers are enough for the backtest.
_SAMPLE_CUSTOMERS, _SAMPLE_EVENTS = 20_000, 2_000_000
_BACKTEST_CUSTOMERS, _BACKTEST_EVENTS, _BACKTEST_CELLS = 4000, 1_000_000, 50_000_000
_LEAST_EVENTS, _LEAST_CUSTOMERS = 200, 20  # about ten held-out events for each weight
_PLAIN_HALF_LIFE, _PLAIN_STRENGTH = 0.5, 1.0  # for less than that: inside the ranges that the backtest searches
_NOISES = (3.0, 10.0, 30.0)  # ridges tried for the affinities; few, as each costs a matrix inverse


@dataclass(frozen=True)
class Learned:
    rule: HabitRule
    count_strength: float  # for the baseline that shrinks a customer's own counts to popularity
    tick: float  # the step, in t, between the log's times
    facts: dict[str, Any]


def learn(model: ModelData) -> Learned:
    with stage("Learning the forecast rule") as progress, threadpool_limits(1):
        shared = model.shared
        sums = model.map(_sales, history=True)
        before, sales = next(sums)
        for done, (part_before, part_sales) in enumerate(sums, 2):
            before, sales = before + part_before, sales + part_sales
            progress.count(done, len(model.sources), "blocks")
        sample, factors = _sample(model)
        size, history = len(shared.products), History(sample, len(shared.products))
        few = min(_customers_within(model, _BACKTEST_CUSTOMERS, _BACKTEST_EVENTS), _BACKTEST_CELLS // size + 1)
        few = min(few, sample.n_customers)
        backtest = Backtest(sample.take(np.arange(few)), before)
        enough = backtest.n_events >= _LEAST_EVENTS and np.count_nonzero(backtest.history.breadth) >= _LEAST_CUSTOMERS
        if enough:
            influence = 0.0 if model.manifest.transformed else few / model.manifest.n_customers
            rewound = Rewound(shared, factors[:few], backtest.history, before.share / sales.share, influence)
            half_life, strength, share = backtest.habit(rewound)
            together = Together(History(sample, size, ORIGIN), before)
            tried = {
                noise: backtest.pair_weights(half_life, strength, share, together.affinity(noise)) for noise in _NOISES
            }
            noise = max(tried, key=lambda noise: tried[noise][1])
            pair_weights, activity_weights = tried[noise][0], backtest.activity_weights()
            affinity = Together(history, sales).affinity(noise)
            count_strength = backtest.strength(before.share[backtest.product], math.inf)[1]
        else:
            logger.info("There is too little history to learn from, so the forecast uses its default weights.")
            half_life, strength, count_strength, affinity = _PLAIN_HALF_LIFE, _PLAIN_STRENGTH, _PLAIN_STRENGTH, None
            pair_weights, activity_weights = terms.PLAIN_PAIRS, terms.PLAIN_ACTIVITY
        tick = _tick(sample.t)
        scale = _scale(history, activity_weights, min(half_life, RECENT), tick)
    facts = {
        "learned": bool(enough),
        "half_life": None if half_life == math.inf else half_life * shared.window.days,
        "habit_strength": strength,
        "weights": pair_weights | {f"activity/{name}": weight for name, weight in activity_weights.items()},
        "rehearsal": {"customers": few, "events": backtest.n_events},
    }
    rule = HabitRule(sales, half_life, strength, pair_weights, activity_weights, scale, affinity)
    return Learned(rule, count_strength, tick, facts)


def _scale(history: History, weights: terms.Weights, half_life: float, tick: float) -> float:
    """Makes the customers' rates add up to their recent rate, less the part that newcomers will take over.

    The backtest's own level is not used: it would carry a holiday's peak into the weeks after it.
    """
    known = np.bincount(history.owner[history.t <= ORIGIN], minlength=history.shape[0]) > 0
    later = known[history.owner[history.t > ORIGIN]]
    staying = (later.sum() + 1) / (len(later) + 1) if _LEAST_EVENTS <= len(later) <= len(history.t) / 2 else 1.0
    rate = history.weights(half_life).sum() / exposure(1.0, half_life, tick)
    return float(staying * rate / np.exp(terms.weighted_sum(terms.activity_terms(history), weights)).sum())


def _tick(t: NDArray[np.float64]) -> float:
    gaps = np.diff(np.unique(t))
    return float(gaps.min()) if len(gaps) else 0.0


def _customers_within(model: ModelData, customers: int, events: int) -> int:
    return min(customers, math.ceil(events * model.manifest.n_customers / model.manifest.n_events))


def _sample(model: ModelData) -> tuple[Purchases, NDArray[np.float64]]:
    """The first customers, with their mean factors. They are in order of hash, however many parts there are."""
    wanted = _customers_within(model, _SAMPLE_CUSTOMERS, _SAMPLE_EVENTS)
    drawn: list[tuple[Purchases, NDArray[np.float64]]] = []
    for number, part in enumerate(model.manifest.parts):
        if wanted > 0:
            drawn += model.map(_first, min(wanted, part.customers), history=True, only=[number])
            wanted -= part.customers
    return Purchases.join([purchases for purchases, _ in drawn]), np.concatenate([factors for _, factors in drawn])


def _first(part: Part, shared: Shared, count: int) -> tuple[Purchases, NDArray[np.float64]]:
    assert part.purchases is not None
    purchases = part.purchases.take(np.arange(count))
    history = History(purchases, len(shared.products))
    return purchases, recent_factors(history, part.factors[:count], shared.grid, math.inf)


def _sales(part: Part, shared: Shared) -> tuple[Sales, Sales]:
    assert part.purchases is not None
    size = len(shared.products)
    return Sales.of(History(part.purchases, size, ORIGIN)), Sales.of(History(part.purchases, size))
