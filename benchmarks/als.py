"""implicit's ALS with 16 factors and its other defaults, from a folder of Parquet: `python -m benchmarks.als LOG`."""

import sys

import numpy as np
import pyarrow.parquet as pq
from implicit.als import AlternatingLeastSquares
from scipy import sparse

if __name__ == "__main__":
    table = pq.read_table(sys.argv[1], columns=["customer", "product"])
    places = tuple(column.combine_chunks().dictionary_encode().indices.to_numpy() for column in table.columns)
    counts = sparse.csr_matrix((np.ones(len(table), np.float32), places))
    AlternatingLeastSquares(factors=16, random_state=0).fit(counts, show_progress=False)
