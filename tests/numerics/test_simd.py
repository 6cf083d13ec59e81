import numba
import numpy as np
import pytest

from dfa_dask.numerics import simd
from dfa_dask.numerics.jit import kernel


@kernel
def everything(values, out, doubles):
    a, b = simd.load(values, 1, 4), simd.load_slot(values, 2, 4)
    simd.store(out, 0, simd.fma(a, b, simd.broadcast(values, 5, 4)))
    simd.store_slot(out, 1, simd.minus(simd.times(a, a), b))
    simd.store_slot(out, 2, simd.dot_slots(values, 0, values, 1, 2, 4))
    simd.add_to_doubles(doubles, 0, a)
    return simd.dot(a, b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vectors_match_numpy_at_their_arrays_precision(dtype):
    values, out, doubles = np.random.default_rng(0).random(12).astype(dtype), simd.aligned_zeros(12, dtype), np.ones(4)
    a, b, (first, second, third) = values[1:5], values[8:], values.reshape(3, 4)
    error = 4 * float(np.finfo(dtype).eps)
    assert everything(values, out, doubles) == pytest.approx(a @ b, abs=error)
    expected = [a * b + values[5], a * a - b, first * second + second * third]
    np.testing.assert_allclose(out.reshape(3, 4), expected, atol=error, rtol=0)
    np.testing.assert_array_equal(doubles, 1 + a.astype(np.float64))
    assert out.ctypes.data % 64 == 0


@kernel
def transposed(table, starts, out):
    simd.transpose_rows(table, starts, 2, 3, out, out.shape[1] + 1, out.shape[1])


def test_chosen_rows_become_columns():
    rng = np.random.default_rng(0)
    table, rows, out = rng.random((30, 13), np.float32), rng.integers(30, size=18), np.zeros((10, 19), np.float32)
    transposed(table, rows * 13, out)
    np.testing.assert_array_equal(out, np.pad(table[rows[2:], 3:11].T, ((1, 1), (1, 2))))


def test_storing_at_another_precision_does_not_compile():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda out: simd.store(out, 0, simd.splat64(1.0, 4)))(np.zeros(8, np.float32))
