"""`dfa-dask fit`."""

from typing import Any

import click

from dfa_dask.cli import options as flags


@click.command("fit")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@flags.destination_options
@click.option("--reuse", is_flag=True, help="Succeed at once if MODEL was fitted to the same data and settings.")
@flags.reading_options
@flags.model_options
@flags.cluster_options
def command(logs: tuple[str, ...], out: str, overwrite: bool, reuse: bool, **options: Any) -> None:
    """Fit a model to logs: files, folders or globs. Run it again to resume after an interruption."""
    settings = flags.settings_from(options)
    events = flags.events_from(logs, options)

    from dfa_dask import DynamicFactorAnalysis
    from dfa_dask.cli.tables import describe, gain_table, rank_table
    from dfa_dask.runtime import files
    from dfa_dask.store.claim import claimed_destination

    # Claimed first, so that no cluster is started for nothing.
    with claimed_destination(files.absolute(out), "fit", overwrite, reuse), flags.cluster_from(options) as client:
        model = DynamicFactorAnalysis(**settings).fit(events, client=client, out=out, overwrite=overwrite, reuse=reuse)
    click.echo(rank_table(model) + gain_table(model))
    click.echo(describe(model, out))
