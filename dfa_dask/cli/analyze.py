"""`dfa-dask analyze`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.progress import details_shown
from dfa_dask.runtime.redaction import redact

_SETTINGS = ("segments", "levels", "start", "end", "rank", "top_products", "min_events", "max_rounds", "blocks")


@click.command("analyze")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DIR", help="Folder for the model, its report and its tables.")
@click.option("--overwrite", is_flag=True, help="Replace a model of other data that is already there.")
@flags.products_option
@click.option("--customers", metavar="FILE", help="Customer ids, with facts about each.")
@click.option("--horizon", metavar="SPAN", help="How far to forecast: 28d, or a plain number; by default it is chosen.")
@click.option("--fees", metavar="FILE", help="Products never to recommend, or `none`; by default they are spotted.")
@click.option("--segments", type=int, metavar="N", help="Groups of customers by taste; by default it is chosen.")
@flags.levels_option
@click.option("--start", metavar="T", help="First moment of the window; by default the log's.")
@click.option("--end", metavar="T", help="Last moment of the window; a bare date takes in its whole day.")
@flags.trust_dates_option
@click.option("--rank", metavar="RANKS", help="Number of tastes, or candidates: 3, 1-5 or 2,4,8; by default 0 to 32.")
@click.option("--top-products", type=int, metavar="N", help="Keep the most bought products; by default all.")
@click.option("--min-events", type=int, metavar="N", help="Keep customers with this many events; by default all.")
@click.option("--max-rounds", type=int, metavar="N", help="Rounds after which the fit gives up and warns.")
@click.option("--blocks", type=int, metavar="N", help="Blocks of customers; by default sized from the workers' memory.")
@flags.verbose_option
@flags.reading_options
@flags.cluster_options
def command(
    logs: tuple[str, ...], out: str, overwrite: bool, horizon: str | None, trust_dates: bool, **options: Any
) -> None:
    """Turn a raw export into a page of findings and the tables behind it.

    It fits the retail method, tests its forecast on the log's last weeks, and writes DIR/report.html and DIR/answers/.
    DIR is a model, so every other command takes it. Run the same command again to resume after an interruption. If DIR
    already holds the model of this log, nothing is fitted, so another horizon is cheap.

    The default horizon is the shortest of 7, 14, 28 and 91 days that holds two of the median customer's gaps between
    visits, but at most a sixth of the log. A log of weekly or monthly totals gets 1, 2 or 4 of its steps.
    """
    settings = {name: options[name] for name in _SETTINGS if options[name] is not None}
    events = flags.events_from(logs, options)
    products, customers = flags.side_tables_from(options)

    from dfa_dask.cli.tables import answer_files, describe
    from dfa_dask.workflow import run_analysis

    cluster = flags.cluster_from(options)
    given = products, customers, horizon, False if options["fees"] == "none" else options["fees"]
    with details_shown(options["verbose"]):
        model, report = run_analysis(events, out, *given, settings, trust_dates, overwrite, cluster)
    click.echo(redact("\n".join([*report.sentences, "", describe(model, out), answer_files(model, out)])))
