"""`dfa-dask features`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.cli.many_values import ManyValues
from dfa_dask.runtime.redaction import redact


@click.command("features", cls=ManyValues)
@click.argument("model_path", metavar="MODEL")
@click.argument("more", metavar="", nargs=-1)  # dates that stand apart from their flag
@click.option("--as-of", required=True, multiple=True, metavar="DATE...", help="Use only the rows before each date.")
@click.option("--category", multiple=True, metavar="NAME...", help="Add columns for each of these categories.")
@click.option("--level", metavar="COL", help="Or for every category of this level.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, more: tuple[str, ...], as_of: tuple[str, ...], out: str, **options: Any) -> None:
    """Give each customer's tastes, recency, frequency, spend and returns as they stood before some dates.

    It needs a retail model, and reads it once for all dates. A bare date means its midnight, and may lie after the
    window. A customer has a row for each date by which they had bought something. The columns are `customer`, `as_of`
    and:

    \b
    - `factor_1` ..., `se_1` ...: their tastes, with standard errors.
    - `segment`: the one whose centre is nearest to those tastes.
    - `recency`, `tenure`: days since their last and their first purchase.
    - `frequency`, `purchases`, `spend`: baskets, rows and net amount so far,
      and with `_7`, `_28`, `_91` or `_364` in so many days before.
    - `returns`, `returned`: lines and money sent back; also with `_91`.
    - `recency_in_X`, `purchases_in_X`, `purchases_91_in_X`, `spend_in_X`: for
      each category X of `--category` or `--level`.
    """
    from dfa_dask import load_model
    from dfa_dask.answers.features import chosen_categories, feature_tables
    from dfa_dask.runtime.progress import stage
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    with flags.cluster_if_asked(options) as client:
        model = load_model(model_path, client=client)._data
        tables = feature_tables(
            model, [*as_of, *more], chosen_categories(model, options["category"] or None, options["level"])
        )
        with stage("Finding the features"):
            rows = write_table(tables, out)
    click.echo(redact(f"Features at {out}: {rows:,} rows."))
