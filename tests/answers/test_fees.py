from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.model_data import Shared
from dfa_dask.views import fees

FEES = ["POSTAGE", "Dotcom postage", "Bank Charges", "GASOLINE-REG UNLEADED", "Carrier bag 10p", "Frais de livraison"]
FEES += ["Package Protection - $1.95", "Shipping Insurance", "Route Package Protection", "Envío", "送料", "Доставка"]
GOODS = ["JUMBO BAG RED", "Postage stamp napkins", "Coffee", "Tax guide 2025", "Post-it notes", "PLASTIC BAGS", "Can"]
GOODS += ["Sun protection", "Protection", "Care package", "Insurance law handbook"]


def spotted(names, counts, monkeypatch):
    monkeypatch.setattr(fees, "catalogue_of", lambda _: Catalogue(pd.DataFrame({"name": names}, dtype="str")))
    shared = Shared(np.arange(len(names)).astype(str), None, None, np.array(counts), None, None, None)
    return fees.fee_products(SimpleNamespace(shared=shared, manifest=SimpleNamespace(analysis={}))).tolist()


@pytest.mark.parametrize("name", FEES + GOODS + [None])
def test_a_name_must_say_nothing_but_fee(name, monkeypatch):
    assert spotted([name, "Jam"], [1, 9], monkeypatch) == [name in FEES, False]


def test_what_a_shop_mostly_sells_is_no_fee(monkeypatch):
    assert spotted(["Diesel", "Jam"], [9, 1], monkeypatch) == [False, False]
