"""One customer's list: as the batch has it, from their rows alone, with true reasons."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, load_model
from dfa_dask.store import reading
from dfa_dask.store.customer_reader import CustomerReader
from tests import shops
from tests.serve.servers import odd_shop
from tests.store.test_released_folders import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def assert_as_the_batch(model, span, top, **options):
    batch = model.forecast(span).top_products(top, fees=False).compute(scheduler="sync")
    for customer, rows in list(batch.groupby("customer"))[::7]:
        found = model.recommend(customer, top, **options)
        assert found["product"].tolist() == rows["product"].tolist()
        np.testing.assert_allclose(found["expected"], rows["expected"], rtol=1e-4)
        assert found["personal"].all()
        assert found["reasons"].map(len).between(1, 3).all()


@pytest.mark.parametrize("top", [3, 25])
def test_it_equals_the_batch(analysed, top):
    model = load_model(analysed)
    assert_as_the_batch(model, model.info["analysis"]["horizon"], top)


@pytest.mark.parametrize("name", ["v1-kernel", "v1-static", "v2-analyze"])
def test_so_it_does_for_a_model_of_an_earlier_release(name, tmp_path):
    model = load_model(shutil.copytree(FIXTURES / name, tmp_path / name))
    horizon = "28d" if model.info["window"]["dated"] else 0.1
    assert_as_the_batch(model, horizon, 5, horizon=horizon)


@pytest.mark.parametrize("place", ["folder", "s3"])
def test_a_customer_is_read_from_their_row_group_alone_also_after_an_update(place, request, tmp_path, monkeypatch):
    monkeypatch.setattr("dfa_dask.store.row_groups._ROWS", 200)
    out = tmp_path / "model" if place == "folder" else request.getfixturevalue("s3") and "s3://logs/by-customer"
    log = shops.priced(shops.plain(customers=40)).assign(store="north")
    estimator = DynamicFactorAnalysis(method="retail", rank=3, blocks=2)
    estimator.fit(log[shops.day_of(log) < 300], client="serial", out=out, report=False)
    data = load_model(out).update(log[shops.day_of(log) < 330], client="serial", report=False)._data
    parts, reader = list(data.map(lambda part, _: part, history=True)), CustomerReader(data)
    reader.read(parts[0].customers[0])
    load_model(out).update(log, client="serial", report=False)  # the files that it knows move away
    monkeypatch.setattr(reading.StoredFile, "read", lambda _: pytest.fail("A whole file was read."))
    for part in parts:
        for at, customer in enumerate(part.customers):
            found, expected = reader.read(customer), part.take(np.array([at]))
            for name in ("factors", "errors", "segments"):
                np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
            for name in ("product", "t", "basket", "amount"):
                np.testing.assert_array_equal(getattr(found.purchases, name), getattr(expected.purchases, name))
    assert reader.read("nobody") is None


def test_reasons_are_true_of_the_receipts(analysed):
    model, log, kinds = load_model(analysed), odd_shop()[0], set()
    log = log[log["time"] <= model.times[-1]]
    for customer in model.customers[:40]:
        days = log[log["customer"] == customer].groupby("product")["time"].agg(lambda t: sorted(set(t.dt.normalize())))
        for row in model.recommend(customer, 20).itertuples():
            kinds |= {re.sub(r"[\d“].*", "", reason) for reason in row.reasons}
            assert row.reasons[0].startswith(("due", "bought")) == (row.product in days)
            if count := re.match(r"bought on (\d+) days", row.reasons[0]):
                assert int(count[1]) == len(days[row.product])
            if gap := re.search(r"usually every (\d+) days", row.reasons[0]):
                own = days[row.product]
                assert int(gap[1]) == pytest.approx(pd.Series(own).diff().dt.days.median(), abs=0.51)
                away = (log["time"].max().normalize() - own[-1]).days
                assert not row.reasons[0].startswith("due") or away >= int(gap[1]) / 2 - 0.51
                assert away <= 3 * (int(gap[1]) + 0.51)
    assert {"due again, usually every ", "fits their taste for ", "bought ", "bought on "} <= kinds
    assert not [kind for kind in kinds if re.search("once|twice", kind)]


def test_a_stranger_gets_what_is_selling_and_a_basket_makes_it_personal(analysed):
    model, aisle = load_model(analysed), odd_shop()[1].set_index("product")["category"]
    plain = model.recommend("nobody", 8)
    assert not plain["personal"].any()
    assert plain["probability"].isna().all()
    assert plain["product"].isin(odd_shop()[0]["product"].value_counts().index[:12]).all()
    wine = aisle.index[aisle == "Wine"][-6:]
    personal = model.recommend("nobody", 8, basket=pd.DataFrame({"product": [*wine, "not yet sold"]}))
    assert personal["personal"].all()
    assert (aisle[personal["product"]] == "Wine").mean() > 0.6 > (aisle[plain["product"]] == "Wine").mean()
    before, after = (model.recommend("c100", 60, basket=basket).set_index("product") for basket in (None, wine))
    assert after["position"][wine].mean() < before["position"][wine].mean()
    with pytest.raises(InputError, match="one customer"):
        model.recommend(["c100", "c101"])
