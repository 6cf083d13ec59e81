"""The order of a retail fit.

1. Count sales by product and period, and learn the calendar on held-out baskets. With a catalogue, choose a level,
   whose groups then stand for the products in steps 2 to 4.
2. Fit candidate ranks without those baskets, in waves, and choose by their score on them.
3. Score each term of the chosen model there, which also settles the habit and checks the drift.
4. Fit that rank to all baskets, of ever more customers, and to two halves of them, which show the stable factors.
5. With groups, learn the habits within them.

Steps 2 and 3 and the halves use a sample of a large log. Whatever is not an optimisation is quick and
deterministic, so a resumed fit does it again, and only the optimisations have checkpoints.
"""

from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np

from dfa_dask.core.calendar import tick_of
from dfa_dask.core.hashing import HashRange
from dfa_dask.core.manifest import FactorStability
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters
from dfa_dask.methods.engine_interface import Engine, LogFacts, Optimum, Problem, Solution
from dfa_dask.methods.retail.calendar.periods import candidate_periods
from dfa_dask.methods.retail.calendar.shares import count_sales, learn_calendars, learn_group_calendars
from dfa_dask.methods.retail.calendar.volume import learn_volume
from dfa_dask.methods.retail.drift.paths import learn_covariance, learn_prior, mean_intercept, prior_sample
from dfa_dask.methods.retail.groups.nesting import choose_grouping, mean_by_group, nested
from dfa_dask.methods.retail.groups.within import learn_within
from dfa_dask.methods.retail.records import Array, EarlierTastes, RetailParameters, TasteParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.solver import RetailSolver
from dfa_dask.methods.retail.tastes.segmentation import find_segments, purchase_metric
from dfa_dask.methods.retail.tastes.start import first_parameters, taste_directions
from dfa_dask.methods.retail.validation.stability import stable_first
from dfa_dask.methods.retail.validation.term_gains import TermGains
from dfa_dask.methods.retail.validation.trial import run_trial
from dfa_dask.numerics.rotation import readable_axes, turn_towards

_TRIAL_EVENTS, _TRIAL_EVENTS_PER_PRODUCT = 2_000_000, 100  # fewer events a product would favour low ranks
_GROWTH, _LARGEST_SAMPLE = 6, 1 / 3  # a round on a sample must cost little beside one on the next
_LARGEST_TRIAL = 1 / 2  # a trial takes several times as many rounds as the fit that follows it
# In its first rounds an idle factor echoes a real one, in both halves alike, so they must go on for longer.
_HALVES_TOLERANCE = 1 / 4
_ONE_TASK_EVENTS, _FEWEST_CUSTOMERS = 2_000_000, 200
# The most bought decide the axes, as a rare product's loading is mostly noise. Varimax takes fourth powers, so with
# this power of its share, each product counts by its purchases.
_ROTATED_PRODUCTS, _ROTATION_POWER = 2000, 0.25


def fit_retail(options: Options, engine: Engine, grid: Array) -> Solution:
    log, seed = engine.log, options.seed
    with engine.stage("Learning the calendar"):
        tick = tick_of(log.instants, log.window)
        lengths = candidate_periods(log.window, tick, len(log.by_product), options.period)
        sales = engine.total(count_sales, log.window, lengths[0], len(log.by_product), seed)
        calendars = engine.result(engine.submit(learn_calendars, sales, lengths, tick))
        del sales  # in the finest period, so many times their size
    few = HashRange(0.0, min(max(_ONE_TASK_EVENTS / log.n_events, _FEWEST_CUSTOMERS / log.n_customers), 1))
    of_products, by_product = engine.sample(few), calendars
    grouping = choose_grouping(engine, of_products, seed)
    given = np.empty((len(log.by_product), 0)) if engine.given_start is None else engine.given_start.loadings
    if (group := grouping.group) is not None:  # from here on, each group is one product
        calendars = engine.result(engine.submit(learn_group_calendars, *by_product, group))
        given = mean_by_group(given, group, log.by_product)

    def grouped(sample: Any) -> Any:
        return sample if group is None else engine.submit(Purchases.regrouped, sample, group)

    kept, whole = (Shop(log.window, calendar, seed) for calendar in calendars)
    # Choosing a rank takes every product's loading. Scores and correlations weigh products by their purchases.
    effective_products = 1 / float(whole.popularity @ whole.popularity)
    hash_range = _trial_customers(log, whole.n_products if len(options.rank) > 1 else effective_products)
    sample = grouped(of_products)
    on_trial = RetailSolver(kept, grid, holds_out=True, group=group)
    trial = run_trial(options, engine, on_trial, hash_range, sample, given.shape[1])
    rank, shop, solver = trial.rank, engine.share(whole), RetailSolver(whole, grid, group=group)
    tolerance = options.tolerance

    # The trial never starts from a given model, which may have seen the held-out baskets.
    if rank and given.shape[1] == rank:
        first = replace(trial.parameters, loadings=given)
    else:
        first = _grown(engine, solver, trial.parameters, hash_range.share, tolerance)
    customers = engine.encode(solver, HashRange(), rank)
    problems = [Problem(rank, "all baskets", solver, customers, lambda: first, tolerance)]
    share = _enough_customers(log, effective_products)
    halves = [HashRange(0.0, share / 2), HashRange(share / 2, share)] if rank else []
    pieces = [grouped(engine.sample(HashRange(half.low, half.low + min(few.share, share) / 2))) for half in halves]
    for number, (half, piece) in enumerate(zip(halves, pieces, strict=True), 1):
        start = partial(engine.result, engine.submit(_fresh_start, piece, shop, rank, trial.log_shape))
        encoded = engine.encode(solver, half, rank)
        problems.append(Problem(rank, f"half {number}", solver, encoded, start, _HALVES_TOLERANCE * tolerance))
    optimum, *of_halves = engine.optimise("Fitting all baskets", problems)

    with engine.stage("Learning drift, volume and segments"):
        terms = engine.result(trial.terms)
        finished = engine.submit(_finished, sample, shop, optimum.parameters, terms, log.n_customers, options.segments)
        rotated = [
            engine.submit(_rotated_loadings, piece, shop, half.parameters)
            for piece, half in zip(pieces, of_halves, strict=True)
        ]
        parameters: RetailParameters = engine.result(finished)
        rotation = _rotation(whole, parameters.loadings, parameters.taste_covariance, given)
        loadings = parameters.loadings @ np.linalg.inv(rotation).T
        order, stability = stable_first(loadings, [*map(engine.result, rotated)], whole.popularity, given.shape[1])
        rotation = rotation[:, order]
        parameters = _with_earlier_segments(parameters, engine.given_start, rotation, options.segments)
    gains = terms.gains
    if group is not None:
        with engine.stage("Learning habits within groups"):
            shops = Shop(log.window, by_product[0], seed), engine.share(kept)
            within = engine.submit(learn_within, of_products, *shops, group, gains, terms.habit.half_life)
            habit, gains = engine.result(within)
            parameters = nested(engine, parameters, group, whole.calendar.smoothness, habit)
    notices = [*grouping.notices, *trial.notices, *_stability_notices(stability, of_halves)]
    if (found := len(parameters.segment_centres)) < (options.segments or 0):
        notices.append(f"The customers' tastes allow only {found} segment(s), not the {options.segments} asked for.")
    return Solution(
        replace(optimum, parameters=parameters),
        customers,
        rotation,
        trial.selection,
        notices,
        calendar=by_product[1],
        catalogue=grouping.facts,
        gains=gains,
        stability=stability,
        learned=_in_plain_units(whole, parameters)
        | dict(zip(("tastes_without_habit", "tastes_without_habit_se"), terms.tastes_alone, strict=True)),
    )


def _enough_customers(log: LogFacts, n_products: float) -> float:
    """The share of them that shows so many products' loadings."""
    events = max(_TRIAL_EVENTS, _TRIAL_EVENTS_PER_PRODUCT * n_products)
    return min(max(events / log.n_events, _FEWEST_CUSTOMERS / log.n_customers), 1.0)


def _trial_customers(log: LogFacts, n_products: float) -> HashRange:
    share = _enough_customers(log, n_products)
    return HashRange(0.0, share if share <= _LARGEST_TRIAL else 1.0)


def _grown(
    engine: Engine, solver: RetailSolver, start: TasteParameters, share: float, tolerance: float
) -> TasteParameters:
    """Fitted to ever larger samples, so that few rounds are left for all customers."""
    if (share := share * _GROWTH) > _LARGEST_SAMPLE:
        return start
    customers = engine.encode(solver, HashRange(0.0, share), start.rank)
    problem = Problem(start.rank, f"{customers.n_customers} customers", solver, customers, lambda: start, tolerance)
    fitted = engine.optimise("Fitting a larger sample", [problem])[0].parameters
    del customers, problem  # the workers need the room
    return _grown(engine, solver, fitted, share, tolerance)


def _fresh_start(sample: Purchases, shop: Shop, rank: int, log_shape: Array) -> TasteParameters:
    """A half must not start from the whole's loadings, or it would find them again for that reason."""
    return first_parameters(taste_directions(sample, shop, rank), rank, log_shape)


def _finished(
    sample: Purchases, shop: Shop, parameters: TasteParameters, terms: TermGains, n_customers: int, segments: int | None
) -> RetailParameters:
    few = prior_sample(sample, shop.seed)
    prior, evidence = learn_prior(few, shop, parameters, near=terms.dynamics)
    metric = purchase_metric(parameters.loadings, shop.popularity)
    centres, silhouette = find_segments(evidence.means(prior)[0], prior.covariance, metric, segments, shop.seed)
    volume, dynamics = learn_volume(sample, shop.window, shop.calendar.periods, shop.seed), prior.dynamics
    return RetailParameters(
        **parameters.as_arrays(),
        log_popularity=np.log(shop.popularity),
        mean_intercept=mean_intercept(parameters, evidence.state, np.diff(few.starts)),
        taste_covariance=prior.covariance,
        item_covariance=prior.item_covariance,
        dynamics=np.array(
            [dynamics.variance * terms.drift_kept, dynamics.half_life * shop.window.length, dynamics.mood]
        ),
        habit=np.array(astuple(terms.habit)),
        volume=np.array([1 / n_customers, volume.half_lives[1], *volume.pseudo_counts]),
        segment_centres=centres,
        segment_metric=metric,
        segment_silhouette=np.array(silhouette),
    )


def _with_earlier_segments(
    parameters: RetailParameters, start: Parameters | None, rotation: Array, wanted: int | None
) -> RetailParameters:
    """A refit keeps its start's tastes, so its segments can stay where they were, with their numbers."""
    if not isinstance(start, EarlierTastes) or len(centres := start.segment_centres) < 2:
        return parameters
    if wanted not in (None, len(centres)):
        return parameters
    padded = np.pad(centres, ((0, 0), (0, len(rotation) - centres.shape[1])))
    return replace(parameters, segment_centres=padded @ np.linalg.inv(rotation))


def _rotation(shop: Shop, loadings: Array, covariance: Array, like: Array | None = None) -> Array:
    """Tastes get unit variance; their shrunken estimates spread less. The loadings `like` set the first axes."""
    if not len(covariance):
        return covariance
    share = shop.popularity
    leading = np.argsort(-share, kind="stable")[:_ROTATED_PRODUCTS]

    def weighted(table: Array) -> Array:
        """Shares see a loading only against the average purchase's."""
        return (table - share @ table)[leading] * share[leading, None] ** _ROTATION_POWER

    rotation = readable_axes(weighted(loadings), np.zeros(len(covariance)), covariance)
    if like is None or not like.shape[1]:
        return rotation
    return rotation @ turn_towards(weighted(loadings) @ np.linalg.inv(rotation).T, weighted(like))


def _rotated_loadings(sample: Purchases, shop: Shop, parameters: TasteParameters) -> Array:
    covariance = learn_covariance(prior_sample(sample, shop.seed), shop, parameters)
    return parameters.loadings @ np.linalg.inv(_rotation(shop, parameters.loadings, covariance)).T


def _stability_notices(stability: list[FactorStability], halves: list[Optimum]) -> list[str]:
    notices = []
    if unstable := [str(row.factor) for row in stability if not row.stable]:
        notices.append(
            f"Two halves of the customers do not agree on taste{'s' * (len(unstable) > 1)} {', '.join(unstable)}, "
            "so do not read much into their products."
        )
    if not all(half.converged for half in halves):
        notices.append("The fits to halves of the customers did not converge, so tastes may be stabler than is said.")
    return notices


def _in_plain_units(shop: Shop, parameters: RetailParameters) -> dict[str, float]:
    """What was learned, for people. Times are in days, or in a numeric log's own unit."""
    window, calendar = shop.window, shop.calendar
    period = float(calendar.periods.length * window.days / window.length)
    dynamics = parameters.path_prior(window).dynamics
    habit, weights = parameters.pair_habit, shop.popularity
    lasting, passing = (float(np.exp(weights @ np.log(shape))) for shape in habit.shapes(parameters.log_shape))
    return {
        "period": period,
        "calendar_half_life": calendar.smoothness.half_lives[0] * period,
        "lasting_habit_variance": 1 / lasting,
        "passing_habit_variance": 1 / passing,
        "passing_habit_half_life": habit.half_life * period,
        "drift": dynamics.within_window,
        "drift_half_life": float(dynamics.half_life * window.days),
        "mood": dynamics.mood**0.5,
        "volume_half_life": parameters.volume_smoothness.half_lives[-1] * period,
    }
