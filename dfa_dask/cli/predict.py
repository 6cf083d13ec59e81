"""`dfa-dask predict`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.cli.many_values import ManyValues
from dfa_dask.runtime.redaction import redact


@click.command("predict", cls=ManyValues)
@click.argument("model_path", metavar="MODEL")
@click.option("--target", required=True, metavar="T", help="spend, visits, purchases, units or returns.")
@click.option("--horizon", required=True, metavar="SPAN", help="How far ahead: 28d, or a number if times are numbers.")
@click.option("--category", multiple=True, metavar="NAME...", help="Count only these categories, of one level.")
@click.option("--product", multiple=True, metavar="ID...", help="Count only these products.")
@click.option("--store", multiple=True, metavar="NAME...", help="Count only these stores.")
@click.option("--new-only", is_flag=True, help="Ask only about customers who never bought there.")
@click.option("--at-least", metavar="X", help="Ask for the chance of at least X, or of a share of their usual: 150%.")
@click.option("--under", metavar="X", help="Ask for the chance of less than X, or of a share of their usual: 50%.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, target: str, horizon: str, out: str, **options: Any) -> None:
    """Answer a question about every customer, such as who will spend over 50 on coffee.

    It needs a retail model. `spend` and `units` are after returns, `purchases` counts lines bought, and `returns` lines
    sent back. A line counts if it is in any of the categories or products, and in any of the stores. A percentage is of
    the customer's own mean over the last year, and only those who have such a mean are asked. The columns are
    `customer` and:

    \b
    - `expected`: the mean to expect.
    - `probability`: with `--at-least` or `--under`, the chance of a yes.
    - `position`: 1 for the highest `probability`, or else `expected`.
    """
    from dfa_dask import load_model
    from dfa_dask.runtime.spreadsheet import check_ending

    check_ending(out)
    asked = {name: options[name] or None for name in ("category", "product", "store", "at_least", "under")}
    with flags.cluster_if_asked(options) as client:
        prediction = load_model(model_path, client=client).predict(
            target, horizon, new_only=options["new_only"], **asked
        )
    rows = prediction.save(out)
    click.echo(repr(prediction))
    click.echo(redact(f"Predictions at {out}: {rows:,} rows."))
