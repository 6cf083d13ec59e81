"""`dfa-dask transform`."""

from typing import Any

import click

from dfa_dask.cli import options as flags


@click.command("transform")
@click.argument("model_path", metavar="MODEL")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@flags.destination_options
@flags.reading_options
@click.option("--min-events", default=1, help="Keep customers with at least this many events.")
@flags.missing_option
@flags.cluster_options
def command(
    model_path: str,
    logs: tuple[str, ...],
    out: str,
    overwrite: bool,
    min_events: int,
    **options: Any,
) -> None:
    """Score other customers on a model's tastes, so that old and new scores compare.

    The loadings, rotation, window, and any prior and calendar stay fixed. The log is read by the model's columns where
    it has them. Rows of products that the model lacks are counted as `unknown_product`, and rows outside its window are
    left out with a warning. A model does not store its missing pairs, so pass `--missing` again if they apply. The
    result is a model like any other, with the products' names but no answers and no table of customers.
    """
    from dfa_dask import load_model
    from dfa_dask.cli.tables import describe
    from dfa_dask.engine.reading_alike import read_alike
    from dfa_dask.runtime import files
    from dfa_dask.store.claim import claimed_destination

    model = load_model(model_path)
    events = read_alike(list(logs), model.info["columns"], model.info.get("rows", {}), **flags.reading_from(options))
    with claimed_destination(files.absolute(out), "transform", overwrite), flags.cluster_from(options) as client:
        transformed = model.transform(
            events,
            client=client,
            out=out,
            overwrite=overwrite,
            min_events=min_events,
            missing=flags.missing_from(options),
        )
    click.echo(describe(transformed, out))
