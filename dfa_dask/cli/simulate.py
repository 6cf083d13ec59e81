"""`dfa-dask simulate`."""

from dataclasses import fields
from typing import Any

import click

from dfa_dask.cli.options import cluster_from, cluster_options
from dfa_dask.errors import InputError
from dfa_dask.runtime.redaction import redact


@click.command("simulate", short_help="Write a simulated log with its truth.")
@click.option("--out", required=True, metavar="DIR", help="Gets the log in log/ and the truth in truth/.")
@click.option("--overwrite", is_flag=True, help="Replace a simulation that is already there.")
@click.option("--design", type=click.Choice(["retail", "paper"]), default="retail", help="What to simulate.")
@click.option("--customers", type=int, help="How many.  [default: 2000, paper: 200]")
@click.option("--products", type=int, help="How many.  [default: 500, paper: 100]")
@click.option("--rank", type=int, help="The true number of factors.  [default: 3]")
@click.option("--seed", type=int, help="The same seed gives the same log.  [default: 0]")
@click.option("--events-per-customer", type=float, help="Retail: mean purchases a customer.  [default: 100]")
@click.option("--basket-size", type=float, help="Retail: mean events at a visit.  [default: 6]")
@click.option("--mood", type=float, help="Retail: s.d. of a taste's shift for one visit.  [default: 0]")
@click.option("--constant", is_flag=True, default=None, help="Retail: no seasons and no drift.")
@click.option("--jump-share", type=float, help="Retail: share of customers whose taste jumps.  [default: 0]")
@click.option("--jump-size", type=float, help="Retail: the jump, in s.d. of that taste.  [default: 1]")
@click.option("--launches", type=float, help="Retail: share of products that appear in the year.  [default: 0]")
@click.option("--withdrawals", type=float, help="Retail: share of products that disappear.  [default: 0]")
@click.option("--promotions", type=float, help="Retail: mean promoted weeks a product.  [default: 0]")
@click.option("--habit", type=float, help="Retail: variance of a customer's habit for a product.  [default: 0]")
@click.option("--leavers", type=float, help="Retail: share of customers who stop for good.  [default: 0]")
@click.option("--separable", is_flag=True, default=None, help="Retail: factor 1 sets only how much is bought.")
@click.option("--categories", type=int, help="Retail: categories, whose products share their tastes.  [default: 0]")
@click.option("--events-per-file", type=int, help="Retail: size of a file, and of a task.  [default: 1000000]")
@click.option(
    "--pattern",
    type=click.Choice(["C1", "C2", "C3"], case_sensitive=False),
    help="Paper: constant, linear or periodic paths.  [default: C1]",
)
@click.option(
    "--signal",
    type=click.Choice(["S1", "S2"], case_sensitive=False),
    help="Paper: S2 halves the last factor's loadings.  [default: S1]",
)
@click.option("--dependent/--independent", default=None, help="Paper: products share times.  [default: dependent]")
@click.option("--rate", type=click.Choice(["regular", "low"]), help="Paper: event rate.  [default: regular]")
@cluster_options
def command(out: str, overwrite: bool, design: str, **options: Any) -> None:
    """Write a log whose true factors and loadings are known: a retailer's year, or a design of the paper."""
    from dfa_dask.simulate import write_simulation
    from dfa_dask.simulate.designs import DESIGNS

    names = {kind: {field.name for field in fields(DESIGNS[kind])} for kind in DESIGNS}
    given = {name: options[name] for name in set().union(*names.values()) if options[name] is not None}
    if foreign := sorted(given.keys() - names[design]):
        other = next(kind for kind in DESIGNS if foreign[0] in names[kind])
        flag = "independent" if given[foreign[0]] is False else foreign[0].replace("_", "-")
        raise InputError(f"--{flag} belongs to the {other} design. Drop it, or add --design {other}.")
    chosen = DESIGNS[design](**given)
    with cluster_from(options) as client:
        write_simulation(chosen, out, client=client, overwrite=overwrite)
    click.echo(redact(f"{out.rstrip('/')}/log"))
