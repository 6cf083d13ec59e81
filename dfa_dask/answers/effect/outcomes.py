"""Tables by customer of what came before a moment, and of what they bought in some spans of time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.effect.campaign import Campaign, Span
from dfa_dask.answers.features import (
    FeatureMaker,
    counts_before,
    feature_settings,
    just_before,
    measures_of,
    rows_before,
)
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.runtime.progress import stage

CHOSEN = "chosen_"  # before the features that count only the chosen categories
MEASURES = {"spend": "spend", "frequency": "visits", "purchases": "purchases"}  # as features and as users name them
_FEATURES = rf"^(segment|factor_\d+|({CHOSEN})?(recency|tenure|({'|'.join(MEASURES)})(_\d+)?))$"


def main_measure(shared: Shared) -> str:
    return "purchases" if shared.spend is None else "spend"


@dataclass(frozen=True, eq=False)
class Describer:
    """Gives customers their features as of a moment, and a column "MEASURE SPAN" for each outcome."""

    settings: Options
    moment: float
    products: NDArray[np.bool_] | None  # those that count, if not all
    spans: dict[str, Span]
    weeks: tuple[float, ...] = ()  # their edges; they get the main measure alone
    hidden: Span | None = None  # what was bought then is kept from the features

    def visible(self, purchases: Purchases, shared: Shared) -> Purchases:
        """The rows that the features may see."""
        past = rows_before(purchases, shared.window, np.full(purchases.n_customers, self.moment))
        return past if self.hidden is None else past.where(~_within(past, shared, self.hidden))

    def table(self, purchases: Purchases, shared: Shared) -> pd.DataFrame:
        count, past = purchases.n_customers, self.visible(purchases, shared)
        moments = np.full(count, self.moment)
        table = FeatureMaker(shared, self.settings).at(past, np.arange(count), moments)
        if self.products is not None:
            purchases = purchases.where(self.products[purchases.product])
            chosen = counts_before(past.where(self.products[past.product]), shared, moments)
            table = table.join(pd.DataFrame(chosen).add_prefix(CHOSEN))
        owner, measures, outcomes = purchases.owner, measures_of(purchases, shared), {}
        for title, span in self.spans.items():
            within = _within(purchases, shared, span)
            for name in filter(measures.__contains__, MEASURES):
                outcomes[f"{name} {title}"] = np.bincount(owner[within], measures[name][within], count)
        main = main_measure(shared)
        week = np.searchsorted(just_before(shared.window, np.array(self.weeks)), purchases.t) - 1
        for at in range(len(self.weeks) - 1):
            outcomes[f"{main} week {at}"] = np.bincount(owner[week == at], measures[main][week == at], count)
        table = table.filter(regex=_FEATURES).join(pd.DataFrame(outcomes))
        return table.set_axis(pd.Index(purchases.customers, dtype=object)).astype(np.float32)


def _within(purchases: Purchases, shared: Shared, span: Span) -> NDArray[np.bool_]:
    first, last = just_before(shared.window, np.array(span))
    return (first < purchases.t) & (purchases.t <= last)


def campaign_table(model: ModelData, campaign: Campaign) -> pd.DataFrame:
    """Features as of the start, and the outcomes in each span and week. `known` marks the model's customers.

    With a holdout it has everyone in the two lists, as one who never bought is an outcome too. Otherwise it has all
    who had bought before the start.
    """
    start, weeks = campaign.spans["during"][0], tuple(campaign.weeks)
    describer = Describer(feature_settings(model), start, campaign.products, campaign.spans, weeks)
    table = _gathered(model, describer, campaign, "Describing the customers before the campaign").assign(known=True)
    if campaign.control is None:
        return table
    strangers = Purchases.none(campaign.treated.union(campaign.control).difference(table.index).to_numpy(object))
    return pd.concat([table, describer.table(strangers, model.shared).assign(known=False)])


def placebo_table(model: ModelData, campaign: Campaign, span: Span) -> pd.DataFrame:
    """The outcomes in a span before the campaign, beside features from all the rest of the time before it."""
    start = campaign.spans["during"][0]
    describer = Describer(feature_settings(model), start, campaign.products, {"placebo": span}, hidden=span)
    return _gathered(model, describer, campaign, "Describing them for a placebo")


def _gathered(model: ModelData, describer: Describer, campaign: Campaign, title: str) -> pd.DataFrame:
    listed, frames = None if campaign.control is None else campaign.treated.append(campaign.control), []
    with stage(title) as progress:
        for done, frame in enumerate(model.histories.map(_of_part, describer, listed, history=True), 1):
            frames.append(frame)
            progress.count(done, len(model.sources), "parts")
    return pd.concat(frames)


def _of_part(part: Part, shared: Shared, describer: Describer, listed: pd.Index | None) -> pd.DataFrame:
    assert part.purchases is not None
    if listed is None:
        wanted = np.diff(describer.visible(part.purchases, shared).starts) > 0
    else:
        wanted = pd.Index(part.customers, dtype=object).isin(listed)
    return describer.table(part.purchases.take(np.flatnonzero(wanted)), shared)
