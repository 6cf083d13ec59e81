"""From a question to every customer's answer: a sample is learned from, and then the workers score everyone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock, answered
from dfa_dask.errors import InputError
from dfa_dask.forecast.complements import kinds_of
from dfa_dask.forecast.questions.activity import OWN, RELATED, SHOP, Activity
from dfa_dask.forecast.questions.backtest import question_backtest
from dfa_dask.forecast.questions.features import Past, Scales
from dfa_dask.forecast.questions.leanings import Leanings
from dfa_dask.forecast.questions.prediction import Prediction
from dfa_dask.forecast.questions.predictor import Predictor
from dfa_dask.forecast.questions.question import Question
from dfa_dask.forecast.questions.sampling import Draw, QuestionSampler
from dfa_dask.forecast.questions.snapshots import Study
from dfa_dask.forecast.till.groups import LATELY
from dfa_dask.forecast.till.outlook import TillOutlook
from dfa_dask.forecast.till.weeks import step_labels
from dfa_dask.history.counts import fading
from dfa_dask.history.timeline import Timeline
from dfa_dask.ingest.columns.roles import listed
from dfa_dask.runtime.progress import stage
from dfa_dask.store.side_tables import catalogue_of


def answer(
    model: ModelData, question: Question, till: TillOutlook, timeline: Timeline, horizon: float, top: int | None = None
) -> Prediction:
    """Learn a question and score the customers. `horizon` is in steps. With `top`: so many, and no backtest."""
    stores = till.sales.groups.others.difference([""])
    if unknown := [name for name in question.scope.stores if name not in stores]:
        cure = f"It has {listed([*stores])}" if len(stores) else "Fit it again, and name their column with --store"
        raise InputError(f"The model's log has no store {unknown[0]!r}. {cure}.")
    with stage("Learning from earlier days") as progress, threadpool_limits(1):
        draw = answered(model, QuestionSampler, question, timeline, progress=progress)
        study = Study(question, Scales.of(draw.activity, draw.weight, question.target), timeline, horizon)
        pasts = (study.past(draw.activity, origin) for origin in study.origins)
        origins = [study.snapshot(past, _leanings(model, past), draw.weight) for past in pasts]
        backtest = question_backtest(study, origins) if top is None else None
        predictor, total = Predictor.learn(study, origins), _outlook_total(till, question, draw)
        leanings = _leanings(model, now := study.past(draw.activity, 0))
        sample = study.snapshot(now, leanings, draw.weight)
        scale = total / max(float(sample.weight @ predictor.means(sample)), 1e-300)
        level = _Level(total, scale, predictor.level(sample, total) if total else 1.0)
    with stage("Scoring the customers") as progress, threadpool_limits(1):
        table = answered(model, QuestionScorer, study, predictor, leanings, level, top, progress=progress)
    window = model.shared.window
    (since,) = window.clock.to_numbers(step_labels(window, timeline, np.array([1 - study.length])))
    facts = {"question": str(question), "method": "plain count" if predictor.is_plain else "learned"}
    return Prediction(table, facts | {"backtest": backtest and backtest | {"since": window.clock.label(since)}})


def _leanings(model: ModelData, past: Past) -> Leanings | None:
    """The leanings, if the question needs any. At an earlier origin they find loadings that have not seen ahead."""
    question, shared = past.question, model.shared
    if question.scope.is_whole_shop and question.target != "returns":
        return None
    category = kinds_of(catalogue_of(model))
    loadings = shared.loadings.shape[1] if past.origin else shared.loadings
    own = None if question.target == "returns" or question.scope.stores else question.scope.products
    return Leanings.of(past.activity.bought_by(past.origin), past.ever_did, own, category, loadings, shared.groups)


def _outlook_total(till: TillOutlook, question: Question, draw: Draw) -> float:
    """What the outlook expects of known customers. Where it has no such figure, the nearest in its recent ratio."""
    scope, target, activity = question.scope, question.target, draw.activity
    if scope.stores:
        totals = till.known_totals(np.flatnonzero(till.sales.groups.others.isin(scope.stores)), True)
        covered = OWN if scope.products is None else RELATED
    elif scope.products is None:
        totals, covered = till.totals()["known"].to_dict(), SHOP
    else:
        totals, covered = till.known_totals(np.flatnonzero(scope.products), False), OWN
    measure = target if target in totals else "purchases"
    weight = draw.weight[activity.owner] * fading(activity.age // till.shop.weeks.width, LATELY)
    ratio = weight @ activity.own[target] / max(weight @ activity.sums[covered][measure], 1e-300)
    return max(float(totals[measure] * ratio), 0.0)


@dataclass(frozen=True)
class _Level:
    total: float  # the outlook's
    of_means: float  # the factor by which a sample's means add up to that
    of_chances: float  # see `Predictor.chances`


@dataclass(frozen=True, eq=False)
class _Scores:
    tables: list[pd.DataFrame]
    total: float  # of the means of all customers, asked or not


class QuestionScorer(Answer[_Scores, pd.DataFrame]):
    """Scores and ranks every customer. Their means are scaled to add up to the outlook's total."""

    def __init__(
        self,
        model: ModelData,
        study: Study,
        predictor: Predictor,
        leanings: Leanings | None,
        level: _Level,
        top: int | None,
    ) -> None:
        self._study, self._predictor, self._leanings = study, predictor, leanings
        self._level, self._top = level, top

    def reduce(self, block: OpenBlock) -> _Scores:
        study, question = self._study, self._study.question
        activity = Activity.of(block, question.scope, study.timeline)
        now = study.snapshot(study.past(activity, 0), self._leanings, np.ones(len(activity.customers)))
        customers, means = pd.array(activity.customers[now.position], "str"), self._predictor.means(now)
        table = pd.DataFrame({"customer": customers, "expected": means, "order": means})
        if question.threshold is not None:
            # The two are learned apart, and whoever reaches the threshold brings at least that much.
            most = means * self._level.of_means / np.maximum(now.thresholds, 1e-300)
            chances = self._predictor.chances(now, self._level.of_chances)
            bounded = np.maximum(chances, 1 - most) if question.threshold.is_under else np.minimum(chances, most)
            table = table.assign(probability=bounded, order=chances)
        table = table[now.is_asked]
        return _Scores([table if self._top is None else self._ranked(table)], float(means.sum()))

    def combine(self, earlier: _Scores, later: _Scores) -> _Scores:
        tables = earlier.tables + later.tables
        return _Scores(tables if self._top is None else [self._ranked(pd.concat(tables))], earlier.total + later.total)

    def finish(self, total: _Scores) -> pd.DataFrame:
        table = self._ranked(pd.concat(total.tables)).drop(columns="order")
        expected = table["expected"] * self._level.total / max(total.total, 1e-300)
        return table.assign(expected=expected, position=np.arange(1, len(table) + 1))

    def _ranked(self, table: pd.DataFrame) -> pd.DataFrame:
        """The `order` still holds where the outlook leaves nobody a chance."""
        by = [name for name in ("probability", "order") if name in table]
        ranked = table.sort_values([*by, "customer"], ascending=[False] * len(by) + [True], ignore_index=True)
        return ranked[: self._top]
