"""The purchases of a random sample of customers, small enough to work on in one piece."""

import numpy as np
import pyarrow as pa

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.ingest import hash_text


def sample_histories(model: ModelData, most_events: int) -> tuple[Purchases, int]:
    """The customers whose ids hash lowest, in that order, and how many of the model's first parts hold them."""
    manifest = model.manifest
    wanted = min(manifest.n_customers, -(-manifest.n_customers * most_events // max(manifest.n_events, 1)))
    parts = int(np.searchsorted(np.cumsum([part.customers for part in manifest.parts]), wanted)) + 1
    joined = Purchases.join(list(model.map(_lowest, wanted, history=True, only=range(parts))))
    return joined if joined.n_customers == wanted else joined.take(np.arange(wanted)), parts


def _lowest(part: Part, shared: Shared, count: int) -> Purchases:
    assert part.purchases is not None
    return part.purchases.take(np.argsort(hash_text(pa.array(part.customers, pa.string())))[:count])
