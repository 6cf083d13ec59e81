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
    """Give each customer's chance of a visit, expected visits and purchases, and current tastes."""
    from dfa_dask import load_model

    load_model(model_path).forecast(horizon)  # refuse bad input before a cluster is started
    with flags.cluster_if_asked(options) as client:
        forecast = load_model(model_path, client=client).forecast(horizon)
        rows = forecast.save_customers(out)
    click.echo(redact(f"Customers at {out}: {rows:,} rows, {forecast.span}."))
