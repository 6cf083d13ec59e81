"""Replications: one task for each simulated log, and one small file for each finished fit."""

import json
import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dfa_dask import ConvergenceWarning, DataWarning
from dfa_dask.scripting import Folder
from dfa_dask.simulate import PaperDesign, estimation_error, principal_angles, simulate
from dfa_dask.version import identity
from pipelines.simulation import study
from pipelines.simulation.study import Fit, Work

Record = dict[str, Any]
SECONDS_BETWEEN_LINES = 10

logger = logging.getLogger("dfa_dask")
progress = logger.getChild("simulation")
progress.setLevel(logging.INFO)


class Results:
    """Finished fits. Each state of the source has a folder of its own, so another solver's results are never reused."""

    def __init__(self, out: str) -> None:
        self.folder = Folder(f"{Folder(out).url}/fits/{identity()}")
        self.names = set(self.folder.names())

    def has(self, design: PaperDesign, fit: Fit) -> bool:
        return self._name(design, fit) in self.names

    def missing(self, work: Work) -> Work:
        left = {design: [fit for fit in fits if not self.has(design, fit)] for design, fits in work.items()}
        return {design: fits for design, fits in left.items() if fits}

    def get(self, design: PaperDesign, fit: Fit) -> Record:
        return json.loads(self.folder.read(self._name(design, fit)))

    def put(self, design: PaperDesign, fit: Fit, record: Record) -> None:
        self.folder.write(self._name(design, fit), json.dumps(record).encode())
        self.names.add(self._name(design, fit))

    @staticmethod
    def _name(design: PaperDesign, fit: Fit) -> str:
        return f"{study.cell_name(design)}/{design.seed}-{fit.name}.json"


def run(work: Work, results: Results, client: Any) -> None:
    """Fan the logs out over the cluster, in the order given, and store each result as it arrives."""
    from distributed import as_completed

    with _restoring():
        futures = {
            client.submit(_replicate_quietly, design, fits, pure=False, priority=-place): design
            for place, (design, fits) in enumerate(work.items())
        }
        reported = time.monotonic()
        for done, future in enumerate(as_completed(futures, loop=client.loop), start=1):
            design = futures[future]
            for fit, record in zip(work[design], future.result(), strict=True):
                results.put(design, fit, record)
            if done == len(work) or time.monotonic() > reported + SECONDS_BETWEEN_LINES:
                reported = time.monotonic()
                progress.info("Finished %d of %d simulated logs", done, len(work))


@contextmanager
def _restoring() -> Iterator[None]:
    """Undo what tasks that run on this process's threads do to it."""
    level = logger.level
    try:
        with warnings.catch_warnings(), threadpool_limits(1):
            yield
    finally:
        logger.setLevel(level)


def _replicate_quietly(design: PaperDesign, fits: list[Fit]) -> list[Record]:
    """Thousands of fits must not each report progress. Their convergence is in the record."""
    logger.setLevel(logging.WARNING)
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", DataWarning)
    return replicate(design, fits)


def replicate(design: PaperDesign, fits: list[Fit]) -> list[Record]:
    """Simulate one log and fit it in each way, from a cold start, in this thread."""
    from dfa_dask import DynamicFactorAnalysis

    log, truth = simulate(design)
    records = []
    for fit in fits:
        options: dict[str, Any] = {"rank": study.CANDIDATES if fit.select else design.rank}
        if fit.method == "kernel":
            options |= {"grid": fit.grid, "bandwidth": study.bandwidth(design)}
        estimator = DynamicFactorAnalysis(method=fit.method, top_products=0, min_events=1, start=0, end=1, **options)
        began = time.thread_time()
        model = estimator.fit(log, client="serial")
        record: Record = {
            "cpu_seconds": time.thread_time() - began,
            "converged": bool(model.selection["converged"].all()),
        }
        if fit.select:
            # A fit of its own, as ranks that lose under one penalty are fitted too roughly to judge the other.
            paper = replace(estimator, penalty=study.penalty_per_factor(design)).fit(log, client="serial")
            record["converged"] &= bool(paper.selection["converged"].all())
            record |= _choices(design, paper, model)
        else:
            record["error"] = estimation_error(truth, model, margin=study.bandwidth(design))
            record["angles"] = 1e6 * float(np.prod(np.sin(principal_angles(truth, model.loadings))))
        records.append(record)
    return records


def _choices(design: PaperDesign, paper: Any, calibrated: Any) -> Record:
    per_pair = 2 * paper.selection["loglik"].to_numpy() / (design.customers * design.products)
    return {
        "paper": paper.rank,
        "calibrated": calibrated.rank,
        "gains": np.diff(per_pair).tolist(),
        "selection": calibrated.info["selection"],
    }
