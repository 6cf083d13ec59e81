"""`dfa-dask customers`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("customers")
@click.argument("model_path", metavar="MODEL")
@click.option("--horizon", required=True, metavar="SPAN", help="How far ahead: 28d, or a number if times are numbers.")
@click.option("--out", required=True, metavar="FILE", help="A .parquet or .csv file.")
@flags.cluster_options
def command(model_path: str, horizon: str, out: str, **options: Any) -> None:
    """Give each customer's chance of a visit, expected spend, tastes and lapse state.

    The columns are `customer` and these, as far as the model has them:

    \b
    - `p_visit`, `expected_visits`, `expected_purchases`: for the horizon.
    - `segment`, `factor_1` ...: the segment and tastes at the window's end.
    - `past_spend`, `past_visits`, `past_purchases`, `last_visit`: so far.
    - `expected_spend`: the mean to expect, after returns.
    - `spend_low`, `spend_high`: its 80% interval.
    - `lapse_state`: active, new, one-time, slipping or lapsed.
    - `lapse_p_value`: the chance of so long an absence, or so large a fall.
    - `usual_spend`, or without money `usual_purchases`: what their share of the
      last year's trade would bring in the horizon.
    - `spend_at_risk`: usual less expected, if they slip or have lapsed.
    - `usual_gap`: days between visits; a burst of visits counts as one.
    - `deal_proneness`: at 0.05, a price cut of 10% draws 5% more purchases from
      them than from the average customer.
    - `as_of`: the end of the window.
    """
    from dfa_dask import load_model

    load_model(model_path).forecast(horizon)  # refuse bad input before a cluster is started
    with flags.cluster_if_asked(options) as client:
        forecast = load_model(model_path, client=client).forecast(horizon)
        rows = forecast.save_customers(out)
    click.echo(redact(f"Customers at {out}: {rows:,} rows, {forecast.span}."))
