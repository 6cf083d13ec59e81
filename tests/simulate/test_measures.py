"""The error measures against their definitions, written out densely."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_interp_spline

from dfa_dask import DynamicFactorAnalysis, InputError, Model
from dfa_dask.core.links import LINKS
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.window import Clock, Window
from dfa_dask.runtime.runner import Runner
from dfa_dask.simulate import PaperDesign, RetailDesign, estimation_error, principal_angles, simulate

_, TRUTH = simulate(PaperDesign(customers=300, products=9, pattern="C3"))


@pytest.mark.parametrize("method", ["kernel", "static", "pooled"])
def test_error_is_the_integral_of_the_squared_difference(method):
    rng = np.random.default_rng(0)
    grid = {"kernel": np.linspace(0.1, 0.9, 5), "static": np.array([0.5]), "pooled": np.linspace(0, 1, 5)}[method]
    customers, products = rng.permutation(300)[:280], rng.permutation(9)[:7]
    factors, activity = rng.normal(size=(280, len(grid), 2)), rng.normal(size=(280, len(grid)))
    loadings = pd.DataFrame(rng.normal(size=(7, 2)), (products + 1).astype(str), ["factor_1", "factor_2"])
    fitted = factors @ loadings.to_numpy().T
    if method == "pooled":
        loadings["intercept"] = rng.normal(size=7)
        fitted += activity[..., None] + loadings["intercept"].to_numpy()
    intercept = loadings.pop("intercept").to_numpy() if method == "pooled" else None
    window = Window(Clock(dated=False), 0.0, 1.0)
    shared = Shared(loadings.index.to_numpy(), loadings.to_numpy(), intercept, np.ones(7), grid, window, LINKS["exp"])
    names = (customers + 1).astype(str)
    parts = [
        Part(names[rows], factors[rows], activity[rows] if method == "pooled" else None)
        for rows in (slice(10), slice(10, None))
    ]
    model = Model(ModelData(None, shared, parts, Runner()))

    t = np.linspace(0.1, 0.9, 901)
    true = TRUTH.factors(t)[customers] @ TRUTH.loadings.to_numpy()[products].T
    fitted = fitted if method == "static" else make_interp_spline(grid, fitted, k=1, axis=1)(t)
    measured = estimation_error(TRUTH, model, margin=None if method == "kernel" else 0.1)
    assert measured == pytest.approx(0.8 * np.mean((true - fitted) ** 2))


def test_angles_ignore_rotation_and_order_and_measure_a_planted_tilt():
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(TRUTH.loadings, mode="complete")[0]
    tilted = np.column_stack([basis[:, :2], np.cos(0.3) * basis[:, 2] + np.sin(0.3) * basis[:, 3]])
    loadings = pd.DataFrame(tilted @ rng.normal(size=(3, 3)), TRUTH.loadings.index, TRUTH.loadings.columns)
    assert principal_angles(TRUTH, loadings.sample(frac=1, random_state=0)) == pytest.approx([0.3, 0, 0], abs=1e-7)


def test_a_dated_fit_is_measured_on_the_simulated_window_only():
    log, truth = simulate(RetailDesign(customers=60, products=30, rank=2, events_per_customer=1000, constant=True))
    model = DynamicFactorAnalysis(rank=2, method="static").fit(log, client="serial")
    assert estimation_error(truth, model) < 0.05
    assert principal_angles(truth, model.loadings).max() < 0.1
    with pytest.raises(InputError, match="another window"):
        estimation_error(truth, DynamicFactorAnalysis(rank=2, method="static", burn_in=0.2).fit(log, client="serial"))
