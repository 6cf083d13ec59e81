"""`dfa-dask effect`."""

import warnings
from typing import Any

import click

from dfa_dask.cli import options as flags
from dfa_dask.runtime.redaction import redact


@click.command("effect")
@click.argument("model_path", metavar="MODEL")
@click.argument("more", metavar="", nargs=-1)  # click has no flag with any number of values
@click.option(
    "--treated", required=True, metavar="FILE", help="The file that holdout wrote, or a list of the recipients."
)
@click.option("--start", required=True, metavar="DAY", help="The campaign's first day.")
@click.option("--end", required=True, metavar="DAY", help="Its last day, which counts too.")
@click.option("--control", metavar="FILE", help="A random holdout, if it is listed apart.")
@click.option("--category", multiple=True, metavar="NAME...", help="Count only these categories, of one level.")
@click.option(
    "--cost", type=float, metavar="X", help="What each recipient cost. With --margin, it says whether that paid."
)
@click.option("--margin", type=float, metavar="X", help="The share of spend that the shop keeps: 0.3 is 30%.")
@click.option("--out", required=True, metavar="FILE.json", help="The figures. A page goes beside them, as FILE.html.")
@flags.cluster_options
def command(model_path: str, treated: str, more: tuple[str, ...], out: str, **options: Any) -> None:
    """Measure what a campaign added to its recipients' spend, visits and purchases."""
    from dfa_dask import load_model
    from dfa_dask.report.effect import check_effect_name

    if more and not options["category"]:
        raise click.UsageError(f"Got an unexpected extra argument ({more[0]}).")
    check_effect_name(out)
    asked = {name: options[name] for name in ("start", "end", "control", "cost", "margin")}
    with flags.cluster_if_asked(options) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect cannot be trusted")  # the summary says so
        model = load_model(model_path, client=client)
        effect = model.effect(treated, category=[*options["category"], *more] or None, **asked)
    effect.save(out)
    click.echo(redact(f"{effect}\nFigures at {out}, and a page at {out[:-5]}.html."))
