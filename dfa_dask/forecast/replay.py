"""A backtest of the forecast from a stored model alone, with no second fit.

The model's last horizon is hidden, and all that a forecast uses is learned again from the days before it: the
customers, the catalogue, the rule, and loadings that are found afresh. Only their number is the model's.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import ModelData, Part, Shared, open_part
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.forecast import results
from dfa_dask.forecast.contest import Contest, Scores, added, score_block
from dfa_dask.forecast.learning import learn
from dfa_dask.runtime.progress import stage
from dfa_dask.store.tables import time_resolution

_SCORED_PAIRS, _SCORED_CUSTOMERS = 1e8, (1000, 50_000)  # the baselines score every pair; the fewest and the most


@dataclass(frozen=True, eq=False)
class _Earlier:
    """A part of the model as it stood at the cut: a source of parts that have a history and no factors."""

    source: Any
    whole: Shared
    cut: float  # in t
    last: float  # the cut, and the rounding of stored times
    recode: NDArray[np.int32]  # -1 for a product that was first sold later

    def read(self, history: bool, shared: Shared) -> Part:
        return self.split()[0]

    def split(self) -> tuple[Part, Purchases]:
        """Also the later purchases of products that were known."""
        purchases = open_part(self.source, self.whole, history=True).purchases
        assert purchases is not None
        coded = replace(purchases, product=self.recode[purchases.product])
        before = coded.where(coded.t <= self.last)
        before = before.take(np.flatnonzero(np.diff(before.starts)))
        before = replace(before, t=(before.t / self.cut).clip(max=1))
        part = Part(before.customers, np.empty((before.n_customers, 1, 0), np.float32), purchases=before)
        return part, coded.where((coded.t > self.last) & (coded.product >= 0))


def replay(model: ModelData, horizon: float) -> dict[str, Any] | None:
    """Scores in the shape of `Evaluation.info`, or None if the log is too short or nobody came again."""
    window = model.shared.window
    if 2 * horizon > window.length or (past := _as_of(model, window.end - horizon)) is None:
        return None
    rule = learn(past, horizon, fresh_loadings=True)
    wanted = np.clip(_SCORED_PAIRS / past.manifest.n_products, *_SCORED_CUSTOMERS)
    share = min(float(wanted) / past.manifest.n_customers, 1.0)
    contest = Contest(
        past.shared, rule, horizon / past.shared.window.length, past.manifest.n_customers, baselines_only=True
    )
    with stage("Scoring the backtest"):
        scores = reduce(added, model.runner.stream(_score, past.sources, (contest, share)))
    if not scores or not (scored := scores["forecast", "all"]).events:
        return None
    new, label = scores["forecast", "new"], window.clock.label
    held_out = {
        "after": label(past.shared.window.end),
        "until": label(window.end),
        "n_events": scored.events,
        "n_customers": scored.buyers,
        "new_n_events": new.events,
        "new_n_customers": new.buyers,
        "share_of_customers": share,
    }
    return results.summary(scores) | {"held_out": held_out}


def _as_of(model: ModelData, end: float) -> ModelData | None:
    whole, window = model.shared, model.shared.window
    cut = float(window.scale(end))
    last = cut + 1.5 * time_resolution(window) / window.length
    counts, customers, later = np.zeros(len(whole.products), np.int64), [], 0
    for by_product, known, returns in model.map(_before, last, history=True):
        counts, later = counts + by_product, later + returns
        customers.append(known)
    if not later:
        return None
    sold = counts > 0
    recode = np.where(sold, np.cumsum(sold) - 1, -1).astype(np.int32)
    shared = Shared(
        whole.products[sold],
        np.zeros((int(sold.sum()), min(model.manifest.rank, int(sold.sum())))),
        None,
        counts[sold],
        np.ones(1),
        Window(window.clock, window.start, end),
        whole.link,
        layout=whole.layout,
    )
    filled = [at for at, count in enumerate(customers) if count]
    manifest = replace(
        model.manifest,
        n_customers=sum(customers),
        n_products=len(shared.products),
        n_events=int(counts.sum()),
        parts=tuple(replace(model.manifest.parts[at], customers=customers[at]) for at in filled),
        transformed=False,
    )
    sources = [_Earlier(model.sources[at], whole, cut, last, recode) for at in filled]
    return ModelData(manifest, shared, sources, model.runner)


def _before(part: Part, shared: Shared, last: float) -> tuple[NDArray[np.int64], int, int]:
    """Up to the cut: each product's events, and the number of customers. Then the later events of those."""
    assert part.purchases is not None
    purchases, early = part.purchases, part.purchases.t <= last
    known = early[purchases.starts[:-1]]
    by_product = np.bincount(purchases.product[early], minlength=len(shared.products))
    return by_product, int(known.sum()), int(np.count_nonzero(known[purchases.owner] & ~early))


def _score(source: _Earlier, job: tuple[Contest, float]) -> Scores:
    (contest, share), (part, later) = job, source.split()
    lots = hash_text(pa.array(part.customers, pa.string())) & np.uint64(2**32 - 1)
    return score_block((part.take(np.flatnonzero(lots < math.ceil(share * 2**32))), later), contest)
