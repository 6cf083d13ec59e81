"""`dfa-dask outlook`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("outlook")
@click.argument("model_path", metavar="MODEL")
@click.option("--horizon", required=True, metavar="SPAN", help="How far ahead: 13w, or a number if times are numbers.")
@click.option("--by", metavar="COL", help="A level of categories, store or product; by default the whole shop.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, horizon: str, by: str | None, out: str, **options: Any) -> None:
    """Forecast the whole till by week: spend, units and visits.

    It needs a retail model. The horizon begins with the day after the log's last, so the first and last week may be
    short. A log of numeric times has runs of steps in place of weeks. The columns are:

    \b
    - `time`: the week's Monday.
    - `group`: with `--by`; empty for sales that have none.
    - `measure`: `spend` (after returns), `units` or `visits`.
    - `expected`, `low`, `high`: the forecast and its 80% interval.
    - `known`, `new`, `guests`: the parts of `expected` that come from the
      model's customers, from customers yet to come, and from guests.
    """
    from dfa_dask import load_model
    from dfa_dask.runtime.spreadsheet import check_ending, write_table

    check_ending(out)
    with flags.cluster_if_asked(options) as client:
        table = load_model(model_path, client=client).outlook(horizon, by=by)
    write_table([table], out)
    measure = table["measure"].iloc[0]
    sums = table[table["measure"] == measure][["expected", "known", "new", "guests"]].sum()
    click.echo(
        "Expected {measure}: {expected:,.0f}. Known customers bring {known:,.0f}, new ones {new:,.0f} and guests "
        "{guests:,.0f}.".format(measure=measure, **sums)
    )
    click.echo(redact(f"Outlook at {out}: {len(table):,} rows, for {table['time'].nunique()} week(s)."))
