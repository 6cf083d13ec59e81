"""Which level of the catalogue, if any, the tastes are for.

A level is as good as it foretells the products that customers try for the first time. Each such product in a held-out
basket must be told from a few others, drawn by their number of buyers. A level judges by what else the customer bought
in the same group. Its rival, the bare products, judges by a correspondence analysis.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.correspondence import correspondence
from dfa_dask.history.draws import held_out
from dfa_dask.methods.retail.records import Array
from dfa_dask.methods.retail.validation.scoring import Score
from dfa_dask.numerics.counting import count_table, membership

_MOST_CASES, _RIVALS = 20_000, 15
_RANK, _POWER_STEPS = 12, 3
_STANDARD_ERRORS, _LEAST_GAIN = 3.0, 0.005  # as for a rank
# Groups are stabler and easier to read, so they need only this share of the bare products' gain.
_LEAST_SHARE = 0.75
_FEWEST_GROUPS = 20  # with fewer, a habit for each group says all there is, and no taste is left to find


@dataclass(frozen=True)
class LevelChoice:
    level: str | None
    gains: Mapping[str, tuple[float, float]]  # by level: nats for a first purchase, and the standard error
    of_products: float = 0.0

    @property
    def notice(self) -> str:
        if self.level is not None:
            return f"Tastes are for groups of products, by {self.level!r}."
        useful = any(map(_is_clear, self.gains.values()))
        reason = "are too coarse to hold the tastes" if useful else "say nothing of what customers go on to buy"
        return f"The categories {reason}, so tastes are for single products."


def choose_level(sample: Purchases, levels: Mapping[str, NDArray[np.int32]], seed: int) -> LevelChoice:
    shape, held = (sample.n_customers, len(next(iter(levels.values())))), held_out(sample, seed)
    bought, later = (count_table(sample.owner[rows], sample.product[rows], shape).sign() for rows in (~held, held))
    buyers, breadth = bought.sum(axis=0) + later.sum(axis=0), bought.sum(axis=1)
    customer, tried = (later > bought).nonzero()
    random = np.random.default_rng(seed)
    cases = random.permutation(np.flatnonzero(breadth[customer]))[:_MOST_CASES]
    if not len(cases):
        return LevelChoice(None, dict.fromkeys(levels, (0.0, 0.0)))
    product = np.column_stack([tried[cases], random.choice(shape[1], (len(cases), _RIVALS), p=buyers / buyers.sum())])
    owner = np.broadcast_to(customer[cases, None], product.shape)
    known = np.where(_entries(bought, owner, product), -np.inf, 0)  # it could not be a first purchase
    judged = np.unique(owner[:, 0], return_inverse=True)[1]

    def gain(scores: Callable[[float], Array]) -> tuple[float, float]:
        """At the best value of the scores' one parameter, which is a logarithm."""

        def score(values: Array | float) -> Score:
            offered = known + values
            return Score(np.bincount(judged, offered[:, 0] - logsumexp(offered, axis=1)), np.bincount(judged))

        best = minimize_scalar(
            lambda x: -score(scores(x)).mean, bounds=(-9, 9), method="bounded", options={"xatol": 0.2}
        )
        return score(scores(best.x)).over(score(0.0))

    def of_level(group: NDArray[np.int32]) -> tuple[float, float]:
        counts = bought @ membership(group)
        expected = breadth[owner] * (np.bincount(group, buyers) / buyers.sum())[group[product]]
        seen = _entries(counts, owner, group[product])
        return gain(lambda log_shape: np.log1p(seen * np.exp(-log_shape)) - np.log1p(expected * np.exp(-log_shape)))

    loadings = correspondence(bought, min(_RANK, *shape), seed, _POWER_STEPS)
    tastes = bought @ loadings / (breadth[:, None] + _RANK)
    affinity = np.einsum("ck,cpk->cp", tastes[owner[:, 0]], loadings[product])
    lift = np.copysign(np.log1p(np.abs(affinity)), affinity)
    of_products = gain(lambda log_scale: lift * np.exp(log_scale))[0]
    gains = {name: of_level(group) for name, group in levels.items()}
    fine_enough = [name for name, group in levels.items() if group.max() + 1 >= _FEWEST_GROUPS]
    best = max(fine_enough, key=gains.__getitem__, default=None)
    chosen = best is not None and _is_clear(gains[best]) and gains[best][0] >= _LEAST_SHARE * of_products
    return LevelChoice(best if chosen else None, gains, of_products)


def _is_clear(gain: tuple[float, float]) -> bool:
    return gain[0] >= max(_STANDARD_ERRORS * gain[1], _LEAST_GAIN)


def _entries(table: sparse.csr_array, rows: NDArray, columns: NDArray) -> Array:
    return table[rows.ravel(), columns.ravel()].reshape(rows.shape)
