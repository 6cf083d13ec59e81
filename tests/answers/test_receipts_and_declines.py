"""How a customer's lines make receipts, and what those say of a fall."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.answers.decline import Decline
from dfa_dask.answers.receipts import receipt_lines, receipt_totals
from dfa_dask.core.window import Clock, Window
from tests import shops


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize(("dropped", "totals"), [([], [3, 4, -1, -2]), (["order_id"], [1, 4, 2, -1, -2])])
def test_an_order_is_one_receipt_and_each_days_return_another(dropped, totals):
    """Order A takes two minutes, with order B between its lines. Its returns come under its own id."""
    own = shops.rows("own", [0, 1, 2, 0, 2], np.array([0, 1, 2, 1440, 4320]) / 1440 + 10.5)
    own = own.assign(order_id=list("ABAAA"), quantity=[1, 1, 1, -1, -1], amount=[1, 4, 2, -1, -2])
    others = shops.priced(shops.plain(customers=20)).assign(quantity=1)
    log = pd.concat([others.assign(order_id=others["time"].astype(str)), own]).drop(columns=dropped)
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    lines = receipt_lines(model._reader.lines("cown"), Clock(True))
    assert receipt_totals(lines)["amount"].tolist() == totals


@pytest.mark.parametrize(
    ("kept", "fallen", "subjects"),
    [
        ("receipt < 70 or receipt % 2 == 0", ["visits", "size"], ["wine", "milk"]),
        ("receipt < 70 or subject == 'milk'", ["size", "size_a_visit"], ["wine"]),
        ("receipt >= 0", [], []),
    ],
)
def test_a_decline_tells_fewer_visits_from_smaller_ones(kept, fallen, subjects):
    day = np.arange(100).repeat(2)
    sales = pd.DataFrame({"receipt": day, "time": day + 0.5, "subject": ["milk", "wine"] * 100, "size": [1, 9] * 100})
    decline = Decline.of(sales.query(kept), Window(Clock(False), 0, 100), horizon=30, usual_gap=1)
    assert (decline.fallen, decline.falls.index.tolist()) == (fallen, subjects)
    assert decline.figures["usual"].tolist() == pytest.approx([30, 300, 10], rel=0.01)
    assert Decline.of(sales[:2], Window(Clock(False), 0, 100), horizon=30, usual_gap=1) is None


def test_lately_is_the_whole_horizon_whatever_the_length_of_the_log():
    clock, day = Clock(True), np.arange(260)
    sales = pd.DataFrame({"receipt": day, "time": clock.to_times(86400 * day), "subject": "milk", "size": 1})
    for end in 260 * 86400 + 1000.0 * np.arange(50):
        assert Decline.of(sales, Window(clock, 0, end), horizon=28 * 86400, usual_gap=1).border == end - 28 * 86400
