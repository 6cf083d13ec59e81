import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from dfa_dask.numerics.svd import randomized_svd


@pytest.mark.parametrize("shape", [(60, 40), (20, 90), (30, 3)])
def test_matches_the_dense_decomposition(shape):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=shape), full_matrices=False)
    sizes = 5 * 0.7 ** np.arange(len(right))
    operator = aslinearoperator(left * sizes @ right)
    values, vectors = randomized_svd(operator.matmat, operator.rmatmat, shape[1], 4, rng=rng, power_steps=4)
    np.testing.assert_allclose(values, sizes[:4])
    np.testing.assert_allclose(np.abs(right[:4] @ vectors), np.eye(len(values)), atol=1e-7)
