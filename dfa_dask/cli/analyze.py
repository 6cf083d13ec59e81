"""`dfa-dask analyze`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("analyze")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Folder for the model, its report and its tables.")
@click.option("--overwrite", is_flag=True, help="Replace a model of other data that is already there.")
@click.option("--products", metavar="FILE", help="Product ids, with a name or a category for each.")
@click.option("--customers", metavar="FILE", help="Customer ids, with facts about each.")
@click.option("--horizon", metavar="SPAN", help="How far to forecast: 28d, or a plain number; by default it is chosen.")
@click.option("--segments", type=int, metavar="N", help="Groups of customers by taste; by default it is chosen.")
@flags.reading_options
@flags.cluster_options
def command(
    logs: tuple[str, ...], out: str, overwrite: bool, horizon: str | None, segments: int | None, **options: Any
) -> None:
    """From a raw export to a report and three tables. Run it again to resume after an interruption."""
    events = flags.events_from(logs, options)
    products, customers = flags.side_tables_from(options)

    from dfa_dask.cli.tables import answer_files, describe
    from dfa_dask.workflow import run_analysis

    cluster = flags.cluster_from(options)
    model, report = run_analysis(events, out, products, customers, horizon, segments, overwrite, cluster)
    click.echo(redact("\n".join([*report.sentences, "", describe(model, out), answer_files(model, out)])))
