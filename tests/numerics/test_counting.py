from collections import Counter

import numpy as np
import pytest

from dfa_dask.numerics.counting import count_table


@pytest.mark.parametrize("shape", [(1, 1), (7, 300), (46_340, 46_340), (2**16, 2**15), (70_000, 3_000_000)])
@pytest.mark.parametrize("size", [0, 500])
def test_pairs_are_counted_on_either_side_of_32_bits(shape, size):
    random = np.random.default_rng(size)
    row, column = (random.choice([0, side // 2, side - 1], size).astype(np.int32) for side in shape)
    table = count_table(row, column, shape)
    assert table.shape == shape
    assert table.has_canonical_format
    assert dict(table.todok().items()) == Counter(zip(row, column, strict=True))
