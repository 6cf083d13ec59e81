"""A random sample of a model's customers, small enough to work on in one piece."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.ingest import hash_text
from dfa_dask.runtime.runner import Runner


def sample_histories(model: ModelData, most_events: int) -> Purchases:
    """The customers whose ids hash lowest, in that order."""
    manifest = model.manifest
    wanted = min(manifest.n_customers, -(-manifest.n_customers * most_events // max(manifest.n_events, 1)))
    parts = int(np.searchsorted(np.cumsum([part.customers for part in manifest.parts]), wanted)) + 1
    joined = Purchases.join(list(model.histories.map(_lowest, wanted, history=True, only=range(parts))))
    return joined if joined.n_customers == wanted else joined.take(np.arange(wanted))


def model_of(sample: Purchases, model: ModelData) -> ModelData:
    """The model with only these customers, and without their paths."""
    part = Part.pathless(sample)
    entry = replace(model.manifest.parts[0], customers=sample.n_customers)
    manifest = replace(model.manifest, n_customers=sample.n_customers, n_events=len(sample.t), parts=(entry,))
    return replace(model, manifest=manifest, sources=[part], runner=Runner(), folder=None)


def _lowest(part: Part, shared: Shared, count: int) -> Purchases:
    assert part.purchases is not None
    return part.purchases.take(np.argsort(hash_text(pa.array(part.customers, pa.string())))[:count])
