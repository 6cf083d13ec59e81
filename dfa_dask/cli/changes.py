"""`dfa-dask changes`."""

from collections.abc import Iterator
from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("changes")
@click.argument("model_path", metavar="MODEL")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file, one row a customer.")
@flags.cluster_options
def command(model_path: str, out: str, **options: Any) -> None:
    """Test each customer for a shift of taste: when, in which tastes, and with what p-value."""
    from dfa_dask import load_model
    from dfa_dask.answers.changes import change_tables
    from dfa_dask.runtime.progress import stage
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    flagged = []
    with flags.cluster_if_asked(options) as client, stage("Testing for changes") as progress:
        model = load_model(model_path, client=client)._data

        def tables() -> Iterator[Any]:
            for table in change_tables(model):
                flagged.append(int((table["p_value"] < 0.05).sum()))
                progress.count(len(flagged), len(model.sources), "parts")
                yield table

        write_table(tables(), out)
    count = model.manifest.n_customers
    chance = f"chance alone would give about {0.05 * count:,.0f}"
    click.echo(redact(f"{sum(flagged):,} of {count:,} customers have p < 0.05; {chance}. Written to {out}."))
