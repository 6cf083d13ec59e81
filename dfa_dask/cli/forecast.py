"""`dfa-dask forecast`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("forecast")
@click.argument("model_path", metavar="MODEL")
@click.option("--horizon", required=True, metavar="SPAN", help="How far ahead: 28d, or a number if times are numbers.")
@click.option("--top", type=click.IntRange(1), default=10, metavar="K", help="Products to list for each customer.")
@click.option("--new-only", is_flag=True, help="List only products that the customer has not bought in the window.")
@click.option("--fees/--no-fees", default=False, help="Whether to list postage, fees, bags and fuel too.")
@click.option("--level", metavar="COL", help="List the categories in this column, instead of products.")
@click.option("--only", metavar="FILE", help="List only these products, or these customer and product pairs.")
@click.option("--exclude", metavar="FILE", help="Never list these products, or these customer and product pairs.")
@click.option(
    "--rule",
    type=click.Choice(["habit", "paper"]),
    default="habit",
    help="habit: learned from the model's history. paper: the last fitted rate, held level.",
)
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, horizon: str, top: int, new_only: bool, rule: str, out: str, **options: Any) -> None:
    """List the products that each customer is most likely to buy.

    A file for `--only` or `--exclude` has a product column. If it also has a customer column, each row is a pair, and
    `--only` gives no list to a customer without a row. Unknown ids are passed over. Lists keep their length while
    enough products are allowed, and a pair's figures do not depend on these flags. The columns are `customer`,
    `product` (with `--level`, `category`) and:

    \b
    - `probability`: the chance of a purchase in the horizon (retail models).
    - `expected`: the expected number of purchases.
    - `position`: the place in the list, from 1.
    """
    from dfa_dask import load_model

    asked = {"rule": rule, "level": options["level"]}
    load_model(model_path).forecast(horizon, **asked)  # refuse bad input before a cluster is started
    with flags.cluster_if_asked(options) as client:
        forecast = load_model(model_path, client=client).forecast(horizon, **asked)
        listed = {"only": options["only"], "exclude": options["exclude"], "fees": options["fees"]}
        rows = forecast.save(out, top=top, new_only=new_only, **listed)
    click.echo(redact(f"Forecast at {out}: {rows:,} rows, {forecast.span}."))
