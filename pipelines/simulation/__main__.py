"""Runs the replications that are still missing, then prints ours beside the published tables."""

from typing import Any

import click

from dfa_dask import InputError
from dfa_dask.scripting import Folder, cluster_from, cluster_options, run
from pipelines.simulation import runs, study
from pipelines.simulation.plot import error_plot
from pipelines.simulation.study import PUBLISHED_REPLICATIONS, SETTINGS, TABLES
from pipelines.simulation.tables import HEADING, LEGEND, METHODS, markdown, summarise

SIZES = ("100", "200", "400", "800", "1600")
SETTING_NAMES = {setting.replace(" ", "-"): setting for setting in SETTINGS}


def _several(flag: str, choices: Any, text: str) -> Any:
    def parse(context: click.Context, option: click.Parameter, value: str | None) -> tuple[str, ...]:
        names = value.split(",") if value else []
        return tuple(dict.fromkeys(click.Choice(choices).convert(name, option, context) for name in names))

    return click.option(flag, metavar="A,B", callback=parse, help=f"{text} From {', '.join(choices)}.")


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--out", default="simulation-results", show_default=True, help="Folder or s3:// URL of the results.")
@_several("--tables", list(TABLES), "Only these tables.")
@_several("--sizes", SIZES, "Only these J (N in the wide tables).")
@_several("--settings", list(SETTING_NAMES), "Only these columns.")
@_several("--method", METHODS, "By default the first two.")
@click.option(
    "--replications",
    type=click.IntRange(0, PUBLISHED_REPLICATIONS),
    help="For each cell; 0 only prints the results so far.",
)
@click.option("--full", is_flag=True, help="Every cell of every table, with the paper's 50 replications.")
@cluster_options
def command(out: str, full: bool, replications: int | None, **options: Any) -> None:
    """Repeat the paper's simulation study. Run it again with the same --out to resume, or to add more.

    With no options it is a short tour of the smaller designs.
    """
    tables = [TABLES[name] for name in options["tables"] or TABLES]
    sizes = tuple(map(int, options["sizes"] or (SIZES if full else ())))
    settings = [SETTING_NAMES[name] for name in options["settings"] or SETTING_NAMES]
    if full and replications is None:
        replications = PUBLISHED_REPLICATIONS
    tour = not (options["tables"] or sizes)
    wanted = study.plan(tables, sizes, settings, options["method"] or METHODS[:2], replications, tour)

    results = runs.Results(out)
    if work := results.missing(wanted):
        runs.logger.info("Fitting %d simulated logs; %d are already done", len(work), len(wanted) - len(work))
        with cluster_from(options) as client:
            runs.run(work, results, client)

    summary = summarise(results, tables)
    if summary.empty:
        raise InputError("No cell has results. Check --out, and that the tables have these sizes and methods.")
    text = f"{LEGEND}\n{markdown(summary)}"
    click.echo(text)
    folder = Folder(out)
    folder.write("tables.md", f"{HEADING}\n{text}".encode())
    folder.write("tables.csv", summary.to_csv(index=False).encode())
    if image := error_plot(summary):
        folder.write("error.png", image)


if __name__ == "__main__":
    run(command, None, "python -m pipelines.simulation")
