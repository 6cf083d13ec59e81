"""`dfa-dask shifts`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("shifts")
@click.argument("model_path", metavar="MODEL")
@click.option("--all", "everything", is_flag=True, help="List every row with p < 0.05, and not only discoveries.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, everything: bool, out: str, **options: Any) -> None:
    """List the categories that each customer started or stopped buying, or buys more or less of.

    It needs a retail model. One without categories is tested by product, and its table also has `name`. The columns
    are:

    \b
    - `customer`, `category`, `level`: who, and in what.
    - `kind`: `started`, `stopped`, `more` or `less`.
    - `time`: the first basket after the shift.
    - `before`, `after`: the share of their baskets that held the category, out
      of `baskets_before` and `baskets_after`.
    - `p_value`: the chance of such a step by luck.
    - `q_value`: the share of false discoveries among rows as sure as this.
    - `cause`: `change of store`, `withdrawn product` or `new product`, if that
      explains half of the shift.
    - `spend_change`: what the shift has won or lost so far. A loss is at most
      what they had spent on the category before.
    - `new`: whether the latest update that added rows brought it to light. A
      borderline shift can be new twice.
    - `story`: the shift in words. Categories that moved together share one.
    """
    from dfa_dask import load_model
    from dfa_dask.answers.shifts.table import find_shifts
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    with flags.cluster_if_asked(options) as client:
        shifts = find_shifts(load_model(model_path, client=client)._data)
    found = shifts.discoveries
    rows = write_table([shifts.table if everything else found], out)
    click.echo(
        f"{found['customer'].nunique():,} of the {shifts.customers:,} customers with enough baskets clearly shifted, "
        f"by {shifts.tests:,} tests."
    )
    click.echo(redact(f"Shifts at {out}: {rows:,} rows."))
