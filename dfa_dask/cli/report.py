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
    """Write a stored model's page again, with new tables of products or customers if you give them.

    It does not need the log. The model remembers the tables and the formula, and `none` drops a table. In a folder of
    `analyze`, the answers are written again too. With `--out` and no new table, the folder is left alone.

    Each factor's mean over time is regressed on the customers' columns by least squares. The intervals leave out the
    factors' own estimation error. Without a formula, columns are skipped if they are dates, constant, mostly blank, or
    text with over 20 values. Customers with a blank in a used column are left out. The baseline of a text column is its
    commonest value, and that of a pandas categorical its first.

    The formula is in patsy's language, which evaluates Python, so use only formulas that you trust. It may have 100
    terms, such as `income * children`, `C(store)`, `np.log(spend)`, `I(age ** 2)` or `C(income, Treatment('75K+'))`.
    Put a header with spaces in backticks.
    """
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
