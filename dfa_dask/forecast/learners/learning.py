"""Learning the habit rule for one horizon from a model's own history."""

import hashlib
import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.features.customers import PLAIN_VISITS
from dfa_dask.forecast.features.market import Market
from dfa_dask.forecast.features.pairs import PLAIN_PAIRS, Frailty, ProductFeatures
from dfa_dask.forecast.learners.customers import CustomerForecaster, learn_customers
from dfa_dask.forecast.learners.habit import best_habit
from dfa_dask.forecast.learners.hurdle import Examples, Hurdle, fit_hurdle
from dfa_dask.forecast.learners.training_sets import TrainingOrigin, TrainingPlan, visit_examples
from dfa_dask.forecast.scoring.customers import OutlookForecaster
from dfa_dask.forecast.scoring.forecasters import HabitForecaster
from dfa_dask.history.counts import History
from dfa_dask.history.occasions import OccasionCounts
from dfa_dask.history.timeline import Timeline
from dfa_dask.runtime.progress import Stage, logger, stage
from dfa_dask.runtime.runner import Runner, ThreadRunner, side_by_side
from dfa_dask.version import identity

_SAMPLE_CUSTOMERS, _SAMPLE_EVENTS = 40_000, 1_500_000
_LEAST_EVENTS, _LEAST_CUSTOMERS = 200, 20  # with less, the forecaster would learn mostly noise
_WANTED_EVENTS = 60_000  # small shops get more origins, to hold out this many
_FEWEST_ORIGINS, _MOST_ORIGINS = 6, 36
_EVENTS_AN_ORIGIN = 400  # a horizon that holds fewer is learned as a longer one
_EVENTS_FOR_HABIT = 20_000  # enough to settle two numbers
_MEMORY = 3.0  # the half-life of the training sets' levels, in origins


class _TrainingSet(NamedTuple):
    """The examples of one origin."""

    visits: Examples
    repeat: Examples
    new: Examples
    n_events: int


def learn(model: ModelData, horizon: float, *, fresh_loadings: bool = False) -> HabitForecaster:
    """`horizon` is in the clock's numbers. With `fresh_loadings`, only the rank of the model's own is used."""
    with stage("Learning the forecaster") as progress, threadpool_limits(1):
        shared, sample = model.shared, training_sample(model)
        timeline = Timeline.of(shared.window, sample.t)
        sales = _shop_sales(model, timeline, progress)
        steps = timeline.steps_of_trade(sample.t, horizon / shared.window.length)
        length, origins = _schedule(timeline, sample, steps)
        plan = TrainingPlan(sample, sales, timeline, length, origins, shared.loadings.shape[1], shared.groups)
        # The sample is bounded and already here, so the driver's threads learn from it.
        runner = ThreadRunner() if model.runner.threads > 1 else Runner()
        habit, training_sets = _training_sets(plan, runner)
        customers = max((len(each.visits.weight) for each in training_sets), default=0)
        events = sum(each.n_events for each in training_sets)
        of_visits = training_sets if customers >= _LEAST_CUSTOMERS else []
        of_pairs = of_visits if events >= _LEAST_EVENTS else []
        loadings = plan.rank if fresh_loadings else shared.loadings
        market, history = Market.at(sales, timeline, 0, length), History(sample, len(shared.products), timeline)

        def learn_visits() -> CustomerForecaster:
            hurdle = _fitted([each.visits for each in of_visits], PLAIN_VISITS, runner)
            return learn_customers(sample, history, hurdle, origins, length, steps, shared)

        new, repeat, visits, products = side_by_side(
            runner,
            lambda: _fitted([each.new for each in of_pairs], PLAIN_PAIRS, runner),
            lambda: _fitted([each.repeat for each in of_pairs], PLAIN_PAIRS, runner),
            learn_visits,
            lambda: ProductFeatures.of(market, history, loadings, plan.group),
        )
    if not of_pairs:
        logger.info("There is too little history to learn from, so the lists follow the plain rule.")
        habit = Frailty()
    products = replace(products, affinity=products.affinity.compact())
    training_folds = {"customers": customers, "events": events, "origins": len(training_sets)}
    borrows = model.manifest.transformed and not of_pairs
    facts = (
        training_folds,
        borrows,
        origin_of(model) | {"step": timeline.step * shared.window.length},
        hash_text(shared.product_ids),
    )
    return HabitForecaster(timeline, length, steps / length, visits, products, habit, repeat, new, *facts)


def origin_of(model: ModelData) -> dict[str, Any]:
    """Its `lineage` is the same after an update, and another after a refit or a change of what a forecast sees."""
    manifest, window = model.manifest, model.shared.window
    alike = identity(), manifest.selection, model.first_buckets, model.shared.spend is None, manifest.transformed
    lineage = hashlib.sha256(repr(alike).encode()).hexdigest()[:16]
    return {"lineage": lineage, "end": float(window.end), "events": manifest.n_events, "updates": len(manifest.updates)}


def is_large(model: ModelData) -> bool:
    """Whether a forecaster learns from only a sample of its customers."""
    return model.manifest.n_customers > _SAMPLE_CUSTOMERS or model.manifest.n_events > _SAMPLE_EVENTS


def learn_outlook(model: ModelData, horizon: float) -> OutlookForecaster:
    """The customers' half of what `learn` gives, in a fraction of its time."""
    shared, sample = model.shared, training_sample(model)
    timeline = Timeline.of(shared.window, sample.t)
    steps = timeline.steps_of_trade(sample.t, horizon / shared.window.length)
    (length, origins), size = _schedule(timeline, sample, steps), len(shared.products)
    examples = [
        visit_examples(sample, History(sample, size, timeline, origin), length, origins, at, np.random.default_rng(at))
        for at, origin in enumerate(origins)
    ]
    enough = max((len(each.weight) for each in examples), default=0) >= _LEAST_CUSTOMERS
    with threadpool_limits(1):
        hurdle, history = _fitted(examples if enough else [], PLAIN_VISITS, Runner()), History(sample, size, timeline)
        forecaster = learn_customers(sample, history, hurdle, origins, length, steps, shared)
    return OutlookForecaster(timeline, length, steps / length, forecaster)


def _schedule(timeline: Timeline, sample: Purchases, horizon: float) -> tuple[int, list[int]]:
    """The training sets' length in steps, and their origins. Each has at least a quarter of the history before it."""
    age = timeline.age(sample.t)
    steps = int(age.max()) + 1
    pace = len(age) / steps
    length = max(round(min(max(horizon, min(_EVENTS_AN_ORIGIN / pace, steps / 12)), steps / 3)), 1)
    wanted = np.clip(math.ceil(_WANTED_EVENTS / (pace * length)), _FEWEST_ORIGINS, _MOST_ORIGINS)
    open_for = np.unique(age // length)  # a shop that was shut teaches nothing about who comes
    origins = (open_for + 1) * length
    return length, origins[origins <= steps - math.ceil(steps / 4)][:wanted].tolist()


def _training_sets(plan: TrainingPlan, runner: Runner) -> tuple[Frailty, list[_TrainingSet]]:
    """The latest few origins choose the habit, which the features of all then use."""
    origins = runner.stream(lambda number, _: TrainingOrigin(plan, number), range(plan.count), None)
    latest: list[TrainingOrigin] = []
    for origin in origins:
        latest.append(origin)
        if len(latest) == _FEWEST_ORIGINS or sum(one.n_events for one in latest) >= _EVENTS_FOR_HABIT:
            break
    habit = best_habit([origin.choices() for origin in latest])
    each_once = (latest.pop(0) for _ in range(len(latest)))  # an origin is far larger than its training set
    return habit, [_TrainingSet(one.visits, *one.examples(habit), one.n_events) for one in chain(each_once, origins)]


def _fitted(examples: list[Examples], plain: dict[str, float], runner: Runner) -> Hurdle:
    return fit_hurdle(Examples.join(examples), plain, _MEMORY, runner) if examples else Hurdle(plain)


def training_sample(model: ModelData) -> Purchases:
    """The first customers. They are in order of hash, however many parts there are."""
    manifest, counts = model.manifest, list[int]()
    wanted = min(_SAMPLE_CUSTOMERS, math.ceil(_SAMPLE_EVENTS * manifest.n_customers / manifest.n_events))
    for part in manifest.parts:
        if sum(counts) < wanted:
            counts.append(min(wanted - sum(counts), part.customers))
    drawn = Purchases.join(list(model.histories.map(_first, wanted, history=True, only=range(len(counts)))))
    return drawn.take(np.arange(sum(counts)))


def _first(part: Part, shared: Shared, count: int) -> Purchases:
    assert part.purchases is not None
    return part.purchases.take(np.arange(min(count, len(part.customers))))


def _shop_sales(model: ModelData, timeline: Timeline, progress: Stage) -> OccasionCounts:
    """Runs of parts are added up first, as every addition copies a total that grows to many times a part's size."""
    count = len(model.sources)
    of_parts, run = model.histories.map(_sales, timeline, history=True), math.isqrt(count)

    def of_runs() -> Iterator[OccasionCounts]:
        for first in range(0, count, run):
            yield reduce(operator.add, islice(of_parts, run))
            progress.count(min(first + run, count), count, "blocks")

    return reduce(operator.add, of_runs())


def _sales(part: Part, shared: Shared, timeline: Timeline) -> OccasionCounts:
    assert part.purchases is not None
    return OccasionCounts.of(History(part.purchases, len(shared.products), timeline))
