"""Segments, on a log whose customers were put into groups."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from dfa_dask import DynamicFactorAnalysis, InputError, load_model
from dfa_dask.answers import segments
from dfa_dask.answers.segments import SegmentSurvey
from dfa_dask.core.one_pass import answered
from dfa_dask.methods.retail.tastes.segmentation import find_segments
from tests import shops

RETAIL = DynamicFactorAnalysis(method="retail", rank=2, period=7, grid=9)
GROUP, MOVERS = np.repeat([0, 1, 2], [150, 100, 50]), 15


@pytest.fixture(scope="module")
def log():
    """Each group favours an aisle of 40 products. The last buys ever more, and some of the first join the second."""
    rng, customer = np.random.default_rng(0), np.arange(len(GROUP)).repeat(90)
    group = GROUP[customer]
    time = rng.random(len(customer)) ** np.where(group == 2, 0.5, 1) * 300
    group[(customer < MOVERS) & (time > 150)] = 1
    aisle = np.where(rng.random(len(group)) < 0.7, group, rng.integers(3, size=len(group)))
    return pd.DataFrame({"customer": customer, "product": 40 * aisle + rng.integers(40, size=len(aisle)), "time": time})


@pytest.fixture(scope="module")
def model(log):
    return RETAIL.fit(log, client="serial")


def members(model):
    table = model.forecast(14).customers().compute(scheduler="sync").astype({"customer": int})
    return table.set_index("customer")["segment"].sort_index()


def test_planted_groups_are_found_and_described(log, model):
    tables, segment = answered(model._data, SegmentSurvey), members(model)
    assert adjusted_rand_score(GROUP[MOVERS:], segment[MOVERS:]) > 0.95
    assert tables.silhouette > 0.25
    pd.testing.assert_frame_equal(tables.summary, model.segments)
    summary, of_rows = tables.summary.set_index("segment"), log["customer"].map(segment)
    assert summary["customers"].tolist() == segment.value_counts().sort_index().tolist()
    np.testing.assert_allclose(summary["share_of_purchases"], of_rows.value_counts(normalize=True).sort_index())
    early, late = (of_rows[rows].value_counts(normalize=True) for rows in (log["time"] < 100, log["time"] > 200))
    np.testing.assert_allclose(summary["growth"], (late / early - 1).sort_index(), rtol=0.01, atol=0.005)
    assert (summary["growth"] > 2 * summary["growth_se"]).tolist() == [False, False, True]
    assert (
        tables.favourites["product"]["product"].astype(int) // 40 + 1 == tables.favourites["product"]["segment"]
    ).all()
    assert (tables.favourites["product"]["lift"] > 1.2).all()
    np.testing.assert_allclose(tables.by_time.groupby("time")["share"].sum(), 1)


def test_only_clear_moves_are_counted(model):
    part = next(model._data.map(lambda part, shared: part, history=True))
    centres, factors = segments.centres_of(model._data.shared), part.factors.copy()
    factors[:] = centres[0]
    factors[:7, 5:] = centres[1]
    factors[7:20, 5:] = 0.49 * centres[0] + 0.51 * centres[1]  # over the border, but within the error
    moves = segments._moves(replace(part, factors=factors, errors=np.full_like(factors, 0.2)), model._data.shared)
    assert moves[moves["moved"]].values.tolist() == [[1, 2, True]] * 7
    found = answered(model._data, SegmentSurvey).moves
    assert found["customers"].sum() <= MOVERS
    assert found[["source", "target"]].values.tolist() in ([], [[1, 2]])


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_segments_keep_their_numbers_through_an_update_that_changes_their_sizes(log, tmp_path):
    early = (log["time"] < 270) & (log["customer"] >= 70)
    model = RETAIL.fit(log[early], client="serial", out=tmp_path, report=False)
    before = members(model)
    model.update(log[~early], client="serial", report=False)
    after = members(load_model(tmp_path))
    assert (after[before.index] == before).mean() > 0.98
    assert (before.value_counts().idxmax(), after.value_counts().idxmax()) == (1, 2)


def test_a_large_model_is_described_from_the_same_sample_however_it_is_split(log, model, monkeypatch):
    monkeypatch.setattr(segments, "_MOST_CUSTOMERS", 200)
    one, many = (
        answered(each._data, SegmentSurvey) for each in (model, replace(RETAIL, blocks=5).fit(log, client="serial"))
    )
    assert one.sampled
    pd.testing.assert_frame_equal(one.summary, many.summary, atol=1e-3)
    assert one.summary["customers"].sum() == pytest.approx(len(GROUP), abs=2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("groups", [2, 4, 5])
def test_distinct_groups_are_counted_and_a_continuum_is_told_from_them(groups, seed):
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(400, 5))
    centres, silhouette = find_segments(
        0.1 * cloud + np.eye(5)[rng.integers(groups, size=400)], np.eye(5), np.eye(5), None, seed
    )
    assert len(centres) == groups
    assert silhouette > 0.15 > find_segments(cloud[:, : groups - 1], *[np.eye(groups - 1)] * 2, None, seed)[1]


def test_two_samples_of_a_round_cloud_are_cut_alike_by_what_people_buy():
    rng, metric = np.random.default_rng(0), np.diag([9.0, 3, 0.1, 0.1, 0.1, 0.1])
    first, second, others = rng.normal(size=(3, 1500, 6))

    def agreement(metric):
        centres = [find_segments(cloud, np.eye(6), metric, 3, seed)[0] for seed, cloud in enumerate((first, second))]
        return adjusted_rand_score(
            *(((others[:, None] - each) ** 2 @ metric.diagonal()).argmin(axis=1) for each in centres)
        )

    assert agreement(metric) > 0.7 > agreement(np.eye(6))


def test_a_customer_joins_the_centre_whose_shares_of_products_are_nearest_to_theirs(model):
    shared, part = model._data.shared, next(model._data.map(lambda part, shared: part))
    logs = (part.factors[:, -1, None] - segments.centres_of(shared)) @ shared.loadings.T
    share = shared.counts / shared.counts.sum()
    nearest = (logs**2 @ share - (logs @ share) ** 2).argmin(axis=1) + 1
    assert members(model)[part.customers.astype(int)].tolist() == nearest.tolist()


def test_the_number_can_be_given_and_rank_0_has_one_segment(log, retail_model):
    assert len(replace(RETAIL, segments=5).fit(log, client="serial").segments) == 5
    flat = replace(RETAIL, rank=0, segments=3).fit(log, client="serial")
    assert flat.segments["customers"].tolist() == [len(GROUP)]
    assert "segments" not in flat.report().tables
    assert set(members(flat)) == {1}
    assert "only 1 segment" in flat.info["notices"][-1]
    with pytest.raises(InputError, match="no segments"):
        DynamicFactorAnalysis(segments=3).fit(log, client="serial")
    with pytest.raises(InputError, match="no segments"):
        _ = retail_model.segments


def test_only_those_whose_own_purchases_say_so_change_their_segment(tmp_path):
    log = shops.plain(visits=6)  # so few that many stand near a border
    number, late = log["customer"].str[1:].astype(int), shops.day_of(log) >= 340
    estimator = DynamicFactorAnalysis(method="retail", rank=3, segments=7, blocks=2)
    estimator.fit(log[~late], client="serial", out=tmp_path, report=False)
    before = segments_by_customer(load_model(tmp_path))
    convert = (
        log[number % 4 == 1]
        .iloc[:400]
        .assign(customer="c0", time=lambda rows: log["time"].max() - pd.to_timedelta(rows.index % 20, "D"))
    )
    for delivery in (log[late & (number % 2 == 0)], convert):
        load_model(tmp_path).update(delivery, client="serial", report=False)
    after = segments_by_customer(load_model(tmp_path))[before.index]
    moved = set(before.index[before != after])
    assert "c0" in moved
    assert moved - {"c0"} <= set(log["customer"][late & (number % 2 == 0)])
    assert len(moved) < 5
    assert (
        load_model(tmp_path).segments["customers"].tolist()
        == segments_by_customer(load_model(tmp_path)).value_counts().sort_index().tolist()
    )


def test_a_refit_that_starts_from_a_model_keeps_its_segments():
    log, estimator = shops.plain(), DynamicFactorAnalysis(method="retail", rank=3, segments=6)
    first = estimator.fit(log[shops.day_of(log) < 270], client="serial")
    again = replace(estimator, segments=None, seed=1).fit(log, start_loadings=first.loadings, client="serial")
    np.testing.assert_allclose(again.segments.filter(like="factor"), first.segments.filter(like="factor"), atol=1e-9)
    before = segments_by_customer(first)
    assert (segments_by_customer(again)[before.index] == before).mean() > 0.7


def segments_by_customer(model):
    return model.forecast("28d").customers().compute(scheduler="sync").set_index("customer")["segment"]
