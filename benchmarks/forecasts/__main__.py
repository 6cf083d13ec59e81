"""The retail method's forecast beside its rivals, as means over several cuts of each log.

    python -m benchmarks.forecasts --work FOLDER --log shop.parquet 14 2017-10-15,2017-11-12,2017-12-10 [--log ...]

A log is a Parquet file of `customer`, `product` and `time`; then come the horizon in days, and the cuts. Models and
scores are kept in the work folder, so a second run does only what is missing.
"""

import json
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.forecasts import discovery_rivals, list_rivals, visit_rivals
from benchmarks.forecasts.past import Past, auc, buyers, hits, ndcg
from dfa_dask import DynamicFactorAnalysis, Model, load_model

LIST_RIVALS = {
    "own counts": list_rivals.own_counts,
    "neighbours": list_rivals.neighbours,
    "LightGBM": list_rivals.boosted,
}
VISIT_RIVALS = {"BG/NBD": visit_rivals.bg_nbd, "LightGBM": visit_rivals.boosted}
OURS = {"dfa-dask": "model", "rank 0": "model-rank-0"}
TITLES = {"all": "NDCG@10", "new": "NDCG@10 on products new to the customer", "visits": "AUC of a visit"}
Scores = dict[str, dict[str, float]]  # by measure, then by forecast


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def rivals(past: Past, settings: dict[str, Any]) -> Scores:
    customers = buyers(past.truth)
    return {
        "all": {name: ndcg(rival(past, customers), past.truth, customers) for name, rival in LIST_RIVALS.items()},
        "new": {name: discovery_rivals.new_ndcg(name, past, chosen) for name, chosen in settings.items()},
        "visits": {name: auc(rival(past), past.came) for name, rival in VISIT_RIVALS.items()},
    }


def ours(past: Past, folder: Path, tastes: bool) -> dict[str, Any]:
    if not (folder / "model.json").exists():
        estimator = DynamicFactorAnalysis(method="retail")
        estimator.fit(past.log[past.log["time"] < past.cut], client="serial", out=folder, report=False)
    model = load_model(folder, client="serial")
    if model.rank and not tastes:  # the forecast reads only a model's history and loadings, so this spares a fit
        data = model._data
        arrays = data.shared.arrays | {"rotation": data.shared.arrays["rotation"][:, :0]}
        layout = replace(data.shared.layout, segments=False)
        shared = replace(data.shared, loadings=data.shared.loadings[:, :0], arrays=arrays, layout=layout)
        model = Model(replace(data, shared=shared, folder=None))
    forecast = model.forecast(f"{past.days}d")
    listed, new = (forecast.top_products(new_only=only, fees=True).compute(scheduler="sync") for only in (False, True))
    p_visit = forecast.customers().compute(scheduler="sync").set_index("customer")["p_visit"][past.customers].to_numpy()
    lists, rows = past.lists_from(listed), past.customers.get_indexer(listed["customer"])
    bought = hits(lists, past.truth, np.arange(len(lists)))[rows, listed["position"] - 1]
    return {
        "all": ndcg(lists[buyers(past.truth)], past.truth, buyers(past.truth)),
        "new": ndcg(past.lists_from(new)[buyers(past.new_truth)], past.new_truth, buyers(past.new_truth)),
        "visits": auc(p_visit, past.came),
        "deciles": {
            "probability": deciles(listed["probability"].to_numpy(), bought),
            "p_visit": deciles(p_visit, past.came),
        },
        "rank": model.rank,
        "chosen": forecast.info["chosen"],
    }


def deciles(chance: np.ndarray, outcome: np.ndarray) -> list[tuple[float, float]]:
    """The mean forecast and the share that came true, in each tenth of the rows."""
    tenths = np.array_split(np.argsort(chance, kind="stable"), 10)
    return [(float(chance[rows].mean()), float(outcome[rows].mean())) for rows in tenths]


def one_log(work: Path, path: Path, days: int, cuts: list[str], only: str | None) -> list[tuple[Scores, Any]]:
    log = pd.read_parquet(path).astype({"customer": str, "product": str})
    past = cache(lambda cut: Past(log, pd.Timestamp(cut), days))

    def settings(name: str) -> dict[str, Any]:  # tuned once, before the first cut
        file = work / f"{path.stem}-{min(cuts)}/{name}-{days}d.json"
        return kept(file, lambda: discovery_rivals.tuned(name, past(min(cuts))))

    def at(cut: str) -> tuple[Scores, Any]:
        folder, theirs = work / f"{path.stem}-{cut}", Scores()

        def our(name: str) -> dict[str, Any]:
            return kept(
                folder / f"{OURS[name]}-{days}d.json", lambda: ours(past(cut), folder / "model", name != "rank 0")
            )

        if only != "ours":
            tuned = {name: settings(name) for name in discovery_rivals.GRIDS}
            theirs = kept(folder / f"rivals-{days}d.json", lambda: rivals(past(cut), tuned))
        results = {name: our(name) for name in OURS if only != "rivals"}
        scores = {key: {name: one[key] for name, one in results.items()} | theirs.get(key, {}) for key in TITLES}
        click.echo(f"{path.stem} {cut}: {json.dumps(scores)}", err=True)
        return scores, results.get("dfa-dask", {}).get("deciles")

    return [at(cut) for cut in cuts]


@click.command(help=__doc__)
@click.option("--work", type=Path, required=True, help="Keeps models and scores. Delete a score to measure it again.")
@click.option("--log", "logs", type=(Path, int, str), multiple=True, required=True, metavar="FILE DAYS CUT,CUT...")
@click.option("--only", type=click.Choice(["ours", "rivals"]))
def command(work: Path, logs: list[tuple[Path, int, str]], only: str | None) -> None:
    logging.getLogger("dfa_dask").setLevel(logging.WARNING)
    with threadpool_limits(1):
        results = {path.stem: one_log(work, path, days, cuts.split(","), only) for path, days, cuts in logs}
    for key, title in TITLES.items():
        by_cut = {name: pd.DataFrame([scores[key] for scores, _ in cuts]) for name, cuts in results.items()}
        means = {name: table.mean() for name, table in by_cut.items()}
        errors = {name: table.sub(table.iloc[:, 0], axis=0).sem() for name, table in by_cut.items()}
        for heading, rows in ((title, means), ("Standard error of the difference from the first, over cuts", errors)):
            click.echo(f"\n{heading}\n{pd.DataFrame(rows).T.to_string(float_format='{:.4f}'.format)}")
    for column in ("probability", "p_visit") if only != "rivals" else ():
        table = {
            name: ["{:.3f} / {:.3f}".format(*row) for row in np.mean([tenths[column] for _, tenths in cuts], axis=0)]
            for name, cuts in results.items()
        }
        click.echo(f"\n{column} by decile: forecast / observed\n{pd.DataFrame(table, range(1, 11)).to_string()}")


if __name__ == "__main__":
    command()
