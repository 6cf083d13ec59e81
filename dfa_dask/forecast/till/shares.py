"""Each group's share of its parent's purchases in the coming weeks, as of products in their category.

Tables here are groups x weeks, by age. Three things speak:

- A Poisson regression, learned at earlier origins, says how far recent rises, falls and silences last.
- Customers' own forecasts say what those who will come have been buying.
- A group that sells enough has a level and a season of its own, which the other two must stay near.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.forecast.learners.regression import regress
from dfa_dask.forecast.till.smoother import SeasonalSmoother
from dfa_dask.history.counts import fading
from dfa_dask.numerics.arrays import Array, Index, batches
from dfa_dask.numerics.counting import membership, row_ends

_HALF_LIVES = (40.0, 10.0, 3.0, 1.0)  # in weeks; each rate is shrunk to the one before
_STRETCHES = (0, 1, 4, 13, 52)  # edges of the weeks after an origin that make one example
_TRAINING_GROUPS, _ORIGINS, _LOOK_BACK = 3000, 8, 26
_INDEPENDENT, _PRECISION = 2000.0, 10.0  # the purchases that one example counts for, at most; and of the prior
_MOST_SMOOTHED, _FEWEST_SMOOTHED, _BUSY = 1000, 50, 3.0  # groups; purchases in all, for a season; a week, for a level
_NEAR, _MOST_PULL = 1.5, 3.0  # factors: from a busy group's own level, and of the customers' say
_CLEAR_SEASON = 0.3  # in logs
_OFFSET = 0.2  # of a group's mean week, added before taking logs
_MISSED_WEEKS, _MISSED_PURCHASES = 6.0, 50.0  # in a silence, which make a group gone


@dataclass(frozen=True)
class Family:
    """Groups, and the parents whose purchases they share."""

    sold: sparse.csr_array
    parent: Index
    exposure: Array  # parents x weeks

    @staticmethod
    def of(sold: sparse.csr_array, parent: Index) -> "Family":
        sold = sold.copy()
        sold.eliminate_zeros()
        sold.sort_indices()
        return Family(sold, parent, (membership(parent).T @ sold).toarray())

    def exposed(self, ages: Index, weight: Array | float = 1.0) -> Array:
        """The parent's purchases in the weeks that are younger than each group's age."""
        return np.pad(np.cumsum(self.exposure * weight, axis=1), ((0, 0), (1, 0)))[self.parent, ages]


def coming_shares(family: Family, year: float, count: int, of_customers: Array, their_weeks: float) -> Array:
    """Groups x coming weeks. They add up to less than 1 by what groups that are yet to be launched will take.

    `of_customers` has the shares that customers' own forecasts give, from a past that halves in `their_weeks`.
    """
    sold, span = family.sold, family.sold.shape[1]
    rows, own, season = _smoothed(family, year, count)
    if (season != 1).any():
        steady = sold[rows].multiply(1 / season[:, :span] - 1)
        sold = (
            sold
            + sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (sold.shape[0], len(rows))) @ steady
        )
        sold.sort_indices()
    shares = _regressed(Family(sold, family.parent, family.exposure), count)
    lately = fading(np.arange(span), their_weeks)
    theirs = np.array(of_customers, float)
    theirs[rows] /= season[:, :span] @ lately / lately.sum()
    pull = np.where(theirs[:, None] > 0, theirs[:, None] / np.maximum(shares, 1e-300), 1)
    shares *= np.sqrt(pull.clip(1 / _MOST_PULL, _MOST_PULL))
    shares = _in_season(shares, rows, season[:, span:], family.parent)
    busy = family.sold.sum(axis=1)[rows] >= _BUSY * span
    shares[rows[busy]] = shares[rows[busy]].clip(own[busy] / _NEAR, own[busy] * _NEAR)
    return shares * ~_gone(family, year)[:, None]


def _in_season(shares: Array, rows: Index, season: Array, parent: Index) -> Array:
    """What a season gives one group, its siblings yield, though their small part of it hardly shows in their past."""
    if (season == 1).all():
        return shares
    seasonal, yielding, siblings = shares.copy(), shares.copy(), membership(parent).T
    seasonal[rows] *= season
    yielding[rows] = seasonal[rows] / (1 + (np.log(season) / _CLEAR_SEASON) ** 2)
    excess = (siblings @ (seasonal - shares)) / np.maximum(siblings @ yielding, 1e-300)
    return np.maximum(seasonal - yielding * excess[parent], seasonal / 2)


def _smoothed(family: Family, year: float, count: int) -> tuple[Index, Array, Array]:
    """The groups that sell most; their coming shares; and their seasons' factors, by age and then for coming weeks."""
    total, span = family.sold.sum(axis=1), family.sold.shape[1]
    rows = np.argsort(-total, kind="stable")[:_MOST_SMOOTHED]
    rows = rows[(total[rows] >= _FEWEST_SMOOTHED) & (total[rows] < family.exposure.sum(axis=1)[family.parent[rows]])]
    shop, has_year = family.exposure.sum(axis=0), 0 < year < span + 1
    shares, season = np.zeros((len(rows), count)), np.ones((len(rows), span + count))
    if not len(rows):
        return rows, shares, season
    ages = np.flatnonzero(shop)[::-1]
    smoother = SeasonalSmoother(-ages, shop[ages] / shop[ages].mean(), year * has_year)
    times = np.append(-np.arange(span), np.arange(count) + 1)
    for some in batches(len(rows), 8 * span):
        sold, among = family.sold[rows[some]].toarray()[:, ages], family.exposure[family.parent[rows[some]]][:, ages]
        usual, week = sold.sum(axis=1) / among.sum(axis=1), among.mean(axis=1)
        # The share, in purchases of a mean week. One in which the parent sold nothing tells nothing.
        scaled = ((sold + usual[:, None] * 0.5) / (among + 0.5) * week[:, None]).T
        offset = _OFFSET * usual * week + 0.5
        fit = smoother.fit(logs := np.log(scaled + offset), usual * week / (usual * week + offset) ** 2 / 2)
        restored = np.exp(logs).sum(axis=0) / np.exp(fit.mean(-ages)).sum(axis=0)
        level, whole = ((np.exp(part(times)) * restored - offset).clip(0) for part in (fit.level, fit.mean))
        shares[some] = (np.maximum(whole[span:], 0.01) / week).T
        season[some] = ((whole + offset / 4) / (level + offset / 4)).T if has_year else 1.0
    return rows, shares, season


def _features(family: Family) -> tuple[Array, Array]:
    """The design, and the log of the slowest share, which is its offset."""
    (newest, oldest), total, ages = row_ends(family.sold), family.sold.sum(axis=1), np.arange(family.sold.shape[1])
    whole, rates = np.full(len(total), len(ages)), list[Array]()
    for half_life in _HALF_LIVES:
        weight = fading(ages, half_life).astype(float)
        sold = family.sold @ weight
        if rates:
            rates.append((sold + 1) / (family.exposed(oldest + 1, weight) + 1 / rates[-1]))
        else:
            rates.append((sold + 0.1) / (family.exposed(whole, weight) + 0.1))
    logs, silence, life, total = np.log(rates), family.exposed(newest), family.exposed(oldest + 1), np.maximum(total, 1)
    columns = [
        *np.diff(logs, axis=0),
        np.maximum(logs[-1] - logs[1], 0),  # a surge, which is often a promotion that ends
        1 / total,
        1 / np.sqrt(total),
        np.log1p(silence * (total - 1) / np.maximum(life - silence, 1)),
        np.log((life + 1) / (family.exposed(whole) + 1)),
        np.ones(len(total)),
    ]
    return np.column_stack(columns), logs[0]


def _regressed(family: Family, count: int) -> Array:
    total, span = family.sold.sum(axis=1), family.sold.shape[1]
    chance = np.minimum(np.sqrt(total) * _TRAINING_GROUPS / np.sqrt(total).sum(), 1)
    # A systematic sample in order of sales, so that it does not depend on the order of the groups.
    order = np.lexsort((family.sold @ np.arange(span), total))
    rows = order[np.diff(np.floor(np.cumsum(chance[order]) + 1e-9), prepend=0) > 0]
    last = min(span - max(span // 3, 2), max(2 * count, _LOOK_BACK))
    sample, parent, examples = family.sold[rows], family.parent[rows], []
    for origin in np.unique(np.linspace(1, last, _ORIGINS).round().astype(int)) if last > 0 else ():
        then = Family(sample[:, origin:], parent, family.exposure[:, origin:])
        (design, offset), later, known = _features(then), sample[:, :origin].toarray(), np.diff(then.sold.indptr) > 0
        for first, end in zip(_STRETCHES, np.minimum(_STRETCHES[1:], min(origin, count)), strict=False):
            ages = slice(origin - end, origin - first)
            among = family.exposure[:, ages].sum(axis=1)[parent] * (end > first)
            if (some := known & (among > 0)).any():
                expected = offset[some] + np.log(among[some])
                weight = 1 / chance[rows][some] / (1 + np.exp(expected) / _INDEPENDENT)
                columns = np.hstack([design[some], design[some] * np.log((first + end + 1) / 2)])
                examples.append((columns, later[some, ages].sum(axis=1), weight, expected))
    design, offset = _features(family)
    fitted = np.zeros(2 * design.shape[1])
    if examples:
        columns, outcome, weight, expected = (np.concatenate(each) for each in zip(*examples, strict=True))
        # A few groups that swing widely are few examples, however much they sell.
        scatter = np.average((np.sqrt(outcome) - np.exp(expected / 2)) ** 2 * 4, weights=weight)
        fitted = regress(
            "poisson", columns, outcome, weight / max(scatter, 1.0), expected, np.full(len(fitted), _PRECISION)
        )
    now, with_time = fitted.reshape(2, -1) @ design.T
    ahead = np.log(np.minimum(np.arange(count) + 1, max(last, 1)))
    return np.exp(((offset + now)[:, None] + np.outer(with_time, ahead)).clip(max=0)) * (total > 0)[:, None]


def _gone(family: Family, year: float) -> NDArray[np.bool_]:
    """Silent for longer than chance allows, unless it was as silent at this time last year and then came back."""
    (newest, oldest), span = row_ends(family.sold), family.sold.shape[1]
    silence = family.exposed(newest)
    missed = silence / np.maximum(family.exposed(oldest + 1) - silence, 1)
    gone = (missed * (np.diff(family.sold.indptr) - 1) >= _MISSED_WEEKS) | (
        (newest >= 2) & (missed * family.sold.sum(axis=1) >= _MISSED_PURCHASES)
    )
    if not year or span < year + 4:
        return gone
    cells, a_year = family.sold.tocoo(), round(year)
    in_same_weeks = (cells.col > a_year + 1) & (cells.col < a_year + newest[cells.row] - 1)
    sold_then = np.bincount(cells.row, in_same_weeks, len(gone)) > 0
    return gone & (sold_then | (newest > a_year + 1))
