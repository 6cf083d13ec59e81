"""The retail method against planted truth: its choice of rank, loadings, calendar, bands and drift."""

import logging
from dataclasses import replace

import click
import numpy as np
import pandas as pd

from dfa_dask import DynamicFactorAnalysis, Model
from dfa_dask.simulate import RetailDesign, Truth, simulate

SHOP = RetailDesign(separable=True, launches=0.2, withdrawals=0.1, promotions=2, habit=0.5, leavers=0.2)


def fitted(design: RetailDesign, **options: object) -> tuple[Model, Truth]:
    log, truth = simulate(design)
    return DynamicFactorAnalysis(method="retail", **options).fit(log, client="serial"), truth


def loading_map(model: Model, truth: Truth) -> tuple[np.ndarray, float]:
    """The planted loadings' regression on the model's, and its R², with products weighted by their sales."""
    found = model.loadings.filter(like="factor").to_numpy()
    planted = truth.loadings.to_numpy()[model.loadings.index.astype(int) - 1, 1:]
    weight = np.sqrt(model._data.shared.counts)[:, None]
    found, planted = ((side - np.average(side, 0, weight[:, 0] ** 2)) * weight for side in (found, planted))
    mapping = np.linalg.lstsq(found, planted, rcond=None)[0]
    return mapping, 1 - np.sum((planted - found @ mapping) ** 2) / np.sum(planted**2)


def true_tastes(model: Model, truth: Truth) -> tuple[np.ndarray, float]:
    """The planted paths on the model's axes, and the share of the planted loadings that its loadings explain."""
    mapping, explained = loading_map(model, truth)
    t = ((model.times - truth.start) / (truth.end - truth.start)).to_numpy()
    paths = truth.factors(t, model.customers)[..., 1:] @ mapping.T
    return paths, explained


def path_measures(model: Model, truth: Truth) -> dict[str, float]:
    """What all customers share is the calendar's, so errors are centred at each time."""
    paths, explained = true_tastes(model, truth)
    estimate = model.factor_array.compute(scheduler="sync")
    errors = model.factors.compute(scheduler="sync").filter(like="se_").to_numpy().reshape(estimate.shape)
    moving, fixed = (
        (off := guess - paths) - off.mean(axis=0) for guess in (estimate, estimate.mean(axis=1, keepdims=True))
    )
    return {
        "loadings R²": explained,
        "coverage": np.mean(np.abs(moving) < 1.96 * errors),
        "drift": model.info["learned"]["drift"],
        "true drift": np.sqrt(
            np.mean((paths - paths.mean(axis=0)).var(axis=1)) / np.mean(paths.mean(axis=1).var(axis=0))
        ),
        "error / fixed": np.mean(moving**2) / np.mean(fixed**2),
    }


def calendar_correlation(model: Model, truth: Truth) -> float:
    """Of the lifts with the planted ones, over products and periods, with products weighted by their sales."""
    table = model.calendar()
    lifts, sales = (table.pivot(index="product", columns="time", values=name) for name in ("lift", "purchases"))
    step = pd.Timedelta(days=model.info["learned"]["period"])
    moments = [
        (lifts.columns + share * step - truth.start) / (truth.end - truth.start) for share in (1 / 6, 1 / 2, 5 / 6)
    ]
    planted = np.mean([truth.calendar(np.clip(t, 0, 1), lifts.index) for t in moments], axis=0)
    planted /= planted.mean(axis=1, keepdims=True) + 1e-12
    weights = np.repeat(sales.sum(axis=1).to_numpy(), lifts.shape[1])
    covariance = np.cov(lifts.to_numpy().ravel(), planted.ravel(), aweights=weights)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


@click.command()
@click.option("--seeds", default=3, help="Logs of each design.")
def main(seeds: int) -> None:
    logging.getLogger("dfa_dask").setLevel("WARNING")
    for tastes in (0, 2, 5, 12):
        ranks = [fitted(replace(SHOP, rank=tastes + 1, seed=seed))[0].rank for seed in range(seeds)]
        print(f"{tastes} planted tastes: ranks {ranks}", flush=True)
    designs = {
        "fixed tastes": replace(SHOP, constant=True),
        "drifting": SHOP,
        "drifting, no habits": replace(SHOP, habit=0.0),
        "drifting, moods": replace(SHOP, mood=0.7),
        "drifting, 20 events": replace(SHOP, customers=8000, events_per_customer=20),
        "drifting, 400 events": replace(SHOP, customers=800, events_per_customer=400),
    }
    rows = {}
    for name, design in designs.items():
        fits = [fitted(replace(design, rank=4, seed=seed), rank=3) for seed in range(seeds)]
        rows[name] = pd.DataFrame(
            [path_measures(*fit) | {"calendar": calendar_correlation(*fit)} for fit in fits]
        ).mean()
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
