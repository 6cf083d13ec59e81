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
    """Give each category's response to the shop's past price cuts.

    It needs a retail model with money. There is no figure where fewer than five products sell in most weeks, where
    prices hardly move, or where they follow the quantity bought, as a wholesaler's do. The columns are `category` and:

    \b
    - `response`, `se`: at -2, a price 1% lower came with 2% more of the
      category's purchases. Errors are clustered by product.
    - `placebo`, `placebo_se`: the same for next week's price; expect 0.
    - `products`, `purchases`: how many moved in price; the category's size.
    - `note`: why there is no figure, or that the placebo fails.
    """
    from dfa_dask import load_model
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    with flags.cluster_if_asked(options) as client:
        table = load_model(model_path, client=client).price_response(level)
    write_table([table], out)
    click.echo(redact(f"Responses at {out}: {table['response'].count():,} of {len(table):,} categories have a figure."))
