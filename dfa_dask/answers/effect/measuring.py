"""A campaign's lifts, and the checks that say whether they can be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dfa_dask.answers.effect.baseline import FEW, FEW_BUYERS, FEWEST, Baseline, Lift, estimate_baseline
from dfa_dask.answers.effect.campaign import Campaign, Span
from dfa_dask.answers.effect.outcomes import MEASURES, campaign_table, main_measure
from dfa_dask.answers.effect.payoff import Costing
from dfa_dask.answers.effect.placebo import early_placebo, fails, lasting_measure
from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.runtime.progress import stage

_CERTAIN, _MOST_CERTAIN = 0.9, 0.2  # a propensity past which hardly anyone compares, and the share that may have it
_UNLIKE_P = 0.001  # under which a holdout does not pass for random
_CURE = "Next time, split the list with `dfa-dask holdout`."
_ASSUMES = {
    True: "The holdout was drawn at random, from the same customers as the recipients.",
    False: "Recipients were chosen on what the log shows of their past, and nothing else reached only them meanwhile.",
}


def measure_effect(model: ModelData, campaign: Campaign, costing: Costing | None) -> dict[str, Any]:
    """The lifts, checks and payoff, in the shape of `Effect.info`."""
    table, randomised = campaign_table(model, campaign), campaign.control is not None
    treated, clock, main = table.index.isin(campaign.treated), model.shared.window.clock, main_measure(model.shared)
    _check_sides(table, treated, campaign)
    with threadpool_limits(1):
        with stage("Estimating the baseline"):
            baseline = estimate_baseline(table, treated, randomised)
        placebo = early_placebo(model, campaign)
        lasting = lasting_measure(model, campaign, placebo) if placebo and not randomised else None
    gaps = placebo.lifts if placebo and lasting else {}
    measures = [name for name in MEASURES if f"{name} during" in table]

    def lifts(span: str, among: NDArray[np.bool_] | None = None) -> dict[str, Lift]:
        return {name: baseline.compare(f"{name} {span}", among).doubting(gaps.get(name)) for name in measures}

    def by_measure(found: dict[str, Lift]) -> dict[str, Any]:
        return {MEASURES[name]: lift.as_json() for name, lift in found.items()}

    def dates(span: Span) -> dict[str, Any]:
        return {"start": clock.label(span[0]), "before": clock.label(span[1])}

    def over(span: str) -> dict[str, Any]:
        return dates(campaign.spans[span]) | by_measure(lifts(span))

    members = {int(segment): (table["segment"] == segment).to_numpy() for segment in np.unique(table["segment"])}
    weights, sides = baseline.weights, {"recipients": treated, "others": ~treated}
    info: dict[str, Any] = over("during") | {
        "design": "randomised" if randomised else "observational",
        "assumes": _ASSUMES[randomised],
        "categories": campaign.categories,
        "recipients": int(treated.sum()),
        "left_out": len(campaign.treated) - int(treated.sum()),
        "capped": int((baseline.observed[f"{main} during"] < table[f"{main} during"]).sum()),
        "others": int((~treated).sum()),
        "buyers": {name: int((table["purchases during"][rows] > 0).sum()) for name, rows in sides.items()},
        "unknown": {name: int((~table["known"][rows]).sum()) for name, rows in sides.items()},
        "overlap": {
            "unmatched_share": 0.0 if randomised else float((baseline.propensity[treated] > _CERTAIN).mean()),
            "effective_others": float(weights.sum() ** 2 / (weights @ weights)),
        },
        "placebo": None if placebo is None else dates(placebo.span) | by_measure(placebo.lifts),
        **{span: over(span) if span in campaign.spans else None for span in ("after", "late_placebo")},
        "lasting": lasting and MEASURES[lasting],
        "segments": [
            {"segment": segment, "recipients": int((rows & treated).sum()), **by_measure(lifts("during", rows))}
            for segment, rows in members.items()
            if len(members) > 1 and min((rows & treated).sum(), (rows & ~treated).sum()) >= FEW
        ],
        "weeks": [
            {"start": clock.label(start), **baseline.compare(f"{main} week {at}").as_json()}
            for at, start in enumerate(campaign.weeks[:-1])
        ],
    }
    checks = _unlike(table, baseline, main, info) if randomised else _failed_placebos(campaign, baseline, main, info)
    doubts, payoff = [*_doubts(info, main, model), *checks], None
    if costing is not None:
        # Buying that was only pulled forward earned nothing, so a clear dip afterwards counts.
        dipped = info["after"] and info["after"]["spend"]["lift"] is not None and info["after"]["spend"]["high"] < 0
        span = "with_after" if dipped else "during"
        payoff = dates(campaign.spans[span]) | costing.payoff(lifts(span)["spend"], info["recipients"], not doubts)
    return info | {"trusted": not doubts, "warnings": doubts, "payoff": payoff}


def _check_sides(table: pd.DataFrame, treated: NDArray[np.bool_], campaign: Campaign) -> None:
    for flag, ids, rows in (("--treated", campaign.treated, treated), ("--control", campaign.control, ~treated)):
        if ids is not None and not table["known"][rows].any():
            when = " who bought before --start" * (campaign.control is None)
            raise InputError(
                f"No id in {flag}, such as {ids[0]!r}, is a customer of the model{when}. "
                "Check that they are written as in the log."
            )
    if min(treated.sum(), (~treated).sum()) < FEWEST:
        raise InputError(
            f"There are {treated.sum():,} recipient(s) and {(~treated).sum():,} other customer(s) to compare. It takes "
            f"{FEWEST} of each. Check --treated; a campaign that reached everyone cannot be measured."
        )


def _doubts(info: dict[str, Any], main: str, model: ModelData) -> Iterator[str]:
    overlap = info["overlap"]
    if info[main]["lift"] is None or min(info["buyers"].values()) < FEW_BUYERS:
        yield (
            "Only {recipients:,} of the recipients and {others:,} of the others bought in these days, which is too "
            "few to rely on. Measure more categories, or more days."
        ).format(**info["buyers"])
    if min(info["recipients"], round(overlap["effective_others"])) < FEW:
        yield (
            f"It rests on {info['recipients']:,} recipients and about {overlap['effective_others']:,.0f} comparable "
            f"customers. With under {FEW} of either, the interval may be too narrow."
        )
    if overlap["unmatched_share"] > _MOST_CERTAIN:
        yield (
            f"The groups hardly overlap: for {overlap['unmatched_share']:.0%} of the recipients, nearly everyone like "
            f"them was a recipient too. Their baseline is a guess. {_CURE}"
        )
    if info["left_out"] > info["recipients"]:
        yield f"Most listed recipients ({info['left_out']:,}) had not bought before, and are left out. Check their ids."
    if model.manifest.dropped.get("light_customer"):
        yield "The model lacks its lightest customers, which favours whoever then bought. Fit it without --min-events."


def _failed_placebos(campaign: Campaign, baseline: Baseline, main: str, info: dict[str, Any]) -> Iterator[str]:
    if not campaign.thirds:
        yield f"The log has under four weeks before the campaign: too little to compare customers on. {_CURE}"
    elif (placebo := info["placebo"]) is None or placebo[main]["lift"] is None:
        yield f"Too few of these customers bought well before the campaign to show that the groups are alike. {_CURE}"
    elif measure := info["lasting"]:
        yield (
            "The placebo fails: long before the campaign, the same method finds a lift of "
            f"{placebo[measure]['lift']:+.0%} in {measure}. Either the recipients always differ by about that much, or "
            "they were chosen on totals that reach back so far, which does no harm. The log cannot tell which, so the "
            f"intervals cover both. {_CURE}"
        )
    elif "late_placebo" in campaign.spans and fails(late := baseline.compare(f"{main} late_placebo")):
        yield (
            "The late placebo fails: in weeks before the campaign, the same method finds a lift of "
            f"{late.ratio - 1:+.0%} in {main}. So recipients differ in ways that the features miss, or had an earlier "
            f"campaign. {_CURE}"
        )


def _unlike(table: pd.DataFrame, baseline: Baseline, main: str, info: dict[str, Any]) -> Iterator[str]:
    """Warnings of a holdout that is not random: it had bought otherwise, or has another share of strangers."""
    from scipy.stats import fisher_exact, mannwhitneyu

    unknown, compared = info["unknown"], np.ones(len(table), bool)
    odds, p_value = fisher_exact([[count, info[side] - count] for side, count in unknown.items()])
    if p_value < _UNLIKE_P and not 0.5 < odds < 2:
        yield (
            f"The log lacks {unknown['recipients']:,} of the ids in --treated but {unknown['others']:,} of those in "
            "--control, and they count as having bought nothing. Check that they are written as in the log."
        )
        compared = table["known"].to_numpy()
    for past in (table[main], table[f"{main}_28"]):
        sides = past[compared & baseline.treated], past[compared & ~baseline.treated]
        if past.nunique() > 1 and mannwhitneyu(*sides).pvalue < _UNLIKE_P:
            yield (
                f"The holdout does not look random: before the campaign, recipients' mean {main} was "
                f"{sides[0].mean():,.1f} and the holdout's {sides[1].mean():,.1f}. If it was not, drop --control "
                "and list only the recipients."
            )
            return
