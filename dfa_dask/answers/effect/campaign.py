"""A campaign's dates and customers, and for each customer what came before it and what they then bought."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.features import (
    FeatureMaker,
    counts_before,
    feature_settings,
    just_before,
    measures_of,
    rows_before,
)
from dfa_dask.core.calendar import DAY
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids, read_ids
from dfa_dask.runtime.progress import stage
from dfa_dask.store.side_tables import catalogue_of

Span = tuple[float, float]  # from the first, and before the second, in the clock's numbers
CHOSEN = "chosen_"  # before the features that count only the chosen categories
_WEEKS_AROUND = 8
# In weeks before the start. Neither is a span of the features, which would balance it by construction.
_PLACEBOS = ((8, 4), (3, 1))


@dataclass(frozen=True, eq=False)
class Campaign:
    spans: dict[str, Span]  # "during", and "placebo" and "after" where the log has them
    weeks: NDArray[np.float64]  # their edges
    products: NDArray[np.bool_] | None  # those that count, if not all
    categories: list[str]
    treated: pd.Index
    control: pd.Index | None

    @staticmethod
    def read(model: ModelData, treated: Any, control: Any, start: Any, end: Any, category: Any) -> "Campaign":
        feature_settings(model)  # which refuses other methods
        window, products, names = model.shared.window, None, list[str]()
        first, last = _checked_span(window, start, end, needs_history=control is None)
        week = 7 * DAY if window.clock.dated else (last - first) / 4
        known_until = _day_after(window, window.end)
        spans = {"during": (first, last)}
        for far, near in reversed(_PLACEBOS):
            if first - (far + 1) * week >= window.start:
                spans["placebo"] = first - far * week, first - near * week
        if (until := min(last + _WEEKS_AROUND * week, 2 * last - first, known_until)) >= last + min(week, last - first):
            spans["after"] = last, until
        edges = first + week * np.arange(-_WEEKS_AROUND, np.ceil((last - first) / week) + _WEEKS_AROUND + 1)
        if category is not None:
            names, level = catalogue_of(model).find(as_ids(category).tolist())
            products = level.isin(names).to_numpy()
        recipients, holdout = _ids(treated, "--treated"), None if control is None else _ids(control, "--control")
        if holdout is not None and len(both := recipients.intersection(holdout)):
            raise InputError(
                f"{len(both):,} customer(s), such as {both[0]!r}, are in both --treated and --control. "
                "List each in one of them."
            )
        weeks = edges[(edges >= window.start - week / 7) & (edges <= known_until)]
        return Campaign(spans, weeks, products, names, recipients, holdout)


def _ids(source: Any, flag: str) -> pd.Index:
    if not len(ids := pd.Index(read_ids(source, "customer"), dtype=object).dropna().unique()):
        raise InputError(f"The list for {flag} has no customer. Give one id a line, or a table with a customer column.")
    return ids


def _day_after(window: Window, moment: float) -> float:
    """The midnight that ends its day. Numbers have no days, so there it is just after it."""
    if not window.clock.dated:
        return moment + 2 * window.resolution
    day = window.clock.to_times(moment)[0].tz_localize(None).normalize()
    return float(window.clock.to_numbers(day + pd.Timedelta(days=1))[0])


def _checked_span(window: Window, start: Any, end: Any, needs_history: bool) -> Span:
    first, last = (float(window.clock.to_numbers(moment)[0]) for moment in (start, end))
    begins, ends, label = window.clock.label(window.start), window.clock.label(window.end), window.clock.label
    if last < first:
        raise InputError(f"The campaign would end before it starts, at {label(last)}. Check --start and --end.")
    if last >= _day_after(window, window.end):
        raise InputError(
            f"The log ends at {ends}, before the campaign does. Update the model, or give an earlier --end."
        )
    if _day_after(window, first) <= window.start or (needs_history and first <= window.start):
        raise InputError(f"The log starts at {begins}, so it shows nothing before the campaign. Give a later --start.")
    at_midnight = window.clock.dated and _day_after(window, last - 1) == last
    return first, _day_after(window, last) if at_midnight else last + 2 * window.resolution


def main_measure(shared: Shared) -> str:
    return "purchases" if shared.spend is None else "spend"


def customer_table(model: ModelData, campaign: Campaign) -> pd.DataFrame:
    """Features as of the start, and a column "MEASURE SPAN" for each outcome, by customer. `known` marks the model's.

    With a holdout it has everyone in the two lists, as one who never bought is an outcome too. Otherwise it has all
    who had bought before the start.
    """
    settings, frames = feature_settings(model), []
    with stage("Describing the customers before the campaign") as progress:
        for done, frame in enumerate(model.histories.map(_of_part, settings, campaign, history=True), 1):
            frames.append(frame)
            progress.count(done, len(model.sources), "parts")
    table = pd.concat(frames).assign(known=True)
    if campaign.control is None:
        return table
    ids = campaign.treated.union(campaign.control).difference(table.index.astype(object)).to_numpy(object)
    return pd.concat([table, _described(Purchases.none(ids), model.shared, settings, campaign).assign(known=False)])


def _of_part(part: Part, shared: Shared, settings: Options, campaign: Campaign) -> pd.DataFrame:
    assert part.purchases is not None
    if campaign.control is None:
        wanted = part.purchases.t[part.purchases.starts[:-1]] <= just_before(shared.window, campaign.spans["during"][0])
    else:
        wanted = pd.Index(part.customers, dtype=object).isin(campaign.treated.append(campaign.control))
    return _described(part.purchases.take(np.flatnonzero(wanted)), shared, settings, campaign)


def _described(purchases: Purchases, shared: Shared, settings: Options, campaign: Campaign) -> pd.DataFrame:
    window, count = shared.window, purchases.n_customers
    moments = np.full(count, campaign.spans["during"][0])
    table = FeatureMaker(shared, settings).at(purchases, np.arange(count), moments).drop(columns="as_of")
    columns: dict[str, Any] = {}
    if campaign.products is not None:
        purchases = purchases.where(campaign.products[purchases.product])
        chosen = counts_before(rows_before(purchases, window, moments), shared, moments)
        columns |= {CHOSEN + name: column for name, column in chosen.items()}
    owner, measures = purchases.owner, measures_of(purchases, shared)
    for name, values in measures.items():
        for title, span in campaign.spans.items():
            within = np.searchsorted(just_before(window, np.array(span)), purchases.t) == 1
            columns[f"{name} {title}"] = np.bincount(owner, values * within, count)
    main, week = main_measure(shared), np.searchsorted(just_before(window, campaign.weeks), purchases.t) - 1
    for at in range(len(campaign.weeks) - 1):
        columns[f"{main} week {at}"] = np.bincount(owner[week == at], measures[main][week == at], count)
    return table.join(pd.DataFrame(columns)).set_index("customer").astype(np.float32)
