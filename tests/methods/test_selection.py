import numpy as np
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.methods import ranks
from dfa_dask.methods.kernel import rank_choice
from dfa_dask.simulate import PaperDesign, RetailDesign, simulate

RANKS = [1, 2, 3, 4, 5]


def pick(gains, noise):
    logliks = np.cumsum([0, *gains]) / 2
    return ranks.choose(RANKS, logliks, rank_choice.calibrated_constant(gains, noise), 1.0)


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("seed", [0, 10])
def test_calibrated_finds_the_true_rank_of_a_basket_log(rank, seed):
    log, _ = simulate(RetailDesign(customers=250, products=100, rank=rank, events_per_customer=200, seed=seed + rank))
    model = DynamicFactorAnalysis(grid=15, bandwidth=0.08).fit(log, client="serial")
    assert model.rank == rank
    assert any("largest candidate" in notice for notice in model.info["notices"]) == (rank == 5)


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_noise_estimate_is_near_the_gain_of_surplus_factors(seed):
    log, _ = simulate(PaperDesign(customers=120, products=60, rank=1, dependent=True, seed=seed))
    table = DynamicFactorAnalysis(rank="1-3", min_events=1).fit(log, client="serial").selection.iloc[1:]
    assert (table["gain"] / table["noise"]).between(0.6, 1.3).all()


@pytest.mark.parametrize(
    ("gains", "noise", "expected"),
    [
        ([9, 8, 1.05, 1], [1.1] * 4, 3),
        ([9, 8.8, 8.6, 8.4], [1.1] * 4, 5),  # flat, but far above noise
        ([9, 8, 7, 1], [1.1] * 4, 4),
        ([1.1, 1, 1, 1], [1.1] * 4, 1),
        ([6, 1, 1, 1], [7, 1.1, 1.1, 1.1], 1),  # a spike that baskets explain
        ([9, 8, 1, -0.1], [1.1] * 4, 3),  # a poor top fit does not set the level
    ],
)
def test_calibration_reads_each_shape_of_gains(gains, noise, expected):
    assert pick(gains, noise) == expected


@pytest.mark.parametrize(
    ("penalty", "constant"), [("independent", 4000 * 0.1**3.99), ("dependent", 40 * 0.1**1.99), (0.3, 0.3)]
)
def test_fixed_penalties_follow_the_papers_formulas(retail, penalty, constant):
    model = DynamicFactorAnalysis(rank="1,3", penalty=penalty, bandwidth=0.1, grid=9).fit(retail[0], client="serial")
    table, pairs = model.selection, model.info["n_customers"] * model.info["n_products"]
    np.testing.assert_allclose(table["penalty"], constant * table["rank"] * pairs)
    np.testing.assert_allclose(table["ic"], table["penalty"] - 2 * table["loglik"])
    assert model.rank == table["rank"][table["ic"].idxmin()]


def test_close_choices_and_range_ends_are_said():
    assert ranks.notices([1, 2, 3], [0, 5, 5.5], 5, 1.0) == []
    assert "close" in ranks.notices([1, 2, 3], [0, 5, 5.5], 1.05, 1.0)[0]
    assert "smallest" in ranks.notices([2, 3], [0, 0.1], 5, 1.0)[0]
