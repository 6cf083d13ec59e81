"""Whether the recipients differ from their baseline for good, and not only in the campaign's days.

Those who always buy more are matched with others who had a lucky past, and who then fall back. That looks like a lift.
It shows just as well in a stretch before the campaign, if the features are kept from seeing that stretch.

A list that was chosen on some weeks also shows a gap in those weeks, and that one does no harm. So the placebo takes
the earliest third of the past. A list that was chosen on a change, such as of those who are slipping, has a gap even
there, but the opposite one later. So a difference lasts if the three thirds have it on average, and either the
earliest has it beyond doubt or all three have it alike.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from dfa_dask.answers.effect.baseline import FEW_BUYERS, Z95, Lift, estimate_baseline
from dfa_dask.answers.effect.campaign import Campaign, Span
from dfa_dask.answers.effect.outcomes import MEASURES, placebo_table
from dfa_dask.core.model_data import ModelData

_Z99, _LEAST_LIFT = 2.576, 0.03  # a placebo fails if it is both beyond chance and large enough to matter
_HINT, _ALIKE_P = 1.0, 0.01  # the z of an early gap that calls for the other thirds, and the p above which they agree


@dataclass(frozen=True)
class Placebo:
    span: Span
    lifts: dict[str, Lift]  # by measure
    buyers: int  # on the side that has fewer


def fails(placebo: Lift) -> bool:
    return placebo.is_known and abs(placebo.ratio - 1) >= _LEAST_LIFT and abs(placebo.z) > _Z99


def early_placebo(model: ModelData, campaign: Campaign) -> Placebo | None:
    """The placebo in the first third of the past, or in the second if too few bought in the first."""
    placebo = None
    for span in campaign.thirds[:2]:
        placebo = _placebo(model, campaign, span) or placebo
        if placebo and placebo.buyers >= FEW_BUYERS:
            break
    return placebo


def lasting_measure(model: ModelData, campaign: Campaign, early: Placebo) -> str | None:
    """The first measure in which the groups differ for good. Visits can show what large orders hide in spend."""
    hinted = [name for name, gap in early.lifts.items() if gap.is_known and abs(gap.z) > _HINT]
    if not hinted:
        return None
    thirds = [early, *filter(None, (_placebo(model, campaign, span) for span in campaign.thirds if span != early.span))]
    gaps = {name: [each.lifts[name] for each in thirds if each.lifts[name].is_known] for name in early.lifts}
    alike = all(_are_alike(each) for each in gaps.values() if each)
    for name in hinted:
        first, mean = early.lifts[name], _mean(gaps[name])
        if mean.z * np.sign(first.z) > Z95 and (fails(first) or (alike and fails(mean))):
            return name
    return None


def _mean(gaps: list[Lift]) -> Lift:
    ratio = math.prod(gap.ratio for gap in gaps) ** (1 / len(gaps))
    return Lift(ratio, 1.0, math.hypot(*(gap.error for gap in gaps)) / len(gaps))


def _are_alike(gaps: list[Lift]) -> bool:
    """By Cochran's Q."""
    logs, weights = np.log([gap.ratio for gap in gaps]), np.array([max(gap.error, 1e-12) ** -2 for gap in gaps])
    return bool(chdtrc(len(gaps) - 1, weights @ (logs - np.average(logs, weights=weights)) ** 2) > _ALIKE_P)


def _placebo(model: ModelData, campaign: Campaign, span: Span) -> Placebo | None:
    table = placebo_table(model, campaign, span)
    treated, bought = table.index.isin(campaign.treated), table["purchases placebo"].to_numpy() > 0
    if (buyers := int(np.bincount(treated[bought], minlength=2).min())) < 2:  # each fold must learn from both sides
        return None
    baseline = estimate_baseline(table, treated, randomised=campaign.control is not None)
    lifts = {name: baseline.compare(f"{name} placebo") for name in MEASURES if f"{name} placebo" in table}
    return Placebo(span, lifts, buyers)
