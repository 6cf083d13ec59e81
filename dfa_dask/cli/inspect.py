"""`dfa-dask inspect`."""

import logging
import warnings
from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.errors import DataWarning
from dfa_dask.runtime.progress import logger


@click.command("inspect")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@flags.reading_options
def command(logs: tuple[str, ...], **options: Any) -> None:
    """Show how logs would be read: the columns and why, the first events, the rows left out and the warnings.

    Of a large log it reads about 250,000 rows from up to 32 places. Of a compressed file, or of a row group of
    Parquet, it reads only the start.
    """

    def is_new(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("Columns guessed")

    logger.addFilter(is_new)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the report has them
            click.echo(str(flags.events_from(logs, options).inspect()))
    finally:
        logger.removeFilter(is_new)
