import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.cli import main
from dfa_dask.simulate import RetailDesign, simulate


def changes_of(log, **settings):
    model = DynamicFactorAnalysis(**{"rank": 3, "grid": 11, "min_events": 1, **settings}).fit(log, client="serial")
    return model, model.changes().compute(scheduler="sync").set_index("customer")


def test_planted_jumps_are_found_dated_and_attributed():
    design = RetailDesign(customers=400, products=300, events_per_customer=500, constant=True, jump_share=0.3, seed=5)
    log, truth = simulate(design)
    model, changes = changes_of(log)
    jumps = truth.jumps()
    jumped = changes.index.isin(jumps.index)
    pairs = jumped.sum() * (~jumped).sum()
    assert mannwhitneyu(changes["score"][jumped], changes["score"][~jumped]).statistic / pairs > 0.9
    sure = changes[jumped & (changes["p_value"] < 0.01)]
    assert (sure["time"] - jumps["time"].reindex(sure.index)).abs().median() < pd.Timedelta(days=15)
    # Compare the shifts as changes of the products' log shares, which no rotation affects.
    ours = sure.filter(like="shift_").to_numpy() @ model.loadings.to_numpy().T
    true = (
        jumps.filter(like="factor_").loc[sure.index].to_numpy() @ truth.loadings.loc[model.loadings.index].to_numpy().T
    )
    ours, true = (shift - shift.mean(axis=1, keepdims=True) for shift in (ours, true))
    assert np.corrcoef(ours.ravel(), true.ravel())[0, 1] > 0.85
    assert np.vdot(ours, true) / np.vdot(true, true) == pytest.approx(1, abs=0.3)


def test_p_values_hold_when_baskets_have_moods():
    log, _ = simulate(RetailDesign(customers=1500, products=100, constant=True, mood=0.8, seed=6))
    p = changes_of(log, method="static")[1]["p_value"]
    assert 0.03 < (p < 0.05).mean() <= 0.07
    assert (p < 0.5).mean() == pytest.approx(0.5, abs=0.05)


def test_a_shift_that_everyone_shares_is_no_ones_own():
    rng = np.random.default_rng(0)
    customer, time = rng.integers(0, 300, 60_000), rng.random(60_000)
    first_half = rng.random(60_000) < np.where(time < 0.5, 0.3, 0.5) + 0.3 * (customer % 2)
    log = pd.DataFrame({"customer": customer, "product": rng.integers(0, 5, 60_000) + 5 * first_half, "time": time})
    assert (changes_of(log, rank=2)[1]["p_value"] < 0.05).mean() < 0.09


def test_command_writes_every_customer_whatever_the_blocks(retail, tmp_path):
    lone = retail[0].iloc[:1].assign(customer=99_999)
    log = pd.concat([retail[0], lone])
    model, _ = changes_of(log, method="static", blocks=3)
    model.save(tmp_path / "m", report=False)
    with pytest.raises(SystemExit, match="0"):
        main(["changes", str(tmp_path / "m"), "--out", str(tmp_path / "c.parquet")])
    written = pd.read_parquet(tmp_path / "c.parquet").set_index("customer")
    assert list(written) == ["time", "score", "p_value", "shift_1", "shift_2", "shift_3"]
    assert written.loc["99999", ["score", "p_value"]].tolist() == [0, 1]
    assert written.notna().all().all()
    np.testing.assert_allclose(written["score"], changes_of(log, method="static")[1]["score"], rtol=0.02, atol=0.02)
