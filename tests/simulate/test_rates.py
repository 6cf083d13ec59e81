"""The logs have the mean rates that their truth states."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask.simulate import PaperDesign, RetailDesign, simulate
from dfa_dask.simulate.catalogue import ProductBoxes

BINS = 5


def scaled_time(log, truth):
    return ((log["time"] - truth.start) / (truth.end - truth.start)).to_numpy()


def counts_and_means(design):
    """Observed and expected events: customers x stretches of time x products."""
    log, truth = simulate(design)
    t = (np.arange(BINS * 60) + 0.5) / (BINS * 60)
    rates = np.exp(truth.factors(t) @ truth.loadings.to_numpy().T)
    means = rates.reshape(design.customers, BINS, -1, design.products).mean(axis=2) / BINS
    counts = np.zeros_like(means)
    np.add.at(counts, (log["customer"] - 1, (scaled_time(log, truth) * BINS).astype(int), log["product"] - 1), 1)
    return counts, means


def assert_poisson(counts, means):
    """Neither the total nor any cell is further from its mean than independent Poisson counts would be."""
    assert abs(counts.sum() - means.sum()) < 4 * np.sqrt(means.sum())
    large = means > 0.2
    pearson = ((counts - means) ** 2 / means)[large]
    assert abs(pearson.sum() - large.sum()) < 4 * np.sqrt((2 + 1 / means[large]).sum())


@pytest.mark.parametrize("pattern", ["C1", "C2", "C3"])
def test_independent_paper_counts_are_poisson_at_the_true_rates(pattern):
    assert_poisson(*counts_and_means(PaperDesign(pattern=pattern, dependent=False, seed=1)))


@pytest.mark.parametrize("pattern", ["C1", "C2", "C3"])
def test_dependent_paper_counts_are_poisson_for_each_place_in_a_block(pattern):
    counts, means = counts_and_means(PaperDesign(pattern=pattern, seed=2))
    for place in range(5):
        assert_poisson(counts[..., place::5], means[..., place::5])


def test_uneven_blocks_count_no_product_twice():
    counts, means = counts_and_means(PaperDesign(customers=300, products=29, pattern="C3"))
    counts, means = counts.sum(axis=(0, 1)), means.sum(axis=(0, 1))
    assert np.all(np.abs(counts - means) < 4.5 * np.sqrt(means))


def test_products_share_times_only_within_a_dependent_block():
    design = PaperDesign(customers=30)
    log, _ = simulate(design)
    visits = ((log["product"] - 1) // 5).groupby([log["customer"], log["time"]]).agg(["min", "max", "size"])
    assert (visits["min"] == visits["max"]).all()
    assert visits["size"].max() == 5
    assert not simulate(replace(design, dependent=False))[0].duplicated(["customer", "time"]).any()


@pytest.mark.parametrize(
    ("pattern", "rate", "reach", "motion"),
    [
        ("C1", "regular", 1.8, 0),
        ("C2", "regular", 1.6, 1.8),
        ("C3", "regular", 1.7, 1.2),
        ("C1", "low", 1.6, 0),
        ("C2", "low", 1.4, 1.6),
        ("C3", "low", 1.5, 1.0),
    ],
)
def test_parameters_span_the_papers_ranges(pattern, rate, reach, motion):
    _, truth = simulate(PaperDesign(customers=150, products=150, pattern=pattern, rate=rate, signal="S2"))
    paths = truth.factors(np.linspace(0, 1, 201))
    middle, swing = (paths.max(axis=1) + paths.min(axis=1)) / 2, np.ptp(paths, axis=1) / 2
    assert np.abs(middle).max() == pytest.approx(reach, rel=0.02)
    assert swing.max() == pytest.approx(motion, rel=0.02)
    assert truth.loadings.abs().max().to_numpy() == pytest.approx([reach, reach, reach / 2], rel=0.04)


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 1},
        {"rank": 3},
        {"rank": 6},
        {"constant": True},
        {"jump_share": 0.5, "jump_size": 2},
        {"mood": 0.7},
    ],
    ids=str,
)
def test_retail_counts_have_the_true_rates(options):
    """With nearly empty baskets the counts are nearly Poisson, which makes the check a sharp one."""
    design = RetailDesign(customers=20, products=60, events_per_customer=250, basket_size=0.05, **options)
    assert_poisson(*counts_and_means(design))


@pytest.mark.parametrize("mood", [0, 1])
def test_full_baskets_leave_the_mean_rate_alone(mood):
    counts, means = counts_and_means(RetailDesign(customers=1000, products=30, events_per_customer=200, mood=mood))
    score = (counts - means).sum(axis=1)  # customers are independent, whatever their baskets do
    assert np.all(np.abs(score.sum(axis=0)) < 4 * np.sqrt((score**2).sum(axis=0)))
    assert counts.sum() == pytest.approx(means.sum(), rel=0.03)


@pytest.mark.parametrize("rank", [1, 4])
def test_the_catalogue_is_exact_when_boxes_hold_many_products(rank):
    rng = np.random.default_rng(rank)
    loadings, factors = rng.normal(0, 0.6, (800, rank)), rng.normal(0, 0.8, (30, rank))
    exposure, damping = rng.uniform(2, 8, 30), rng.random(800)
    counts = np.zeros((30, 800))
    np.add.at(counts, ProductBoxes(loadings, np.zeros(rank), np.ones(rank)).draw(factors, exposure, damping, rng), 1)
    assert_poisson(counts, exposure[:, None] * np.exp(factors @ loadings.T - damping))


@pytest.mark.parametrize(("products", "rank"), [(50, 1), (500, 2), (2000, 5), (50_000, 3), (1000, 32)])
def test_retail_looks_like_retail_and_fits_inside_the_ball(products, rank):
    log, truth = simulate(RetailDesign(customers=600, products=products, rank=rank))
    assert len(log) / 600 == pytest.approx(100, rel=0.1)
    assert len(log) / log["basket"].nunique() == pytest.approx(6, rel=0.15)
    assert log["time"].is_monotonic_increasing
    assert (log.groupby("basket")[["customer", "time"]].nunique() == 1).all(axis=None)
    sales = log["product"].value_counts()
    assert sales.iloc[: products // 10].sum() > 0.3 * len(log)
    assert np.linalg.matrix_rank(truth.loadings) == rank
    assert np.linalg.norm(truth.loadings, axis=1).max() < 6
    assert np.linalg.norm(truth.factors(np.linspace(0, 1, 13)), axis=2).max() < 6


def test_jumps_are_recorded_as_planted():
    design = RetailDesign(customers=1000, products=20, events_per_customer=1, constant=True, jump_share=0.3)
    _, truth = simulate(design)
    jumps, ends = truth.jumps(), truth.factors([0, 1])
    shift = pd.DataFrame(ends[:, 1] - ends[:, 0], np.arange(1, 1001).astype(str), truth.loadings.columns)
    assert len(jumps) == pytest.approx(300, abs=50)
    assert np.allclose(shift, jumps[shift.columns].reindex(shift.index, fill_value=0))
    assert np.allclose(jumps[shift.columns].abs().sum(axis=1), ends[:, 0, 1:].std(), rtol=0.06)
    first = jumps.iloc[0]
    before, after = truth.factors([first["t"] - 1e-9, first["t"] + 1e-9], [first.name])[0]
    assert np.allclose(after - before, shift.loc[first.name])
