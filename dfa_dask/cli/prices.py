"""`dfa-dask prices`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("prices")
@click.argument("model_path", metavar="MODEL")
@click.option("--level", metavar="COL", help="The column of categories; by default the one that the tastes are for.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, level: str | None, out: str, **options: Any) -> None:
    """Give each category's response to the shop's past price cuts."""
    from dfa_dask import load_model
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    with flags.cluster_if_asked(options) as client:
        table = load_model(model_path, client=client).price_response(level)
    write_table([table], out)
    click.echo(redact(f"Responses at {out}: {table['response'].count():,} of {len(table):,} categories have a figure."))
