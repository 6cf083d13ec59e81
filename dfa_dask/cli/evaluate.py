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
    """Fit all but the end of a log, and score the forecast of that end beside simple baselines.

    Filters apply to the fitted days alone. Held-out rows of other customers or products are counted, not scored. The
    baselines score every pair, so their time grows with customers x products. Checkpoints are kept in FILE.json.scratch
    until the run ends, so the same command resumes. On a cluster that needs an `--out` that the workers see.

    The rows of the scores are:

    \b
    - `forecast`: the learned forecast.
    - `factors_and_habit`, `factors_alone`: shares from the stored factors.
    - `paper_rule`: the last fitted rate, held level.
    - `own_counts`: the customer's own counts, and then popularity.
    - `recent_counts`: the same, with counts that halve in four holdouts.
    - `popularity`: the customer's events times the product's share.

    The keys of the file are:

    \b
    - `scores`: Poisson `deviance` per event (lower is better), `ndcg_at_10`,
      `recall_at_10` and `expected_over_actual`. Those that begin with `new_`
      leave out pairs that were bought before.
    - `differences`: the forecast less each other row, with 95% intervals. These
      cover the luck of the customers, not that of the dates.
    - `origins`: the scores at each date.
    - `visits`: `auc`, `brier`, and expected over actual.
    - `spend`: `gini`, `rmse` and `deciles`, beside `past_spend` and
      `recent_spend`; the intervals' cover; and what the `slipping` lost.
    - `totals`: each total, with its interval and the truth.
    - `audience`: the share of 20 best sellers' buyers in the top tenth.
    - `calibration`: `probability` and `p_visit` against what came, by decile.
    - `held_out`, `training`, `rule`, `settings`: what was scored and fitted.
      Counts are summed over the origins.
    """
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
