"""What a retail model's segments are like: their size, purchases, growth, and the moves between them.

The same sample of customers tells what those at either end of each taste buy.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.portraits import Portraits
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.money import net_amounts
from dfa_dask.core.one_pass import Answer, OpenBlock, answered, quotas
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.segments import centres_of, clearly_nearer, nearest, segments_of
from dfa_dask.errors import InputError
from dfa_dask.store.tables import numbered

Array = NDArray[np.float64]
_MOST_CUSTOMERS, _MOST_EVENTS = 50_000, 3_000_000  # put a segment's share within about a point


@dataclass(frozen=True)
class SegmentTables:
    summary: pd.DataFrame
    words: pd.DataFrame  # each one's title and sentence
    favourites: dict[str, pd.DataFrame]  # by "product" and any "category"
    opposites: pd.DataFrame  # what each buys less of
    taste_leaders: dict[str, pd.DataFrame]  # likewise
    taste_words: pd.DataFrame
    by_time: pd.DataFrame
    moves: pd.DataFrame
    sampled: bool
    silhouette: float  # beyond that of a normal cloud cut into as many: near 0 for a continuum


def segment_summary(model: ModelData) -> pd.DataFrame:
    if not model.shared.layout.segments:
        raise InputError(f"The {model.manifest.method} method has no segments. Fit with --method retail.")
    return answered(model, SegmentSurvey).summary


class SegmentSurvey(Answer[list[tuple[pd.DataFrame, Purchases]], SegmentTables]):
    """Of a sample of the customers. Their paths, which are far larger than their purchases, stay in their blocks."""

    def __init__(self, model: ModelData) -> None:
        manifest, self._model = model.manifest, model
        size = min(_MOST_CUSTOMERS, max(_MOST_EVENTS * manifest.n_customers // manifest.n_events, 1))
        self._quotas = quotas(model, size)

    def reduce(self, block: OpenBlock) -> list[tuple[pd.DataFrame, Purchases]]:
        if not (size := self._quotas[block.number]):
            return []
        sample, shared = block.tastes.take(np.arange(size)), block.shared
        assert sample.purchases is not None
        places = _moves(sample, shared).assign(segment=segments_of(sample, shared))
        places[numbered("factor", shared.loadings.shape[1])] = sample.factors[:, -1]
        return [(places, sample.purchases)]

    def finish(self, total: list[tuple[pd.DataFrame, Purchases]]) -> SegmentTables:
        places, histories = zip(*total, strict=True)
        return _tables(self._model, pd.concat(places), Purchases.join(histories))


def _tables(model: ModelData, sample: pd.DataFrame, purchases: Purchases) -> SegmentTables:
    shared, centres, size, population = model.shared, centres_of(model.shared), len(sample), model.manifest.n_customers
    segment = sample["segment"].to_numpy()
    member = np.eye(len(centres))[segment]
    growth, error = _growth(member, purchases.owner, purchases.t)
    summary = pd.DataFrame(
        {
            "segment": np.arange(1, len(centres) + 1),
            "customers": np.rint(member.mean(axis=0) * population).astype(np.int64),
            "share_of_customers": member.mean(axis=0),
            "share_of_purchases": np.diff(purchases.starts) @ member / len(purchases.t),
            "growth": growth,
            "growth_se": error,
        }
        | dict(zip(numbered("factor", shared.loadings.shape[1]), centres.T, strict=True))
    )
    if shared.spend is not None:
        spend = np.bincount(purchases.owner, np.nan_to_num(net_amounts(purchases)), size)
        summary["share_of_spend"] = spend @ member / (spend.sum() or 1)
    portraits, tastes = Portraits(model, purchases), sample.filter(like="factor_").to_numpy(float)
    favourites, opposites, words = portraits.of_segments(member)
    moves = sample[sample["moved"]].groupby(["source", "target"]).size().reset_index(name="customers")
    return SegmentTables(
        summary,
        words,
        favourites,
        opposites,
        *(portraits.of_tastes(tastes) if tastes.shape[1] else ({}, pd.DataFrame())),
        _by_time(segment[purchases.owner], purchases.t, len(centres), shared),
        moves.assign(customers=np.rint(moves["customers"] * population / size).astype(np.int64)),
        size < population,
        float(shared.fitted_arrays["segment_silhouette"]),
    )


def _growth(member: Array, owner: NDArray, t: Array) -> tuple[Array, Array]:
    """A segment's share of purchases in the window's last third over that in its first, less 1; and its error.

    The error is by the delta method, with customers as the independent units. Half a purchase keeps shares from zero.
    """
    logs, influences, unseen = [], [], 0.0
    for within in (t < 1 / 3, t > 2 / 3):
        counts = np.bincount(owner[within], minlength=len(member))[:, None]
        own, everyone = (counts * member).sum(axis=0) + 0.5, counts.sum() + 0.5
        logs.append(np.log(own / everyone))
        # As in a jackknife, so that a customer who is most of a segment makes its growth doubtful.
        influences.append(counts * (member / np.maximum(own - counts, 0.5) - 1 / np.maximum(everyone - counts, 0.5)))
        unseen = unseen + (own < 1) / own  # without a purchase, that half is all the variance there is to see
    ratio = np.exp(logs[1] - logs[0])
    return ratio - 1, ratio * np.sqrt(np.sum((influences[1] - influences[0]) ** 2, axis=0) + unseen)


def _by_time(segment: NDArray, t: Array, count: int, shared: Shared) -> pd.DataFrame:
    """Each segment's share of the purchases nearest to each grid point that has any."""
    points = len(shared.grid)
    counts = np.bincount(segment * points + np.rint(t * (points - 1)).astype(int), minlength=count * points)
    counts = counts.reshape(count, points)
    row, point = np.nonzero(np.broadcast_to(counts.any(axis=0), counts.shape))
    share = counts[row, point] / counts.sum(axis=0)[point]
    return pd.DataFrame({"segment": row + 1, "time": shared.window.times(shared.grid[point]), "share": share})


def _moves(sample: Part, shared: Shared) -> pd.DataFrame:
    """Each customer's segments at their first and last purchases, and whether a border clearly lies between."""
    purchases, rows, sure = sample.purchases, np.arange(len(sample.customers)), []
    assert purchases is not None
    assert sample.errors is not None
    ends = [
        np.rint(purchases.t[at] * (len(shared.grid) - 1)).astype(int)
        for at in (purchases.starts[:-1], purchases.starts[1:] - 1)
    ]
    source, target = (nearest(sample.factors[rows, end], shared) for end in ends)
    for end, own, other in zip(ends, (source, target), (target, source), strict=True):
        sure.append(clearly_nearer(sample.factors[rows, end], sample.errors[rows, end], shared, own, other))
    return pd.DataFrame({"source": source + 1, "target": target + 1, "moved": sure[0] & sure[1]})
