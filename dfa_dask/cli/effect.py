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
    """Measure what a campaign added to its recipients' spend, visits and purchases.

    It needs a retail model whose log covers the campaign. Without a holdout, recipients who had never bought are left
    out, with their cost. The keys of the file are:

    \b
    - `spend`, `visits`, `purchases`: the `lift` (0.1 is 10%), its 95% interval
      from `low` to `high`, and the `observed` and `baseline` totals.
    - `payoff`: the `profit` from `low` to `high`, `paid` (null if that is not
      clear), the `break_even` lift, and the `total_cost`.
    - `segments`: lifts for each segment with 50 customers on both sides.
    - `after`: the same for as many days afterwards, up to eight weeks.
    - `placebo`: the same for the first third of up to 18 months before.
      `lasting` names a measure in which it fails.
    - `late_placebo`: the same for weeks 5 to 8 before, or in a short log weeks
      2 and 3. It finds a bump, such as an earlier campaign.
    - `weeks`: the weekly curves.
    - `design`, `start`, `before`, `categories`: what was measured. `before` is
      the first moment after the campaign.
    - `trusted`, `warnings`, `assumes`: the checks, and the assumption.
    - `recipients`, `others`, `left_out`, `capped`, `overlap`: who was compared.
    - `buyers`, `unknown`: on each side, those who bought in the campaign's
      days, and the listed ids that the log lacks.
    """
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
