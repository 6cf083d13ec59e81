"""A campaign's lifts, and the checks that say whether they can be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from dfa_dask.answers.effect.baseline import Baseline, estimate_baseline
from dfa_dask.answers.effect.campaign import Campaign, customer_table, main_measure
from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.runtime.progress import stage

_NAMES = {"spend": "spend", "frequency": "visits", "purchases": "purchases"}
_FEWEST, _FEW = 10, 50  # customers on each side: to estimate at all, and for the interval to hold
_FEW_BUYERS = 30  # likewise of those who bought, as few may in one category
_CERTAIN, _MOST_CERTAIN = 0.9, 0.2  # a propensity past which hardly anyone compares, and the share that may have it
_PLACEBO_P, _PLACEBO_LIFT = 0.01, 0.03  # a placebo fails if it is both beyond chance and large enough to matter
_ASSUMES = {
    True: "The holdout was drawn at random, from the same customers as the recipients.",
    False: "Recipients were chosen on what the log shows of their past, and nothing else reached only them meanwhile.",
}


def measure_effect(model: ModelData, campaign: Campaign) -> dict[str, Any]:
    """In the shape of `Effect.info`."""
    table, randomised = customer_table(model, campaign), campaign.control is not None
    treated, clock = table.index.isin(campaign.treated), model.shared.window.clock
    _check_sides(table, treated, campaign)
    with stage("Estimating the baseline"), threadpool_limits(1):
        baseline = estimate_baseline(table, treated, randomised)
    measures, main = {own: name for own, name in _NAMES.items() if f"{own} during" in table}, main_measure(model.shared)

    def lifts(span: str, among: Any = None) -> dict[str, Any]:
        return {name: baseline.compare(f"{own} {span}", among) for own, name in measures.items()}

    def over(span: str) -> dict[str, Any]:
        return dict(zip(("start", "before"), map(clock.label, campaign.spans[span]), strict=True)) | lifts(span)

    members = {int(segment): (table["segment"] == segment).to_numpy() for segment in np.unique(table["segment"])}
    weights, sides = baseline.weights, {"recipients": treated, "others": ~treated}
    info = over("during") | {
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
        **{span: over(span) if span in campaign.spans else None for span in ("placebo", "after")},
        "segments": [
            {"segment": segment, "recipients": int((rows & treated).sum()), **lifts("during", rows)}
            for segment, rows in members.items()
            if len(members) > 1 and min((rows & treated).sum(), (rows & ~treated).sum()) >= _FEW
        ],
        "weeks": [
            {"start": clock.label(start), **baseline.compare(f"{main} week {at}")}
            for at, start in enumerate(campaign.weeks[:-1])
        ],
    }
    doubts = [*_doubts(info, main, model), *(_unlike(table, baseline, main, info) if randomised else ())]
    return info | {"trusted": not doubts, "warnings": doubts}


def _check_sides(table: pd.DataFrame, treated: Any, campaign: Campaign) -> None:
    for flag, ids, rows in (("--treated", campaign.treated, treated), ("--control", campaign.control, ~treated)):
        if ids is not None and not table["known"][rows].any():
            when = " who bought before --start" * (campaign.control is None)
            raise InputError(
                f"No id in {flag}, such as {ids[0]!r}, is a customer of the model{when}. "
                "Check that they are written as in the log."
            )
    if min(treated.sum(), (~treated).sum()) < _FEWEST:
        raise InputError(
            f"There are {treated.sum():,} recipient(s) and {(~treated).sum():,} other customer(s) to compare. It takes "
            f"{_FEWEST} of each. Check --treated; a campaign that reached everyone cannot be measured."
        )


def _doubts(info: dict[str, Any], main: str, model: ModelData) -> Iterator[str]:
    observational, overlap = info["design"] == "observational", info["overlap"]
    cure = "Next time, hold out a random group and pass it as --control."
    if info[main]["lift"] is None or min(info["buyers"].values()) < _FEW_BUYERS:
        yield (
            "Only {recipients:,} of the recipients and {others:,} of the others bought in these days, which is too "
            "few to rely on. Measure more categories, or more days."
        ).format(**info["buyers"])
    if min(info["recipients"], overlap["effective_others"]) < _FEW:
        yield (
            f"It rests on {info['recipients']:,} recipients and about {overlap['effective_others']:,.0f} comparable "
            f"customers. With under {_FEW} of either, the interval may be too narrow."
        )
    if overlap["unmatched_share"] > _MOST_CERTAIN:
        yield (
            f"The groups hardly overlap: for {overlap['unmatched_share']:.0%} of the recipients, nearly everyone like "
            f"them was a recipient too. Their baseline is a guess. {cure}"
        )
    if info["left_out"] > info["recipients"]:
        yield f"Most listed recipients ({info['left_out']:,}) had not bought before, and are left out. Check their ids."
    if model.manifest.dropped.get("light_customer"):
        yield "The model lacks its lightest customers, which favours whoever then bought. Fit it without --min-events."
    if observational and info["placebo"] is None:
        yield f"The log has under four weeks before the campaign: too little to compare customers on. {cure}"
    elif observational and _fails(placebo := info["placebo"][main]):
        yield (
            f"The placebo fails: in weeks before the campaign, the same method finds a lift of {placebo['lift']:+.0%} "
            f"in {main}. So recipients differ in ways that the features miss, or had an earlier campaign. {cure}"
        )


def _fails(placebo: dict[str, Any]) -> bool:
    if placebo["lift"] is None or abs(placebo["lift"]) < _PLACEBO_LIFT:
        return False
    error = (np.log1p(placebo["high"]) - np.log1p(placebo["lift"])) / 1.96
    return bool(2 * ndtr(-abs(np.log1p(placebo["lift"])) / max(error, 1e-12)) < _PLACEBO_P)


def _unlike(table: pd.DataFrame, baseline: Baseline, main: str, info: dict[str, Any]) -> Iterator[str]:
    """A holdout that was drawn at random had bought as the recipients had, and has about as many strangers."""
    from scipy.stats import fisher_exact, mannwhitneyu

    unknown, compared = info["unknown"], np.ones(len(table), bool)
    odds, p_value = fisher_exact([[count, info[side] - count] for side, count in unknown.items()])
    if p_value < _PLACEBO_P / 10 and not 0.5 < odds < 2:
        yield (
            f"The log lacks {unknown['recipients']:,} of the ids in --treated but {unknown['others']:,} of those in "
            "--control, and they count as having bought nothing. Check that they are written as in the log."
        )
        compared = table["known"].to_numpy()
    for past in (table[main], table[f"{main}_28"]):
        sides = past[compared & baseline.treated], past[compared & ~baseline.treated]
        if past.nunique() > 1 and mannwhitneyu(*sides).pvalue < _PLACEBO_P / 10:
            yield (
                f"The holdout does not look random: before the campaign, recipients' mean {main} was "
                f"{sides[0].mean():,.1f} and the holdout's {sides[1].mean():,.1f}. If it was not, drop --control."
            )
            return
