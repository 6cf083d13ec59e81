"""`dfa-dask holdout`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.cli.many_values import ManyValues
from dfa_dask.runtime.redaction import redact


@click.command("holdout", cls=ManyValues)
@click.argument("model_path", metavar="MODEL")
@click.option("--customers", required=True, metavar="FILE", help="The list: one id a line, or a table of customers.")
@click.option("--horizon", required=True, metavar="SPAN", help="How long the campaign will be measured for: 28d.")
@click.option("--share", type=float, metavar="X", help="The share to hold out. By default it is 0.2.")
@click.option("--lift", type=float, metavar="X", help="Or hold out as few as can show this lift: 0.1 is 10%.")
@click.option("--category", multiple=True, metavar="NAME...", help="Plan to count only these categories, of one level.")
@click.option("--seed", type=int, default=0, help="The same list, model and seed give the same split.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, customers: str, horizon: str, out: str, **options: Any) -> None:
    """Split a list at random for a campaign, and say what lift the split could detect.

    It needs a retail model. Everyone has the same chance to be held out, and the draw is stratified by past spend. The
    file has the columns `customer` and `group`, which is `treated` or `control`. Ids that the log lacks are split too,
    and are expected to buy nothing. Without money, the lift is of purchases.
    """
    from dfa_dask import load_model
    from dfa_dask.report.holdout import split_in_words
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    asked = {name: options[name] for name in ("share", "lift", "seed")}
    with flags.cluster_if_asked(options) as client:
        model = load_model(model_path, client=client)
        split = model.holdout(customers, horizon, category=[*options["category"]] or None, **asked)
    write_table([split], out)
    click.echo(redact("\n".join(split_in_words(split, out))))
