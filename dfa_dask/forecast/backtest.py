"""A forecast of the window's own last stretch from the days before it, for a sample of customers."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast import terms
from dfa_dask.forecast.affinity import Affinity, Scorer, ever_bought
from dfa_dask.forecast.conditional_logit import ConditionalLogit
from dfa_dask.forecast.history import History, Sales, tiles
from dfa_dask.forecast.rewind import Rewound

ORIGIN = 5 / 6  # holds out two months of a year: a usual horizon, with most of the history left to learn from
# In windows, longest first: the search stops at the first that gains nothing.
_HALF_LIVES = (math.inf, 1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
_LOG_STRENGTHS = (math.log(0.003), math.log(1000.0))  # from nearly all habit to nearly none
_UNBOUGHT = 100  # pairs never bought that are sampled for each customer, so that cost does not follow the catalogue


class Backtest:
    """Its rows are the pairs bought before the origin, then those first bought after it and a sample of the rest.

    Customers and products with no event before the origin are left out, as a real forecast has none.
    """

    def __init__(self, purchases: Purchases, sales: Sales) -> None:
        size = len(sales.events)
        self.history = history = History(purchases, size, ORIGIN)
        self.sales = sales
        held = (purchases.t > ORIGIN) & (history.breadth > 0)[purchases.owner] & (sales.events > 0)[purchases.product]
        later = History(purchases.where(held), size)
        self.n_events, self._later_totals = int(held.sum()), later.by_customer()
        first_bought = np.setdiff1d(later.keys, history.keys, assume_unique=True)
        chance = np.minimum(_UNBOUGHT * (sales.reach + 1 / size) / 2, 1) * (sales.events > 0)
        unbought = _sample_pairs(np.flatnonzero(later.breadth), chance)
        unbought = np.setdiff1d(unbought, np.concatenate([history.keys, first_bought]), assume_unique=True)
        keys = np.concatenate([history.keys, first_bought, unbought])
        self.customer, self.product = np.divmod(keys, size)
        self._repeat, self._new = slice(len(history.keys)), slice(len(history.keys), None)
        events = np.zeros(len(keys))
        _, here, there = np.intersect1d(keys, later.keys, assume_unique=True, return_indices=True)
        events[here] = later.by_pair()[there]
        stands_for = np.concatenate([np.ones(len(keys) - len(unbought)), 1 / chance[unbought % size]])
        self._logit = ConditionalLogit(self.customer, events, stands_for)

    def activity_weights(self) -> terms.Weights:
        known = self.history.breadth > 0
        customers = ConditionalLogit(np.zeros(known.sum(), int), self._later_totals[known], np.ones(known.sum()))
        columns = {name: term[known] for name, term in terms.activity_terms(self.history).items()}
        return customers.fit(columns, terms.PLAIN_ACTIVITY)[0]

    def habit(self, rewound: Rewound) -> tuple[float, float, NDArray]:
        """The best half-life and strength, and the model's shares of the rows with that half-life."""
        best = None
        for half_life in _HALF_LIVES:
            share = terms.blended(
                rewound.shares(half_life, self.customer, self.product), self.sales.share[self.product]
            )
            loglik, strength = self.strength(share, half_life)
            if best is not None and loglik < best[0] + 1:  # a smaller gain is noise
                break
            best = loglik, half_life, strength, share
        assert best is not None
        return best[1:]

    def strength(self, share: NDArray, half_life: float) -> tuple[float, float]:
        """The best log-likelihood that the habit term gives these shares, and its strength."""
        from scipy.optimize import minimize_scalar

        total, count = self.history.by_customer(half_life)[self.customer], np.zeros(len(share))
        count[self._repeat] = self.history.by_pair(half_life)

        def loss(log_strength: float) -> float:
            return -self._logit.loglik(np.log(terms.with_habit(share, total, count, math.exp(log_strength))))

        optimum = minimize_scalar(loss, bounds=_LOG_STRENGTHS, method="bounded", options={"xatol": 0.05})
        return -float(optimum.fun), math.exp(optimum.x)

    def pair_weights(
        self, half_life: float, strength: float, share: NDArray, affinity: Affinity
    ) -> tuple[terms.Weights, float]:
        repeat, new, scores = self._repeat, self._new, self._scores(affinity)
        make = terms.PairTerms(self.history, self.sales, half_life, strength)
        columns = {}
        for rows, pair_terms in (
            (repeat, make.repeat(share[repeat], scores[repeat])),
            (new, make.new(self.customer[new], self.product[new], share[new], scores[new])),
        ):
            for name, term in pair_terms.items():
                columns[name] = np.zeros(len(share), np.float32)
                columns[name][rows] = term
        return self._logit.fit(columns, terms.PLAIN_PAIRS)

    def _scores(self, affinity: Affinity) -> NDArray[np.float32]:
        scorer, bought = Scorer(affinity), ever_bought(self.history)
        order = np.argsort(self.customer, kind="stable")
        in_order, scores = self.customer[order], np.empty(len(order), np.float32)
        for run in tiles(*self.history.shape):
            rows = order[slice(*np.searchsorted(in_order, [run.start, run.stop]))]
            scores[rows] = scorer.scores(bought[run])[self.customer[rows] - run.start, self.product[rows]]
        return scores


def _sample_pairs(customers: NDArray[np.intp], chance: NDArray) -> NDArray[np.int64]:
    random, keys = np.random.default_rng(0), [np.empty(0, np.int64)]
    for run in tiles(len(customers), len(chance)):
        row, product = np.nonzero(random.random((len(customers[run]), len(chance)), np.float32) < chance)
        keys.append(customers[run][row] * len(chance) + product)
    return np.concatenate(keys)
