"""A report's findings in plain words. Where the data shows nothing, a sentence says that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from dfa_dask.analysis.changes import FEWEST_BASKETS
from dfa_dask.analysis.lapses import FEWEST_VISITS
from dfa_dask.analysis.titles import SEPARATOR
from dfa_dask.analysis.trends import FEWEST_PURCHASES, UNTESTED
from dfa_dask.core.manifest import Gain
from dfa_dask.report.findings import Findings, display_names
from dfa_dask.report.listings import of_trend
from dfa_dask.report.outlook import RULE_NAMES, SIMPLE_RULES
from dfa_dask.report.shop import Count, ShopFindings, clear_effects, clear_growth
from dfa_dask.report.wording import about, change, counted, joined, label, moment, percent

CLEAR_GROUPS = 0.25  # Kaufman and Rousseeuw's silhouette below which there is no substantial structure
FEW_CUSTOMERS = 100  # with fewer, a share of them is uncertain by over ten points
_LEAST_GAIN = 0.005  # half a percent in likelihood, which is also the least that earns a model a taste
_LONGEST_NAME = 60
_TERMS = {"calendar": "the calendar", "habit": "habit", "lasting tastes": "taste", "drift": "drift of tastes"}


@dataclass(frozen=True)
class Sentence:
    section: str  # the page's anchor for the details
    headline: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}".strip()


def sentences(findings: Findings, shop: ShopFindings | None) -> list[Sentence]:
    if shop is None:
        factors = findings.tables["factors"].itertuples() if findings.rank else ()
        leaders = (Sentence("factors", f"Factor {row.factor} is led by {_quoted(row.title)}.") for row in factors)
        return [Sentence("summary", _size(findings)), *leaders]
    topics = (_log, _terms, _tastes, _segments, _trends, _lapsing, _changed, _forecast, _regression)
    return [sentence for topic in topics for sentence in topic(findings, shop)]


def is_clear(gain: Gain) -> bool:
    return gain.gain >= max(_LEAST_GAIN, 2 * gain.se)


def _quoted(text: str) -> str:
    return f"“{label(text, _LONGEST_NAME)}”"


def _lead(title: str) -> str:
    return _quoted(title.split(SEPARATOR)[0])


def _verb(count: int, one: str, many: str) -> str:
    return one if count == 1 else many


def _of_sample(count: Count) -> str:
    return f" This is from a random sample of {counted(count.sampled, 'customer')}." if count.partial else ""


def _size(findings: Findings) -> str:
    model, window = findings.manifest, findings.shared.window
    start, end = (moment(time, window.length) for time in window.times([0, 1]))
    return (
        f"{counted(model.n_customers, 'customer')} made {counted(model.n_events, 'purchase')} of "
        f"{counted(model.n_products, 'product')} from {start} to {end}."
    )


def _log(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    once = shop.one_basket
    if once.hits == once.tested:
        detail = "Nobody came twice, so the log cannot show habits, tastes or who is lapsing."
    else:
        detail = f"{about(once.hits / once.tested)} came only once." if once.hits else "All came more than once."
        if once.tested >= 10:
            detail += f" The busiest tenth made {about(shop.busiest_tenth)} of the purchases."
    if once.population < FEW_CUSTOMERS:
        detail += " With so few customers, only large effects can show."
    yield Sentence("summary", _size(findings), detail + _of_sample(once))


def _terms(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    gains = [gain for gain in findings.manifest.gains if gain.term in _TERMS]
    clear = sorted(filter(is_clear, gains), key=lambda gain: -gain.gain)
    if not clear:
        detail = "On held-out baskets neither the calendar, habit nor taste made a clear difference."
        yield Sentence("terms", "Nothing beyond popularity clearly explains what people buy.", detail)
        return
    first, *others = clear
    detail = f"It makes the product that was really bought {_likelier(first)} likelier"
    detail += "".join(f"; {_TERMS[gain.term]} adds {_likelier(gain)}" for gain in others) + "."
    if idle := [_TERMS[gain.term] for gain in gains if not is_clear(gain) and (findings.rank or gain.term != "drift")]:
        detail += f" {joined(idle).capitalize()} {_verb(len(idle), 'adds', 'add')} next to nothing."
    yield Sentence("terms", f"After popularity, {_TERMS[first.term]} says most about what people buy.", detail)


def _likelier(gain: Gain) -> str:
    more = math.expm1(gain.gain)
    return f"{more:.0%}" if more >= 0.02 else percent(more)


def _tastes(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if not findings.rank:
        detail = "So there are no segments, and no changes of taste to find."
        if len(findings.manifest.selection) == 1:
            yield Sentence("tastes", "The model was fitted without tastes.", detail)
        else:
            yield Sentence("tastes", "The log shows no tastes that customers share.", detail)
        return
    factors = findings.tables["factors"]
    headline = f"{counted(findings.rank, 'taste')} {_verb(findings.rank, 'sets', 'set')} customers apart"
    stable = factors[factors["stable"]] if "stable" in factors else factors
    if stable.empty:
        detail = "Two halves of the customers gave different ones, so do not build on their products."
        yield Sentence("tastes", f"The model has {counted(findings.rank, 'taste')}, but none is stable.", detail)
        return
    if "stable" in factors and findings.rank > 1:
        some = f"{len(stable)} of them {_verb(len(stable), 'is', 'are')}"
        headline += f", and {'all are' if len(stable) == findings.rank else some} stable"
    surest = stable.nlargest(3, "correlation") if "stable" in factors else stable.head(3)
    subject = "It is" if findings.rank == 1 else f"The clearest {_verb(len(surest), 'is', 'are')}"
    yield Sentence("tastes", f"{headline}.", f"{subject} led by {joined(list(map(_lead, surest['title'])))}.")


def _segments(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if shop.segments is None:
        return
    table = findings.tables["segments"]
    if len(table) < 2:
        yield Sentence("segments", "Customers do not divide into segments.")
        return
    top = table.loc[table["share_of_purchases"].idxmax()]
    headline = f"Customers fall into {len(table)} segments"
    headline += "." if shop.segments.silhouette >= CLEAR_GROUPS else ", with no sharp borders."
    detail = (
        f"Segment {top['segment']}, led by {_lead(top['title'])}, has {about(top['share_of_customers'])} of them "
        f"and {about(top['share_of_purchases'])} of the purchases."
    )
    if len(grown := table[clear_growth(table) & (table["growth"] > 0)]):
        best = grown.loc[grown["growth"].idxmax()]
        who = (
            "It" if best["segment"] == top["segment"] else f"Segment {best['segment']}, led by {_lead(best['title'])},"
        )
        detail += f" {who} grew most in share ({change(1 + best['growth'])})."
    yield Sentence("segments", headline, detail + (" This is from a random sample." if shop.segments.sampled else ""))


def _trends(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if not shop.timeline.testable:
        yield Sentence("products", "The log is too short to show trends in products.")
        return
    if (findings.tables["product_trends"]["trend"] == UNTESTED).all():
        yield Sentence("products", f"No product has the {FEWEST_PURCHASES} purchases that a trend needs.")
        return
    recurring = "seasonal" if shop.timeline.shows_seasons else "peaked"
    found = {trend: of_trend(findings, trend) for trend in ("rising", "falling", "new", "gone", recurring)}
    if not any(map(len, found.values())):
        yield Sentence("products", "No product is rising, falling, new or gone by more than chance.")
        return

    def names(trend: str, most: int = 1) -> str:
        return joined([_quoted(name) for name in display_names(found[trend].head(20)).unique()[:most]])

    def pair(first: str, second: str) -> str:
        one, other = len(found[first]), len(found[second])
        subjects = counted(one, "product") if one else "No product", f"{other:,}" if other else "none"
        verbs = ["are" if count > 1 else "is" for count in (one, other)]
        return f"{subjects[0]} {verbs[0]} {first} and {subjects[1]} {verbs[1]} {second}."

    leaders = {"rising": "The largest gain:", "falling": "The largest loss:"}
    detail = [
        f"{words} {names(trend)} ({change(found[trend]['change'].iloc[0])})."
        for trend, words in leaders.items()
        if len(found[trend])
    ]
    yield Sentence("products", pair("rising", "falling"), " ".join(detail))
    detail = [
        f"{what} {names(trend)}."
        for trend, what in (("new", "The leading newcomer:"), ("gone", "The largest to stop:"))
        if len(found[trend])
    ]
    yield Sentence("products", pair("new", "gone"), " ".join(detail))
    if not (count := len(found[recurring])):
        return
    if shop.timeline.shows_seasons:
        headline = f"{counted(count, 'product')} {_verb(count, 'has', 'have')} a season that returns each year."
        yield Sentence("products", headline, f"Among the most bought: {names(recurring, 3)}.")
    else:
        dated = findings.shared.window.clock.dated
        caveat = " It takes two years of data to tell a season from a one-off." if dated else ""
        headline = f"{counted(count, 'product')} peaked and fell back."
        yield Sentence("products", headline, f"The most bought is {names(recurring)}.{caveat}")


def _lapsing(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    count = shop.lapsing
    if not count.tested:
        detail = f"It takes {FEWEST_VISITS} visits to know a customer's rhythm.{_of_sample(count)}"
        yield Sentence("lapsing", "Nobody came often enough to be called lapsing.", detail)
    elif not count.hits:
        detail = f"Chance could explain each absence among the {counted(count.tested, 'regular')}.{_of_sample(count)}"
        yield Sentence("lapsing", "No regular customer is clearly lapsing.", detail)
    else:
        who = f"{count.hits:,} of {counted(count.tested, 'regular customer')}"
        headline = f"{who} {_verb(count.hits, 'is', 'are')} clearly lapsing."
        detail = f"They have been away far longer than is usual for them.{_of_sample(count)}"
        yield Sentence("lapsing", headline, detail)


def _changed(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if not findings.rank:
        return
    count = shop.changed
    detail = f"The test needs {FEWEST_BASKETS} baskets, and leaves out products that have a trend of their own."
    if not count.tested:
        headline = "Nobody came often enough for a change of taste to show."
    elif not count.hits:
        headline = f"None of {counted(count.tested, 'frequent customer')} clearly changed their tastes."
    else:
        headline = f"{count.hits:,} of {counted(count.tested, 'frequent customer')} changed what they buy."
    yield Sentence("lapsing", headline, detail + _of_sample(count))


def _forecast(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if shop.horizon is None:
        return
    visitors, purchases = (float(f"{total:.3g}") for total in (shop.expected_visitors, shop.expected_purchases))
    headline = f"In the next {shop.horizon}, expect about {visitors:,.0f} of these customers"
    headline += f" to make {counted(purchases, 'purchase')}."
    detail = "New customers, holidays and promotions are not foreseen."
    yield Sentence("forecast", headline, detail + _of_sample(shop.one_basket))
    yield _backtest(findings.tables.get("forecast_scores"))


def _backtest(scores: pd.DataFrame | None) -> Sentence:
    table = pd.DataFrame() if scores is None else scores.dropna(subset="ndcg_at_10").set_index("forecast")
    if "forecast" not in table.index:
        return Sentence("forecast", "The forecast could not be tested on this log.", "Treat it as a rough guide.")
    if (simple := table.filter(SIMPLE_RULES, axis="index")).empty:
        return Sentence("forecast", "The forecast was tested on the log's last days, but against no simple rule.")
    best = simple.loc[simple["ndcg_at_10"].idxmax()]
    verdict = "beat" if best["low"] > 0 else "lost to" if best["high"] < 0 else "was not clearly different from"
    detail = f"That rule lists {RULE_NAMES[best.name].lower()}."
    if not (recalls := table.loc[["forecast", best.name], "recall_at_10"]).hasnans:
        ours, theirs = map(percent, recalls)
        detail += f" Its top ten held {theirs} of the products that a customer then bought, and the forecast's {ours}."
    return Sentence("forecast", f"In a backtest the forecast {verdict} the best simple rule.", detail)


def _regression(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if "regression" not in findings.tables:
        return
    if (effects := clear_effects(findings)).empty:
        yield Sentence("customers", "Nothing in the customer table is clearly linked to a taste.")
        return
    top, most = effects.iloc[0], findings.tables["regression_fit"]["r_squared"].max()
    title = findings.tables["factors"]["title"][top["factor"] - 1]
    detail = (
        f"The clearest link: {_quoted(top['term'])} goes with {'more' if top['effect'] > 0 else 'less'} of taste "
        f"{top['factor']}, led by {_lead(title)}."
    )
    yield Sentence("customers", f"The customer table explains up to {about(most)} of a taste.", detail)
