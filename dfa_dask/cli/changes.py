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
    """Test each customer for one step along the factors. It takes a model of any method.

    For every gap between two baskets, the mean loadings of the items before are compared with those after, less what
    all customers did at that time. A steady drift shows as a step near its middle. The columns are `customer` and:

    \b
    - `time`: the first basket after the likeliest step. Everyone gets one, but
      it means something only where `p_value` is small.
    - `score`: twice the log-likelihood that the step gains. Sort by it.
    - `p_value`: from up to 1,999 shuffles of whole baskets. It is not corrected
      for testing many customers.
    - `shift_1` ...: the move along each factor, in standard deviations.
    """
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
