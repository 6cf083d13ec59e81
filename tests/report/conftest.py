import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.simulate import RetailDesign, simulate
from tests.report.pages import AWKWARD

SHOP = RetailDesign(
    customers=300,
    products=80,
    separable=True,
    constant=True,  # so that only the planted jumps are changes
    habit=0.5,
    launches=0.2,
    withdrawals=0.2,
    leavers=0.2,
    jump_share=0.3,
    jump_size=3,
    events_per_customer=120,
    basket_size=3,
)


@pytest.fixture(scope="session")
def shop():
    return simulate(SHOP)


@pytest.fixture(scope="session")
def shop_model(shop):
    return DynamicFactorAnalysis(method="retail", rank=2, blocks=3, period="7d").fit(shop[0], client="serial")


@pytest.fixture(scope="session")
def awkward_names():
    texts = [*AWKWARD, "</script><img src=x onerror=alert(1)>", "Crème brûlée", "W" * 999]
    ids = np.arange(1, SHOP.products + 1)
    return pd.DataFrame({"product": ids, "name": np.resize(texts, len(ids)), "category": np.resize(AWKWARD, len(ids))})
