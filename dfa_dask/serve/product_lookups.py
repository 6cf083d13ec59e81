"""What is known of a product or category, as plain values for the API and the pages."""

from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.answers.features import measures_of
from dfa_dask.answers.substitutes import substitutes
from dfa_dask.core.model_data import Part, Shared
from dfa_dask.errors import InputError
from dfa_dask.forecast.similar import by_likeness
from dfa_dask.numerics.arrays import Index
from dfa_dask.serve.lookups import missing
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.views.leaders import taste_weights

_SUBSTITUTES, _BUYERS = 8, 10


def product_row(served: ServedModel, product: str) -> int:
    if (row := int(served.recommender.reader.positions(np.array([product], object))[0])) < 0:
        raise missing("product", product)
    return row


def product_facts(served: ServedModel, row: int) -> dict[str, Any]:
    shared, levels = served.shared, served.catalogue.levels
    facts = served.product(row) | {"purchases": int(shared.counts[row])}
    facts["past_spend"] = None if shared.spend is None else float(shared.spend[row])
    facts["categories"] = levels.iloc[row].dropna().to_dict() if levels.shape[1] else {}
    return facts | {"loadings": shared.loadings[row].tolist(), "substitutes": _substitutes(served, row)}


def _substitutes(served: ServedModel, row: int) -> list[dict[str, Any]]:
    sample, alike = served.sample, by_likeness(served.shared, row)[0]
    try:
        table = substitutes(sample, row, alike, _SUBSTITUTES, served.catalogue)
    except InputError:  # nothing is like it
        return []
    places = served.recommender.reader.positions(table["product"].to_numpy(object))
    return [served.product(place) | {"share": share} for place, share in zip(places, table["share"], strict=True)]


def leading_buyers(served: ServedModel, products: Index) -> tuple[pd.DataFrame, float]:
    """In the sample: those who bought these most, and the share of the customers who bought any."""
    (table,) = served.sample.map(_buyers, products, history=True)
    return table.nlargest(_BUYERS, table.columns[-1]), len(table) / served.sample.manifest.n_customers


def _buyers(part: Part, shared: Shared, products: Index) -> pd.DataFrame:
    assert part.purchases is not None
    own = part.purchases.where(np.isin(part.purchases.product, products))
    rows = np.flatnonzero(np.diff(own.starts))
    sums = {
        name: np.bincount(own.owner, values, own.n_customers)[rows] for name, values in measures_of(own, shared).items()
    }
    last = shared.window.times(own.t[own.starts[rows + 1] - 1])
    return pd.DataFrame({"customer": own.customers[rows], "last_visit": last, **sums}).drop(columns="frequency")


def taste_lifts(served: ServedModel, products: Index) -> list[tuple[int, float]]:
    """The tastes that lift these products most, as their numbers and lifts."""
    shared = served.shared
    centred = served.once("centred loadings", lambda: taste_weights(shared)[0])
    lifts = np.exp(np.average(centred[products], 0, shared.counts[products] + 1e-9))
    return [(int(at) + 1, float(lifts[at])) for at in np.argsort(-lifts)[:3] if lifts[at] >= 1.1]
