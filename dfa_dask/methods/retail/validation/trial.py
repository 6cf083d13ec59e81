"""Candidate ranks, fitted without a fifth of the baskets and scored on those.

Only a rank above all earlier ones is fitted. A lower one is the next higher fit without its weakest directions.
A fit ends when its tastes rest, or sooner if its next step would not raise the held-out score.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.manifest import RankRow
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.errors import InputError
from dfa_dask.history.draws import held_out
from dfa_dask.methods.engine_interface import Engine, Optimum, Problem
from dfa_dask.methods.retail.records import Array, TasteParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.solver import RetailSolver
from dfa_dask.methods.retail.tastes.principal_axes import truncated
from dfa_dask.methods.retail.tastes.search import TasteSearch
from dfa_dask.methods.retail.tastes.start import first_parameters, taste_directions
from dfa_dask.methods.retail.validation.rank_choice import choose, next_wave, rank_notices
from dfa_dask.methods.retail.validation.scoring import MOST_CELLS, HeldOut, Score
from dfa_dask.methods.retail.validation.term_gains import score_rank, term_gains

_HABITS_TOLERANCE = 7e-4  # a third of the error of a held-out score
_FEW_CELLS = MOST_CELLS // 5  # enough to compare two fits that are much alike
_HALF_LIVES = (1 / 54, 1 / 18, 1 / 6, 1 / 2)  # of the window, for the passing habit: its score is flat between them


@dataclass(frozen=True, eq=False)
class Trial:
    rank: int
    parameters: TasteParameters
    log_shape: Array  # at rank 0
    selection: list[RankRow]
    notices: list[str]
    terms: Any  # a handle on TermGains


def run_trial(
    options: Options, engine: Engine, solver: RetailSolver, hash_range: HashRange, sample: Any, lowest: int
) -> Trial:
    n_products, shop = solver.shop.n_products, engine.share(solver.shop)
    most = min(engine.log.n_customers, n_products)
    if lowest > most:
        raise InputError(f"The start has {lowest} factors, but this log supports {most} at most. Fit without a start.")
    candidates = sorted({max(rank, lowest) for rank in options.rank if rank <= most})
    customers = engine.encode(solver, hash_range, max(candidates))
    directions = engine.submit(_directions, sample, shop, max(candidates))

    def problem(rank: int, log_shape: Array) -> Problem:
        def start() -> TasteParameters:
            return first_parameters(engine.result(directions) if rank else np.empty((n_products, 0)), rank, log_shape)

        if not rank:
            return Problem(rank, "", solver, customers, start, max(options.tolerance, _HABITS_TOLERANCE))
        return Problem(rank, "", solver, customers, start, options.tolerance, score_has_peaked)

    def score_has_peaked(search: TasteSearch) -> bool:
        if not search.takes_small_steps(options.tolerance):  # a large one may overshoot, and the next mend it
            return False
        now, then = (engine.submit(score_rank, glance, each) for each in (search.best, search.trial))
        return engine.result(then).mean - engine.result(now).mean < options.tolerance

    def fit_of(rank: int) -> Optimum:
        fit = fits[min(fitted for fitted in fits if fitted >= rank)]
        return replace(fit, parameters=truncated(fit.parameters, rank, solver.shop.popularity))

    fits = {0: engine.optimise("Learning habits", [problem(0, np.zeros(n_products))])[0]}
    log_shape, half_lives = fits[0].parameters.log_shape, np.multiply(_HALF_LIVES, solver.shop.calendar.periods.count)
    tried = [engine.submit(_score_half_life, sample, shop, fits[0].parameters, each) for each in half_lives]
    held, glance = (
        engine.submit(_held_out, sample, shop, cells, half_lives, *tried) for cells in (MOST_CELLS, _FEW_CELLS)
    )
    scoring, scores = {0: engine.submit(score_rank, held, fits[0].parameters)}, dict[int, Score]()
    wave = next_wave(candidates, scores)  # which is fitted while those tasks run
    while wave or scoring:
        if (top := max(wave, default=0)) > max(fits):
            fits[top] = engine.optimise("Trying ranks", [problem(top, log_shape)])[0]
        with engine.stage("Scoring held-out baskets"):
            scoring |= {rank: engine.submit(score_rank, held, fit_of(rank).parameters) for rank in wave}
            scores |= {rank: engine.result(scoring.pop(rank)) for rank in list(scoring)}
        wave = next_wave(candidates, scores)
    rank = choose(candidates, scores)
    parameters = fit_of(rank).parameters
    terms = engine.submit(term_gains, held, sample, shop, parameters, scores[0])
    selection = [_row(each, fit_of(each), scores[each], scores[0]) for each in candidates if each in scores]
    return Trial(rank, parameters, log_shape, selection, rank_notices(candidates, scores), terms)


def _directions(sample: Purchases, shop: Shop, rank: int) -> Array:
    return taste_directions(sample.where(~held_out(sample, shop.seed)), shop, rank)


def _score_half_life(sample: Purchases, shop: Shop, parameters: TasteParameters, half_life: float) -> float:
    return score_rank(HeldOut.of(sample, shop, half_life, _FEW_CELLS), parameters).mean


def _held_out(sample: Purchases, shop: Shop, cells: int, half_lives: Array, *scores: float) -> HeldOut:
    return HeldOut.of(sample, shop, float(half_lives[np.argmax(scores)]), cells)


def _row(rank: int, fit: Optimum, score: Score, without_tastes: Score) -> RankRow:
    gain, error = score.over(without_tastes)
    return RankRow(
        rank=rank,
        loglik=fit.logliks[-1],
        held_out=float(score.loglik.sum()),
        penalty=None,
        ic=None,
        gain=gain,
        noise=error,
        rounds=len(fit.logliks),
        converged=fit.converged,
    )
