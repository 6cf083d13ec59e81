"""The centres of a few groups of customers, by k-means on a sample's mean tastes."""

import numpy as np
import pandas as pd

from dfa_dask.methods.retail.records import Array

_MOST_SEGMENTS = 8  # that are chosen unasked: about as many as a team can keep in mind
_CUSTOMERS_PER_SEGMENT = 10  # at least, unless a number is asked for
# Real tastes are a continuum, where silhouettes and gaps are flat and would choose by chance. Distinct groups, when
# there are some, explain nearly everything; one group fewer falls well short of this share.
_NEARLY_ALL = 0.8
_STARTS, _LAST_STARTS, _SILHOUETTE_CUSTOMERS = 4, 30, 1000


def purchase_metric(loadings: Array, popularity: Array) -> Array:
    """In it, two tastes' squared distance is the variance, over purchases, of the log ratio of their shares."""
    centred = loadings - popularity @ loadings
    return (centred.T * popularity) @ centred


def find_segments(
    tastes: Array, covariance: Array, metric: Array, wanted: int | None, seed: int
) -> tuple[Array, float]:
    """The centres, largest group first, and how far their silhouette exceeds that of a normal cloud cut likewise.

    The groups are counted where `covariance` is the identity, so that a small one shows. They are cut by `metric`,
    since a round cloud has no best cut, and each fit would find another.
    """
    root = np.linalg.cholesky(covariance)
    points = np.linalg.solve(root, tastes.T).T
    distinct = len(np.unique(points.round(4), axis=0)) if points.size else 0
    most = min(wanted or min(_MOST_SEGMENTS, len(points) // _CUSTOMERS_PER_SEGMENT), distinct)
    if most < 2:
        return np.zeros((1, len(root))), 0.0

    from sklearn.cluster import KMeans
    from sklearn.metrics import silhouette_score

    def k_means(cloud: Array, count: int, starts: int = _STARTS) -> KMeans:
        return KMeans(count, n_init=starts, random_state=seed % 2**32).fit(cloud)

    def silhouette(cloud: Array, labels: Array) -> float:
        cloud, labels = cloud[:_SILHOUETTE_CUSTOMERS], labels[:_SILHOUETTE_CUSTOMERS]
        return silhouette_score(cloud, labels) if 1 < len(np.unique(labels)) < len(labels) else 0.0

    count = most
    if wanted is None:
        spread = len(points) * points.var(axis=0).sum()
        enough = spread - _NEARLY_ALL * (spread - k_means(points, most).inertia_)
        count = next((fewer for fewer in range(2, most) if k_means(points, fewer).inertia_ <= enough), most)
    variances, axes = np.linalg.eigh(metric)
    points = tastes @ axes * np.sqrt(variances.clip(0))
    chosen = k_means(points, count, _LAST_STARTS)
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    normal = np.random.default_rng(seed).normal(size=(len(points), len(sizes))) * sizes
    excess = silhouette(points, chosen.labels_) - silhouette(normal, k_means(normal, chosen.n_clusters).labels_)
    centres = [tastes[chosen.labels_ == label].mean(axis=0) for label in pd.Series(chosen.labels_).value_counts().index]
    return np.array(centres), float(excess)
