"""The paper's grocery study: `python -m pipelines.grocery`."""

import os
import textwrap
from typing import TYPE_CHECKING, Any

import click

from dfa_dask.scripting import cluster_from, cluster_options, redact, run, summary

if TYPE_CHECKING:
    import pandas as pd

_OWN_FOLDER = "grocery-model"


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--data", metavar="DIR", help="dunnhumby's original two-year files; by default the packaged year.")
@click.option("--out", default=_OWN_FOLDER, metavar="MODEL", help="Folder for the model and its report.")
@click.option("--overwrite", is_flag=True, help=f"Replace a different model at --out; implied for {_OWN_FOLDER}.")
@click.option("--export", metavar="DIR", help="Only write transactions, products and customers there, as Parquet.")
@cluster_options
def command(data: str | None, out: str, overwrite: bool, export: str | None, **options: Any) -> None:
    """Fit dunnhumby's grocery data at ranks 1 to 5, and explain the factors."""
    from dfa_dask import DynamicFactorAnalysis, read_events
    from pipelines import grocery_data

    grocery = grocery_data.packaged() if data is None else grocery_data.original(data)
    if export is not None:
        grocery.export(export)
        click.echo(redact(f"Wrote transactions.parquet, products.parquet and customers.parquet to {export}."))
        return

    # Another cluster's workers need not have the packaged file at this machine's path.
    remote = options["scheduler"] or os.environ.get("DASK_SCHEDULER_ADDRESS")
    events = read_events(grocery.transactions() if remote else grocery.log, **grocery.columns)
    with cluster_from(options) as client:
        model = DynamicFactorAnalysis(rank=range(1, 6), **grocery.filters).fit(
            events, client=client, out=out, reuse=True, overwrite=overwrite or out == _OWN_FOLDER, report=False
        )
        click.echo(summary(model, out))
        report = model.report(products=grocery.products, customers=grocery.customers, formula=grocery_data.FORMULA)
    page = f"{out.rstrip('/')}/report.html"
    report.save(page)
    click.echo(f"\n{dominant_products(report.tables)}\n\n{regression(report.tables)}")
    click.echo(f"\nThe report is at {redact(page)}.")


def dominant_products(tables: dict[str, "pd.DataFrame"]) -> str:
    lines = []
    for factor, products in tables["dominant_products"].groupby("factor"):
        categories = tables["dominant_categories"].query(f"factor == {factor} and products > 1")
        counted = ", ".join(f"{row.category} ({row.products})" for row in categories.itertuples())
        lines.append(f"Factor {factor}: the categories of its {len(products)} dominant products, and the first five")
        lines += textwrap.wrap(counted, 110, initial_indent="  ", subsequent_indent="  ")
        if isinstance(opposite := tables["factors"]["opposite"][factor - 1], str):
            lines.append(f"  Low scores go with: {opposite}")
        lines += [f"    {row.product:>9}  {row.name} [{row.category}]" for row in products.head().itertuples()]
    return "\n".join(lines)


def regression(tables: dict[str, "pd.DataFrame"]) -> str:
    if "regression" not in tables:
        return "There is no regression on demographics: the report says why."
    terms, fits = tables["regression"], tables["regression_fit"]
    cells = terms.assign(cell=[f"{row.estimate:+.2f} (p={row.p_value:.3f})" for row in terms.itertuples()])
    table = cells.pivot(index="term", columns="factor", values="cell").loc[terms["term"].unique()]
    table.loc["R²"] = fits["r_squared"].map("{:.3f}".format).to_numpy()
    heading = f"Factor scores regressed on demographics ({fits['customers'].iloc[0]:,} households)"
    return f"{heading}\n{table.add_prefix('factor ').rename_axis(index=None, columns=None).to_string()}"


if __name__ == "__main__":
    run(command, name="python -m pipelines.grocery")
