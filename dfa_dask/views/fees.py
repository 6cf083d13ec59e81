"""Lines that are bought but are nothing to recommend: postage, fees, carrier bags and fuel."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.store.side_tables import catalogue_of

_FEES = (
    r"postage|shipping|delivery|carriage|freight|fees?|(?:sur)?charges?|commission|gratuity|deposits?|discounts?"
    r"|coupons?|adjustments?|tax|vat|fuel|gasoline|petrol|diesel|unleaded|pfand|versand(?:kosten)?|livraison"
    r"|spedizione|env[ií]o|verzendkosten|(?:carrier|checkout) bags?|bags? for life"
)
# These are also kinds of goods, so they count only as the whole name of one product.
_OF_PRODUCTS = r"post|manual|tips?|(?:plastic |paper |shopping )?bag"
_BESIDE = (
    r"and|de|of|frais|gastos|spese|di|dotcom|online|amazon|bank|card|service|handling|packing|packaging|costs?|next|day"
    r"|same|standard|express|free|home|local|international|bottle|can|bag|sales|order|booking|reg|regular|premium"
    r"|super|plus|mid|grade|small|large|\d+\w?"
)


def fee_products(model: ModelData) -> NDArray[np.bool_]:
    """Those that `analyze` was given, or else those whose name or finest category says nothing but that."""
    ids = pd.Series(model.shared.products, dtype="str")
    if (given := model.manifest.analysis.get("fees")) is not None:
        return ids.isin(given).to_numpy()
    catalogue = catalogue_of(model)
    names = catalogue.labels["name"].fillna(ids) if "name" in catalogue.labels else ids
    fees = _says_only(names, _FEES) | _words(names).str.fullmatch(_OF_PRODUCTS, na=False).to_numpy()
    if catalogue.levels.shape[1]:
        fees |= _says_only(catalogue.levels.iloc[:, -1], _FEES)
    return fees & (model.shared.counts[fees].sum() < model.shared.counts.sum() / 2)  # or they are what the shop sells


def _words(texts: pd.Series) -> pd.Series:
    return texts.str.lower().str.replace(r"[\s!-/:-@\[-`{-~]+", " ", regex=True).str.strip()


def _says_only(texts: pd.Series, core: str) -> NDArray[np.bool_]:
    any_word = f"(?:{core}|{_BESIDE})"
    return (
        _words(texts).str.fullmatch(f"(?:{any_word} )*(?:{core})(?: {any_word})*", na=False).to_numpy(bool, copy=True)
    )
