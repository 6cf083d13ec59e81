"""`dfa-dask report`."""

import os
from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("report")
@click.argument("model_path", metavar="MODEL")
@flags.products_option
@click.option("--customers", metavar="FILE", help="Customer ids, with covariates to regress the factors on.")
@click.option("--formula", metavar="TERMS", help='Such as "age + income * children"; by default every usable column.')
@click.option("--encoding", metavar="NAME", help="For side tables that are not UTF-8, UTF-16 or Windows-1252.")
@click.option("--out", metavar="FILE.html", help="Where the page goes; by default MODEL/report.html.")
@click.option("--tables", metavar="DIR", help="Also write each table there, as CSV.")
@flags.cluster_options
def command(model_path: str, formula: str | None, out: str | None, tables: str | None, **options: Any) -> None:
    """Write the page that explains a stored model's factors. The model remembers side tables; `none` drops one."""
    from dfa_dask import InputError, load_model
    from dfa_dask.report.report import check_page_name
    from dfa_dask.runtime import files
    from dfa_dask.runtime.spreadsheet import write_table
    from dfa_dask.store.folder import REPORT

    page = check_page_name(out or f"{files.absolute(model_path)}/{REPORT}")
    if tables is not None and os.path.isfile(tables):
        raise InputError(f"{tables} is a file. Give --tables a folder.")
    products, customers = flags.side_tables_from(options)
    remember = out is None or any(given is not None for given in (products, customers, formula))
    with flags.cluster_if_asked(options) as client:
        model = load_model(model_path, client=client)
        report = model.report(products=products, customers=customers, formula=formula, remember=remember)
    report.save(page)
    click.echo(redact(f"Report at {page}."))
    if tables is not None:
        for name, table in report.tables.items():
            write_table([table], f"{files.absolute(tables)}/{name}.csv")
        click.echo(redact(f"{len(report.tables)} tables in {files.absolute(tables)}."))
