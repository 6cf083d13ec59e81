"""The pooled method against planted truth: `python -m benchmarks.pooled_accuracy [coverage|transform|rank]...`."""

import itertools
import logging
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dfa_dask import DataWarning, DynamicFactorAnalysis, Model
from dfa_dask.simulate import PaperDesign, RetailDesign, estimation_error, simulate

CELLS = list(itertools.product(("S1", "S2"), ("C1", "C2", "C3")))
SEEDS = range(3)


def fit(log: Any, truth: Any, method: str = "pooled", **options: Any) -> Model:
    estimator = DynamicFactorAnalysis(
        method=method, top_products=0, min_events=1, start=truth.start, end=truth.end, **options
    )
    return estimator.fit(log, client="serial")


def band_coverage(truth: Any, model: Model) -> float:
    """The share of customers, grid points and factors whose 95% band holds the true factor.

    Factors have no axes of their own. The true ones are put on the model's by regressing the true log rates,
    less the intercepts, on the fitted loadings and a constant. That uses no fitted path.
    """
    loadings, rank = model.loadings, model.rank
    columns = np.column_stack([loadings.iloc[:, :rank], np.ones(len(loadings))])
    targets = np.column_stack([truth.loadings.loc[loadings.index], -loadings["intercept"]])
    onto = np.linalg.lstsq(columns, targets, rcond=None)[0][:rank]
    true = truth.factors(model.grid, model.customers) @ onto[:, :-1].T + onto[:, -1]
    table = model.factors.compute(scheduler="sync")
    fitted, errors = (table.filter(regex=rf"^{name}_\d").to_numpy().reshape(true.shape) for name in ("factor", "se"))
    return float(np.mean(np.abs(fitted - true) <= 1.96 * errors))


def coverage() -> Iterator[list[str]]:
    def mean(design: Any, rank: int) -> str:
        drawn = (simulate(replace(design, seed=seed)) for seed in SEEDS)
        return f"{np.mean([band_coverage(truth, fit(log, truth, rank=rank)) for log, truth in drawn]):.1%}"

    yield ["Events", "J", *map(" ".join, CELLS)]
    for dependent, size in ((False, 100), (False, 200), (False, 400), (True, 100)):
        base = PaperDesign(customers=2 * size, products=size, dependent=dependent)
        cells = [mean(replace(base, signal=signal, pattern=pattern), 3) for signal, pattern in CELLS]
        yield ["dependent" if dependent else "independent", str(size), *cells]
    for events, mood in ((15, 0), (100, 0), (100, 1)):
        design = RetailDesign(customers=1000, products=200, events_per_customer=events, mood=mood)
        yield [f"baskets: {events} events, mood {mood}", "200", mean(design, 2)]


def transform() -> Iterator[list[str]]:
    """Fit the odd-numbered customers, and transform both them and the even-numbered."""
    yield ["Design", "Method", "Largest change of a fitted factor", "Error, fitted", "Error, held back", "Ratio"]
    designs = {
        "S1 C3, 800 x 200": PaperDesign(customers=800, products=200, pattern="C3"),
        "retail, 4,000 x 200": RetailDesign(customers=4000, products=200, events_per_customer=200),
    }
    for name, design in designs.items():
        log, truth = simulate(design)
        seen, new = log[log["customer"] % 2 == 1], log[log["customer"] % 2 == 0]
        for method in ("pooled", "kernel", "static"):
            model = fit(seen, truth, method, rank=3)
            again, held = (model.transform(part, client="serial") for part in (seen, new))
            factors = [each.factor_array.compute()[np.argsort(each.customers)] for each in (model, again)]
            errors = [estimation_error(truth, each) for each in (model, held)]
            change = np.abs(factors[0] - factors[1]).max()
            yield [name, method, f"{change:.4f}", *(f"{error:.4f}" for error in errors), f"{errors[1] / errors[0]:.2f}"]


def rank() -> Iterator[list[str]]:
    yield ["Events", "J", *map(" ".join, CELLS)]
    for dependent, size in ((True, 100), (False, 100)):
        base, cells = PaperDesign(customers=2 * size, products=size, dependent=dependent), []
        for signal, pattern in CELLS:
            drawn = (simulate(replace(base, signal=signal, pattern=pattern, seed=seed)) for seed in SEEDS)
            cells.append(", ".join(str(fit(log, truth).rank) for log, truth in drawn))
        yield ["dependent" if dependent else "independent", str(size), *cells]


if __name__ == "__main__":
    logging.getLogger("dfa_dask").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", DataWarning)  # the designs have a few very heavy customers
    tables = {table.__name__: table for table in (coverage, transform, rank)}
    for chosen in sys.argv[1:] or tables:
        for row in tables[chosen]():
            print("|", " | ".join(row), "|", flush=True)
        print()
