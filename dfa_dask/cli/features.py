"""`dfa-dask features`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("features")
@click.argument("model_path", metavar="MODEL")
@click.argument("more", metavar="", nargs=-1)  # click has no flag with any number of values
@click.option("--as-of", required=True, multiple=True, metavar="DATE...", help="Use only the rows before each date.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, more: tuple[str, ...], as_of: tuple[str, ...], out: str, **options: Any) -> None:
    """Give each customer's tastes, segment, recency, frequency and spend as they stood before some dates."""
    from dfa_dask import load_model
    from dfa_dask.answers.features import feature_tables
    from dfa_dask.runtime.progress import stage
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    with flags.cluster_if_asked(options) as client:
        tables = feature_tables(load_model(model_path, client=client)._data, [*as_of, *more])
        with stage("Finding the features"):
            rows = write_table(tables, out)
    click.echo(redact(f"Features at {out}: {rows:,} rows."))
