"""`dfa-dask update`."""

from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.progress import details_shown


@click.command("update")
@click.argument("model_path", metavar="MODEL")
@click.argument("logs", metavar="[LOG]...", nargs=-1)
@click.option("--out", metavar="MODEL2", help="Folder for the updated model; by default MODEL itself.")
@click.option("--overwrite", is_flag=True, help="Replace a model that is already at --out.")
@click.option("--keep", metavar="SPAN", help="Drop history older than this, counted back from the last row: 365d.")
@click.option("--start", metavar="T", help="Remove rows before this time, or let older ones back in.")
@click.option("--end", metavar="T", help="Remove rows after this time; a bare date takes in its whole day.")
@flags.trust_dates_option
@click.option(
    "--trust-prices", is_flag=True, help="Accept prices of another order than the model's; else they are refused."
)
@click.option("--forget", metavar="FILE", help="Customers to erase: one id a line, or a table of customers.")
@click.option("--quick", is_flag=True, help="Keep the loadings until 2% of the model has changed.")
@flags.products_option
@flags.verbose_option
@flags.reading_options
@flags.cluster_options
def command(model_path: str, logs: tuple[str, ...], out: str | None, **options: Any) -> None:
    """Add new rows to a retail model, and write its page and answers again.

    Rows that the model already holds are not counted again. The logs are read as the model's own log was, unless a flag
    says otherwise. An empty delivery warns and exits 0.

    A model that was fitted with `--top-products` takes new products only while it has room. With `--min-events`, a
    customer enters once their lines are enough. Rows that are older than `--keep` stay out of later deliveries too.
    A remembered `--where` is skipped if the delivery lacks its column, or if you give one for that column.
    """
    from dfa_dask import load_model
    from dfa_dask.cli.tables import describe, new_shifts, update_summary
    from dfa_dask.engine.update.request import read_request
    from dfa_dask.runtime import files
    from dfa_dask.store.claim import claimed_destination

    model = load_model(model_path)
    asked = {
        name: options[name]
        for name in ("keep", "start", "end", "trust_dates", "trust_prices", "forget", "quick", "overwrite")
    }
    asked["products"] = flags.side_tables_from(options)[0]
    read = read_request(model._data, list(logs) or None, flags.reading_from(options), **asked)
    claim = claimed_destination(files.absolute(out or model_path), "update", True)
    with claim, details_shown(options["verbose"]), flags.cluster_from(options) as client:
        updated = model._update(*read, client=client, out=out, report=True)
        shifts = new_shifts(updated, options["quick"])
    click.echo("\n".join([update_summary(updated), *shifts]))
    click.echo(describe(updated, out or model_path))
