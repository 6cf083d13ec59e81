"""The centres of a few groups of customers, by k-means on a sample's mean tastes."""

import numpy as np

from dfa_dask.methods.retail.records import Array

_MOST_SEGMENTS = 8  # that are chosen unasked: about as many as a team can keep in mind
_CUSTOMERS_PER_SEGMENT = 10  # at least, unless a number is asked for
# Real tastes are a continuum, where silhouettes and gaps are flat and would choose by chance. Distinct groups, when
# there are some, explain nearly everything; one group fewer falls well short of this share.
_NEARLY_ALL = 0.8
_STARTS, _SILHOUETTE_CUSTOMERS = 4, 1000


def find_segments(tastes: Array, covariance: Array, wanted: int | None, seed: int) -> tuple[Array, float]:
    """The centres, largest group first, and how far their silhouette exceeds that of a normal cloud cut likewise.

    Distances are taken where `covariance` is the identity, as it is for a model's rotated factors.
    """
    root = np.linalg.cholesky(covariance)
    points = np.linalg.solve(root, tastes.T).T
    distinct = len(np.unique(points.round(4), axis=0)) if points.size else 0
    most = min(wanted or min(_MOST_SEGMENTS, len(points) // _CUSTOMERS_PER_SEGMENT), distinct)
    if most < 2:
        return np.zeros((1, len(root))), 0.0

    from sklearn.cluster import KMeans
    from sklearn.metrics import silhouette_score

    def k_means(cloud: Array, count: int) -> KMeans:
        return KMeans(count, n_init=_STARTS, random_state=seed % 2**32).fit(cloud)

    def silhouette(cloud: Array, labels: Array) -> float:
        cloud, labels = cloud[:_SILHOUETTE_CUSTOMERS], labels[:_SILHOUETTE_CUSTOMERS]
        return silhouette_score(cloud, labels) if 1 < len(np.unique(labels)) < len(labels) else 0.0

    spread, chosen = len(points) * points.var(axis=0).sum(), k_means(points, most)
    if wanted is None:
        enough = spread - _NEARLY_ALL * (spread - chosen.inertia_)
        chosen = next((fit for count in range(2, most) if (fit := k_means(points, count)).inertia_ <= enough), chosen)
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    normal = np.random.default_rng(seed).normal(size=(len(points), len(sizes))) * sizes
    excess = silhouette(points, chosen.labels_) - silhouette(normal, k_means(normal, chosen.n_clusters).labels_)
    by_size = np.argsort(-np.bincount(chosen.labels_, minlength=chosen.n_clusters), kind="stable")
    return chosen.cluster_centers_[by_size] @ root.T, float(excess)
