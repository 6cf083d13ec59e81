"""Lines that are bought but are nothing to recommend: postage, fees, parcel insurance, carrier bags and fuel."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.ingest.columns.vocabulary import are_fees
from dfa_dask.store.side_tables import catalogue_of

# These are also kinds of goods, so they count only as the whole name of one product.
_OF_PRODUCTS = r"(?i)\W*(?:post|manual|tips?|(?:(?:plastic|paper|shopping)[\W_]+)?bag)\W*"


def fee_products(model: ModelData) -> NDArray[np.bool_]:
    """Marks the fees: those that `analyze` was given, or else whose name or finest category says nothing but that."""
    catalogue, shared = catalogue_of(model), model.shared
    if (given := model.manifest.analysis.get("fees")) is not None:
        return shared.product_index.isin(given)
    return shared.cached("fees", lambda: _guessed(catalogue, shared), catalogue)


def without_fees(model: ModelData) -> Shared:
    """What its customers share, as if nobody had bought a fee. So no fee leads a taste."""
    return replace(model.shared, counts=model.shared.counts * ~fee_products(model))


def _guessed(catalogue: Catalogue, shared: Shared) -> NDArray[np.bool_]:
    ids = pd.Series(shared.products, dtype="str")
    names = catalogue.labels["name"].fillna(ids) if "name" in catalogue.labels else ids
    fees = are_fees(names) | names.str.fullmatch(_OF_PRODUCTS, na=False).to_numpy()
    if catalogue.levels.shape[1]:
        fees |= are_fees(catalogue.levels.iloc[:, -1])
    return fees & (shared.counts[fees].sum() < shared.counts.sum() / 2)  # or they are what the shop sells
