import warnings

import pandas as pd
import pytest

from dfa_dask import analyze
from tests import shops
from tests.report.pages import AWKWARD
from tests.serve.servers import CUT, made_token, odd_shop, serving


@pytest.fixture(scope="session")
def analysed(tmp_path_factory):
    (log, products), out = odd_shop(), tmp_path_factory.mktemp("served") / "shop"
    people = pd.DataFrame({"customer": ["c100", "c101"], "name": ["Ada Quill", AWKWARD[0]]})
    with warnings.catch_warnings(action="ignore"):
        analyze(
            log[shops.day_of(log) < CUT],
            products=products,
            customers=people,
            out=out,
            rank=3,
            blocks=2,
            client="serial",
        )
    return out


@pytest.fixture(scope="session")
def server(analysed):
    with serving(analysed) as running:
        yield running


@pytest.fixture(scope="session")
def deployed(analysed):
    """As it would stand behind a proxy, though nobody gave it a token."""
    with serving(analysed, "--root-path", "/shop", "--workers", "2", guarded=True) as running:
        running.token = made_token(running)
        yield running
