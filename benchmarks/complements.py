"""Complements on held-out baskets, beside plain lift: `python -m benchmarks.complements LOG [PRODUCTS]`.

The model is fitted without the log's last three months. Baskets are drawn from the four weeks that follow its end.

Pairs: five products are named for one product of a basket. `found` counts those that were in that basket, and `by
chance` those in a like-sized held-out basket that lacked the product.
Lists: up to half of a basket is passed as `basket=`, and the list's first ten other products are set against the rest.
"""

from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.retail_logs import read
from benchmarks.segments import APART, FILE, MODELS, fitted
from dfa_dask.answers.complements import complements
from dfa_dask.forecast.complements import Baskets
from dfa_dask.views.fees import fee_products
from dfa_dask.views.samples import sample_histories

_NAMED, _LISTED, _LEAST_SUPPORT, _CONTROLS = 5, 10, 5, 20


def table_of(rows: pd.DataFrame, products: pd.Index) -> tuple[sparse.csr_array, pd.Index]:
    """Baskets x products, and each basket's customer."""
    basket, keys = pd.MultiIndex.from_frame(rows[["customer", "time"]]).factorize()
    cells = basket, products.get_indexer(rows["product"].astype(object))
    return sparse.csr_array((np.ones(len(rows)), cells), (len(keys), len(products))).sign(), keys.get_level_values(0)


@click.command(help=__doc__)
@click.argument("path", metavar="LOG", type=FILE)
@click.argument("products", type=FILE, required=False)
@click.option("--baskets", default=500, help="How many are drawn.")
@MODELS
def main(path: Path, products: Path | None, baskets: int, models: Path | None) -> None:
    log, rng = read(path), np.random.default_rng(1)
    model = fitted(log, products, APART, models)
    data, end = model._data, model.times[-1] + pd.Timedelta(seconds=1)
    ids = data.shared.product_index
    log = log[log["product"].isin(ids[~fee_products(data)])]
    past, later = (
        log[log["time"].between(*span)] for span in ((log["time"].min(), end), (end, end + pd.Timedelta(days=28)))
    )
    (known, _), (held, customers) = table_of(past, ids), table_of(later, ids)
    holders, sold, sizes = known.T.tocsr(), known.sum(axis=0), np.diff(held.indptr)
    ours = Baskets(sample_histories(data, data.manifest.n_events), len(ids))

    def plain_lift(product: int) -> np.ndarray:
        together = known[holders[[product]].indices].sum(axis=0)
        together[product] = 0
        return np.where(together >= _LEAST_SUPPORT, together / np.maximum(sold * sold[product], 1) * known.shape[0], 0)

    def best(scores: np.ndarray, top: int) -> np.ndarray:
        return (order := np.argsort(-scores, kind="stable")[:top])[scores[order] > 0]

    pairs, lists = [], []
    for row in rng.permutation(np.flatnonzero(sizes > 1))[:baskets]:
        basket = rng.permutation(held[[row]].indices)
        given, rest = np.split(basket, [min(len(basket) // 2, rng.choice([1, 3, 6]))])
        lifts = [plain_lift(product) for product in given]
        apart = np.abs(sizes - sizes[row]) + rng.random(len(sizes)) + 1e9 * held[:, [given[0]]].toarray().ravel()
        by_chance = held[np.argsort(apart)[:_CONTROLS]].mean(axis=0)
        for name, named in {
            "complements": ids.get_indexer(complements(data, given[0], _NAMED, ours)["product"].astype(object)),
            "plain lift": best(lifts[0], _NAMED),
            "best sellers": best(sold * (np.arange(len(ids)) != given[0]), _NAMED),
        }.items():
            found, chance = np.isin(named, basket).sum(), by_chance[named].sum()
            pairs.append(
                {"rule": name, "named": len(named), "found": found, "by chance": chance, "beyond": found - chance}
            )
        without, listed = (
            model.recommend(customers[row], 100, horizon="28d", basket=some) for some in (None, ids[given])
        )
        usual, lift = ids.get_indexer(without["product"].astype(object)), np.max(lifts, axis=0)
        weight = without["expected"].fillna(1 / without["position"]).to_numpy()
        orders = {
            "basket=": ids.get_indexer(listed["product"].astype(object)),
            "no basket": usual,
            "that list times plain lift": usual[np.argsort(-weight * np.maximum(lift[usual], 1), kind="stable")],
            "plain lift alone": best(lift, 100),
        }
        lists.append(
            {name: np.isin(order[~np.isin(order, given)][:_LISTED], rest).sum() for name, order in orders.items()}
        )
    by_rule, hits = pd.DataFrame(pairs).groupby("rule", sort=False), pd.DataFrame(lists)
    print(by_rule.mean().assign(error=by_rule["beyond"].sem()).round(3))
    print(
        pd.DataFrame({"found": hits.mean(), "error of the gap": hits.sub(hits["basket="], axis="index").sem()}).round(3)
    )


if __name__ == "__main__":
    main()
