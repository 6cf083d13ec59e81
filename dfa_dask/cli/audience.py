"""`dfa-dask audience`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("audience")
@click.argument("model_path", metavar="MODEL")
@click.argument("more", metavar="", nargs=-1)  # click has no flag with any number of values
@click.option("--product", "products", multiple=True, metavar="ID...", help="One or more products.")
@click.option("--category", multiple=True, metavar="NAME...", help="Or one or more categories of one level.")
@click.option("--like", multiple=True, metavar="ID...", help="Or, for a launch, products that the new one resembles.")
@click.option("--horizon", required=True, metavar="SPAN", help="How far ahead: 28d, or a number if times are numbers.")
@click.option("--top", type=click.IntRange(1), default=1000, metavar="N", help="Customers to list.")
@click.option("--new-only", is_flag=True, help="List only customers who bought none of the products in the window.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, horizon: str, top: int, new_only: bool, out: str, **options: Any) -> None:
    """List the customers who are most likely to buy some products, from a category, or a new product.

    The columns are `customer`, `probability`, `expected` and `position`, as for `forecast`. The audience of a category
    or of several products is learned as one question, as by `predict`.
    """
    from dfa_dask import load_model
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    asked = {name: [*options[name], *options["more"]] for name in ("products", "category", "like") if options[name]}
    if len(asked) != 1:
        raise click.UsageError("Give one of --product, --category and --like.")
    load_model(model_path).forecast(horizon)  # refuse bad input before a cluster is started
    with flags.cluster_if_asked(options) as client:
        forecast = load_model(model_path, client=client).forecast(horizon)
        audience = forecast.audience(top=top, new_only=new_only, **asked)
    rows, buyers = write_table([audience], out), audience["probability"].sum()
    click.echo(redact(f"Audience at {out}: {rows:,} customers, of whom about {buyers:,.0f} will buy {forecast.span}."))
