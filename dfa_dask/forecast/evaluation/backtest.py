"""A backtest: learn a forecast from a model that ends at a cut, and score it on the days after.

`refit` gets that model by fitting the log up to the cut. `replay` gets it from a stored model, with no second fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.model_data import ModelData, open_part
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.partition.blocks import read_purchases
from dfa_dask.forecast.evaluation import results
from dfa_dask.forecast.evaluation.scorer import Scorer, Scores, added
from dfa_dask.forecast.learners.customers import MEASURES
from dfa_dask.forecast.learners.learning import learn
from dfa_dask.history.as_of import EarlierPart, as_of
from dfa_dask.ledger.lines import open_lines
from dfa_dask.ledger.purchases import returns_of
from dfa_dask.numerics.arrays import Array
from dfa_dask.runtime.progress import stage

_SCORED_PAIRS, _SCORED_CUSTOMERS = 1e8, (1000, 50_000)  # the baselines score every pair; the fewest and the most


@dataclass(frozen=True)
class Backtest:
    scores: Scores
    window: Window  # the held-out one
    rule: dict[str, Any]
    margins: Array  # of the totals, by MEASURES

    @property
    def n_events(self) -> int:
        return self.scores["forecast", "all"].events if self.scores else 0

    @property
    def totals(self) -> dict[str, dict[str, float]]:
        """Of the customers who were scored."""
        expected, actual = self.scores["forecast", "totals"]
        columns = {
            "expected": expected,
            "low": expected / np.exp(self.margins),
            "high": expected * np.exp(self.margins),
        }
        return {
            name: {key: float(column[at]) for key, column in (columns | {"actual": actual}).items()}
            for at, name in enumerate(MEASURES)
            if name != "spend" or ("forecast", "spend") in self.scores
        }


def backtest(past: ModelData, window: Window, held_out: Sequence[Any] | None, share: float = 1.0) -> Backtest:
    """`held_out` has each part's later purchases and lines, or None for none. A model `as_of` a day brings its own."""
    fitted, horizon = held_out is not None, window.end - past.shared.window.end
    forecaster = learn(past, horizon, fresh_loadings=not fitted)
    scorer = Scorer(past.shared, forecaster, horizon / past.shared.window.length, past.manifest.n_customers, fitted)
    blocks, scores = zip(past.sources, held_out or [None] * len(past.sources), strict=True), Scores()
    with stage("Scoring the held-out days") as progress:
        for done, of_block in enumerate(past.runner.stream(_score, blocks, (scorer, HashRange(0.0, share))), 1):
            scores = added(scores, of_block)
            progress.count(done, len(past.sources), "blocks")
    return Backtest(scores, window, forecaster.facts(past.shared.window), forecaster.customers.margins)


def pooled_scores(backtests: Sequence[Backtest], **held_out: Any) -> dict[str, Any]:
    """Of backtests from the latest to the earliest, in the shape of `Evaluation.info`."""
    scores, label = reduce(added, (each.scores for each in backtests)), backtests[0].window.clock.label
    held_out = {"after": label(backtests[-1].window.start), "until": label(backtests[0].window.end), **held_out}
    for prefix, sums in (("", scores["forecast", "all"]), ("new_", scores["forecast", "new"])):
        held_out |= {f"{prefix}n_events": sums.events, f"{prefix}n_customers": sums.buyers}
    return results.summary(scores) | {"totals": backtests[0].totals, "held_out": held_out}


def replay(model: ModelData, horizon: float) -> dict[str, Any] | None:
    """Scores on a stored model's last horizon, or None if the log is too short or nobody came again.

    All that the forecast uses is learned again from the days before, loadings too. Only their number is the model's.
    """
    window = model.shared.window
    if 2 * horizon > window.length or (past := as_of(model, window.end - horizon)) is None:
        return None
    wanted = np.clip(_SCORED_PAIRS / past.manifest.n_products, *_SCORED_CUSTOMERS)
    share = min(float(wanted) / past.manifest.n_customers, 1.0)
    outcome = backtest(past, Window(window.clock, past.shared.window.end, window.end), None, share)
    return pooled_scores([outcome], share_of_customers=share) if outcome.n_events else None


def _score(piece: tuple[Any, Any], job: tuple[Scorer, HashRange]) -> Scores:
    (source, held_out), (scorer, sample) = piece, job
    later: Purchases | None
    if isinstance(source, EarlierPart):
        part, later, returns = source.split(scorer.shared)
    else:
        part = open_part(source, scorer.shared, history=True)
        block, lines = held_out
        later = None if block is None else replace(read_purchases(block, None), returns=None)
        returns = None if lines is None else returns_of(open_lines([lines]))
    return scorer.score(part.take(np.flatnonzero(sample.holds(part.customers))), later, returns)
