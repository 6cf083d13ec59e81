"""Our figures beside the published ones."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pipelines.simulation import study
from pipelines.simulation.runs import Record, Results
from pipelines.simulation.study import PUBLISHED_REPLICATIONS, TABLES, TRUE_RANK, Table

METHODS = ("kernel", "static", "pooled")


def summarise(results: Results, tables: Iterable[Table]) -> pd.DataFrame:
    """One row for each cell and method or penalty that has results."""
    published = study.published()
    rows = []
    for table in tables:
        for fit in table.fits(METHODS):
            for size, setting in itertools.product(table.sizes, study.SETTINGS):
                designs = [table.design(size, setting, each) for each in range(PUBLISHED_REPLICATIONS)]
                records = [results.get(design, fit) for design in designs if results.has(design, fit)]
                if not records:
                    continue
                printed = published.loc[table.name].xs(size, level="size")[setting]
                cell = {"table": table.name, "size": size, "setting": setting, "replications": len(records)}
                cell["not_converged"] = sum(not record["converged"] for record in records)
                if fit.select:
                    rows += [cell | counts for counts in _rank_counts(records, printed)]
                else:
                    rows.append(cell | _mean(records, table.measure, fit.method, printed))
    return pd.DataFrame(rows)


def _mean(records: list[Record], measure: str, method: str, printed: pd.Series) -> dict[str, Any]:
    values = pd.Series([record[measure] for record in records])
    theirs = printed["static" if method == "static" else "kernel"]
    ours = values.mean()
    return {
        "row": method,
        "ours": ours,
        "standard_error": values.sem(),
        "published": theirs,
        "ratio": ours / theirs,
    }


def _rank_counts(records: list[Record], printed: pd.Series) -> Iterator[dict[str, Any]]:
    for penalty in ("paper", "calibrated"):
        picks = np.array([record[penalty] for record in records])
        yield {
            "row": penalty,
            "under": int((picks < TRUE_RANK).sum()),
            "over": int((picks > TRUE_RANK).sum()),
            "published_under": printed["under"],
            "published_over": printed["over"],
        }


def markdown(summary: pd.DataFrame) -> str:
    sections = []
    for name, cells in summary.groupby("table", sort=False):
        table = TABLES[str(name)]
        lines = _rank_lines(cells) if table.measure == "rank" else _mean_lines(cells, table)
        header = [["", table.size_name, "runs", *study.SETTINGS], ["---"] * (3 + len(study.SETTINGS))]
        body = "\n".join(f"| {' | '.join(line)} |" for line in [*header, *lines])
        sections.append(f"## {table.title} (`{table.name}`)\n\n{body}\n")
        if stuck := int(cells[cells["row"] != "paper"]["not_converged"].sum()):
            sections.append(f"Fits that did not converge, and are counted above: {stuck}.\n")
    return "\n".join(sections)


def _mean_lines(cells: pd.DataFrame, table: Table) -> Iterator[list[str]]:
    digits = 1 if table.measure == "angles" else 4

    def text(cell: Any) -> str:
        spread = "" if np.isnan(cell.standard_error) else f" ± {cell.standard_error:.{digits}f}"
        return f"{cell.ours:.{digits}f}{spread} / {cell.published:.{digits}f} = **{cell.ratio:.2f}**"

    for (row, size), group in cells.groupby(["row", "size"], sort=False):
        yield _line(str(row), size, _runs(group), {cell.setting: text(cell) for cell in group.itertuples()})


def _rank_lines(cells: pd.DataFrame) -> Iterator[list[str]]:
    def misses(group: pd.DataFrame, prefix: str) -> dict[str, str]:
        counts = zip(group["setting"], group[f"{prefix}under"], group[f"{prefix}over"], strict=True)
        return {setting: f"{under:.0f} : {over:.0f}" for setting, under, over in counts}

    for size, both in cells.groupby("size"):
        paper, calibrated = (both[both["row"] == penalty] for penalty in ("paper", "calibrated"))
        yield _line("published", size, str(PUBLISHED_REPLICATIONS), misses(paper, "published_"))
        yield _line("paper's penalty", size, _runs(paper), misses(paper, ""))
        yield _line("`calibrated`", size, _runs(calibrated), misses(calibrated, ""))


def _runs(group: pd.DataFrame) -> str:
    fewest, most = group["replications"].min(), group["replications"].max()
    return str(most) if fewest == most else f"{fewest}–{most}"


def _line(label: str, size: Any, runs: str, texts: dict[str, str]) -> list[str]:
    return [label, str(size), runs, *(texts.get(setting, "not run") for setting in study.SETTINGS)]


HEADING = (
    "# Simulation tables\n\n"
    "Written by `python -m pipelines.simulation`; do not edit. N is the number of customers and J of products.\n"
    "N = 2J unless a title says otherwise, and `runs` counts the replications of each cell.\n"
)
LEGEND = (
    "Error and angle cells: our mean ± its standard error / the published mean = **their ratio**.\n"
    "The pooled method is set against the published kernel figure.\n"
    "Rank cells: replications that chose too few : too many factors.\n"
)
