"""`dfa-dask evaluate`."""

from typing import Any

import click

from dfa_dask.cli import options as flags


@click.command("evaluate")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--holdout", required=True, metavar="SPAN", help="How much of the end to hold out: 56d, or a number.")
@click.option("--origins", type=click.IntRange(1), default=1, help="Holdouts to score, back to back; each costs a fit.")
@click.option("--out", required=True, metavar="FILE.json", help="File for the scores; checkpoints go beside it.")
@flags.trust_dates_option
@flags.products_option
@flags.reading_options
@flags.model_options
@flags.cluster_options
def command(logs: tuple[str, ...], holdout: str, origins: int, out: str, **options: Any) -> None:
    """Fit all but the end of a log, and score the forecast of that end beside simple baselines."""
    settings = flags.settings_from(options)
    events, (products, _) = flags.events_from(logs, options), flags.side_tables_from(options)

    from dfa_dask import DynamicFactorAnalysis

    with flags.cluster_from(options) as client:
        estimator = DynamicFactorAnalysis(**settings)
        evaluation = estimator.evaluate(
            events,
            holdout=holdout,
            origins=origins,
            trust_dates=options["trust_dates"],
            products=products,
            client=client,
            out=out,
        )
    click.echo(str(evaluation))
