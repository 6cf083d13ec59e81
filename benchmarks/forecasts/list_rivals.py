"""Rivals for lists over all products: own counts, nearest neighbours as in TIFU-KNN, and a LightGBM ranker."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from benchmarks.forecasts.past import Past, buyers, chunks, ndcg, top

BOOSTING = {
    "objective": "binary",
    "learning_rate": 0.05,
    "num_leaves": 31,
    "min_data_in_leaf": 200,
    "feature_fraction": 0.7,
    "verbose": -1,
    "num_threads": 1,
}
_CANDIDATES = 150


def own_counts(past: Past, customers: NDArray) -> NDArray:
    counts, recent = past.pairs(), past.pairs(14).sum(axis=0)
    return np.vstack([top(counts[rows].toarray() + recent / (recent.max() + 1)) for rows in chunks(customers)])


def neighbours(past: Past, customers: NDArray) -> NDArray:
    """Its half-life and blend are chosen on the horizon before the cut."""

    def lists(past: Past, customers: NDArray, half_life: float, blends: tuple[float, ...]) -> list[NDArray]:
        shares = map(_own_and_near(past, half_life), chunks(customers))
        by_chunk = [[top(blend * own + (1 - blend) * near) for blend in blends] for own, near in shares]
        return [np.vstack(parts) for parts in zip(*by_chunk, strict=True)]

    before, blends = past.earlier(), (0.1, 0.2, 0.4, 0.7)
    some = buyers(before.truth, 1500)
    tried = {
        (half_life, blend): ndcg(listed, before.truth, some)
        for half_life in (30, 120, 1000)
        for blend, listed in zip(blends, lists(before, some, half_life, blends), strict=True)
    }
    half_life, blend = max(tried, key=tried.__getitem__)
    return lists(past, customers, half_life, (blend,))[0]


def boosted(past: Past, customers: NDArray) -> NDArray:
    """Trained on earlier horizons, as by the winners of the Instacart and H&M contests."""
    import lightgbm

    x, y = [], []
    for back in range(1, 40):
        if not past.has_room_for(back) or sum(map(len, y)) > 700_000:
            break
        before = past.earlier(back)
        for rows, products, columns in _features(before, buyers(before.truth, 3000)):
            x.append(columns)
            y.append(np.take_along_axis(before.truth[rows].toarray(), products, 1).ravel())
    model = lightgbm.train(BOOSTING, lightgbm.Dataset(np.vstack(x), np.concatenate(y)), 200)
    return np.vstack(
        [
            np.take_along_axis(products, top(model.predict(columns, num_threads=1).reshape(products.shape)), 1)
            for _, products, columns in _features(past, customers)
        ]
    )


def _own_and_near(past: Past, half_life: float) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
    """Each customer's shares of baskets, and the mean of their 300 nearest customers'."""
    own = sparse.csr_array(past.pairs(half_life) / (past.trips(half_life)[:, None] + 1e-9))
    unit = sparse.csr_array(own / np.sqrt(own.multiply(own).sum(axis=1) + 1e-30)[:, None])
    count = min(300, past.shape[0] // 3)

    def shares(rows: NDArray) -> tuple[NDArray, NDArray]:
        near = np.argpartition(-(unit[rows] @ unit.T).toarray(), count, axis=1)[:, :count]
        cells = np.full(near.size, 1 / count, "f4"), near.ravel(), np.arange(len(rows) + 1) * count
        return own[rows].toarray(), (sparse.csr_array(cells, (len(rows), past.shape[0])) @ own).toarray()

    return shares


def _features(past: Past, customers: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Customers, their candidates, and what a boosted ranker is usually told about those."""
    lives = (np.inf, 120, 30, 7)
    pairs, trips = [past.pairs(life) for life in lives], [past.trips(life) for life in lives]
    sales = [table.sum(axis=0) / table.sum() for table in (*pairs, past.pairs(2))]
    ever = pairs[0] > 0
    ages = pd.DataFrame({"i": past.i, "j": past.j, "age": past.age}).groupby(["i", "j"])["age"].agg(["min", "max"])
    cells = ages.index.get_level_values("i"), ages.index.get_level_values("j")
    last, first = (sparse.csr_array((ages[end].to_numpy("f4"), cells), past.shape) for end in ("min", "max"))
    absent, tenure = (past.visits.groupby("i")["age"].agg(end).to_numpy() for end in ("min", "max"))
    year = np.abs(past.age - 365 + past.days / 2) <= past.days / 2 + 7
    year_ago = sparse.csr_array((year.astype("f4"), (past.i, past.j)), past.shape)
    of_products = [
        *sales,
        sales[3] / sales[0],
        sales[4] / sales[2],
        ((pairs[0] > 1).sum(axis=0) + 0.5) / (ever.sum(axis=0) + 5),
        (year_ago.sum(axis=0) + 1) / (year_ago.sum() * sales[0] + 1),
    ]
    of_customers = [absent, tenure, ever.sum(axis=1) / pairs[0].sum(axis=1), pairs[0].sum(axis=1) / trips[0]]
    shares = _own_and_near(past, 120)
    for rows in chunks(customers):
        own, near = shares(rows)
        products = top(0.3 * own + 0.7 * near + 3 * sales[3], _CANDIDATES)
        i, j = np.repeat(rows, _CANDIDATES), products.ravel()
        counts, gone, since = [table[i, j] for table in pairs], last[i, j], first[i, j]
        gap, near = (since - gone) / np.maximum(counts[0] - 1, 1), np.take_along_axis(near, products, 1).ravel()
        columns = [
            *counts,
            *(count / (trip[i] + 0.5) for count, trip in zip(counts, trips, strict=True)),
            *(trip[i] for trip in trips),
            *(column[j] for column in of_products),
            *(year_ago[i, j], near, near / sales[0][j], gone, since, gap, gone / (gap + 1), gone - absent[i]),
            *(column[i] for column in of_customers),
        ]
        yield rows, products, np.column_stack(columns).astype("f4")
