"""Lines that are bought but are nothing to recommend: postage, fees, parcel insurance, carrier bags and fuel."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.ingest.columns.vocabulary import are_fees
from dfa_dask.store.side_tables import catalogue_of

# These are also kinds of goods, so they count only as the whole name of one product.
_OF_PRODUCTS = r"(?i)\W*(?:post|manual|tips?|(?:(?:plastic|paper|shopping)[\W_]+)?bag)\W*"


def fee_products(model: ModelData) -> NDArray[np.bool_]:
    """Those that `analyze` was given, or else those whose name or finest category says nothing but that."""
    ids = pd.Series(model.shared.products, dtype="str")
    if (given := model.manifest.analysis.get("fees")) is not None:
        return ids.isin(given).to_numpy()
    catalogue = catalogue_of(model)
    names = catalogue.labels["name"].fillna(ids) if "name" in catalogue.labels else ids
    fees = are_fees(names) | names.str.fullmatch(_OF_PRODUCTS, na=False).to_numpy()
    if catalogue.levels.shape[1]:
        fees |= are_fees(catalogue.levels.iloc[:, -1])
    return fees & (model.shared.counts[fees].sum() < model.shared.counts.sum() / 2)  # or they are what the shop sells
