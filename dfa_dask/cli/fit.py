"""`dfa-dask fit`."""

from typing import Any

import click

from dfa_dask.cli import options as flags


@click.command("fit")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@flags.destination_options
@click.option("--reuse", is_flag=True, help="Succeed at once if MODEL was fitted to the same data and settings.")
@click.option("--start-from", metavar="MODEL", help="Refit by the retail method, keeping this model's tastes in order.")
@flags.trust_dates_option
@flags.products_option
@flags.reading_options
@flags.model_options
@flags.cluster_options
def command(
    logs: tuple[str, ...], out: str, overwrite: bool, reuse: bool, start_from: str | None, **options: Any
) -> None:
    """Fit a model of any method to logs, which are files, folders or globs.

    It prints the table of ranks and stores the model, but writes no answers: for a shop, use `analyze`. The default
    method is the paper's own estimator. The defaults below are that method's, and the retail method instead has
    `--top-products 0`, `--min-events 1`, `--tolerance 2e-4` and ranks from 0 to 32. Run the same command again to
    resume after an interruption.

    A refit with `--start-from` reads the log as that model's was read, and takes over its tables. If that model has
    answers, so has the refit.
    """
    start, method = (None, {}) if start_from is None else _stored_start(start_from)
    settings = flags.settings_from(options, **method)
    events = flags.events_from(logs, options) if start is None else _events_as_for(start, logs, options)
    products, _ = flags.side_tables_from(options)

    from dfa_dask import DynamicFactorAnalysis
    from dfa_dask.cli.tables import describe, gain_table, rank_table
    from dfa_dask.runtime import files
    from dfa_dask.store.claim import claimed_destination

    # Claimed first, so that no cluster is started for nothing.
    with claimed_destination(files.absolute(out), "fit", overwrite, reuse), flags.cluster_from(options) as client:
        model = DynamicFactorAnalysis(**settings).fit(
            events,
            products=products,
            client=client,
            out=out,
            overwrite=overwrite,
            reuse=reuse,
            start_loadings=start,
            trust_dates=options["trust_dates"],
        )
    click.echo(rank_table(model) + gain_table(model))
    click.echo(describe(model, out))


def _events_as_for(start: Any, logs: tuple[str, ...], options: flags.FlagValues) -> Any:
    from dfa_dask.engine.reading_alike import read_for_refit

    return read_for_refit(list(logs), start._held, **flags.reading_from(options))


def _stored_start(path: str) -> tuple[Any, dict[str, str]]:
    from dfa_dask import InputError, load_model
    from dfa_dask.methods import method_named

    model = load_model(path)
    if not method_named(model.info["method"]).keeps_factors:
        raise InputError(f"--start-from needs a retail model, and this one is {model.info['method']}. Drop it.")
    return model, {"method": model.info["method"]}
