"""A report's findings in plain words, with what to act on first. What the data does not show gets no sentence."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from dfa_dask.answers.findings import Findings
from dfa_dask.answers.product_sales import ONE_BUYER
from dfa_dask.answers.shop import clear_effects, clear_growth
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.totals import RULE_NAMES, SIMPLE_RULES
from dfa_dask.report import movers, till_sentences, wording
from dfa_dask.report.sentence import Sentence, money_of
from dfa_dask.report.wording import about, change, counted, joined, label, moment, percent, quoted, rate, roughly, verb
from dfa_dask.views.leaders import unstable_tastes
from dfa_dask.views.titles import SEPARATOR, display_names

CLEAR_GROUPS = 0.25  # Kaufman and Rousseeuw's silhouette below which there is no substantial structure
FEW_CUSTOMERS = 100  # with fewer, a share of them is uncertain by over ten points
_FEW_VISITORS = 5  # a forecast of fewer is mostly chance
_FEW_VISITS = 30  # fewer are too few to compare with another span
_FEW_DAYS = 28  # in fewer, nobody has been away for long
_FEW_PRODUCTS = 30  # among fewer, any ten hold much of what is bought
_LEVEL = 0.005  # a smaller change is none


def sentences(findings: Findings, shop: ShopFindings | None) -> list[Sentence]:
    if shop is None:
        factors = findings.tables["factors"].itertuples() if findings.rank else ()
        leaders = (Sentence("factors", f"Factor {row.factor} is led by {quoted(row.title)}.") for row in factors)
        return [Sentence("summary", _size(findings)), *leaders]
    sales = (_sales, _outlook, till_sentences.outlook, till_sentences.bridge)
    opening = (_customers, *sales) if findings.shared.spend is None else (*sales, _customers, till_sentences.worth)
    topics = (
        till_sentences.sudden,
        *opening,
        _lapsing,
        _shifts,
        _movers,
        _range,
        _tastes,
        _segments,
        _fees,
        _backtest,
        _regression,
    )
    return [sentence for topic in topics for sentence in topic(findings, shop)]


def _lead(title: str) -> str:
    return quoted(title.split(SEPARATOR)[0])


def _of_sample(findings: Findings, count: int) -> str:
    partial = count < findings.manifest.n_customers
    return f" This is from a random sample of {counted(count, 'customer')}." if partial else ""


def _size(findings: Findings) -> str:
    model, window = findings.manifest, findings.shared.window
    start, end = (moment(time, window.length) for time in window.times([0, 1]))
    what = counted(model.n_events, "purchase") + f" of {model.n_products:,} products" * (model.n_products > 1)
    return f"{counted(model.n_customers, 'customer')} made {what} from {start} to {end}."


def _main(findings: Findings) -> pd.Series:
    """The totals of spend, or else of purchases."""
    return findings.tables["totals"].iloc[-1]


def _against(now: float, then: float, when: str) -> list[str]:
    if not then > 0:
        return []
    size = abs(now / then - 1)
    if size < _LEVEL:
        return [f"level with {when}"]
    return [
        f"{now / then:,.1f} times {when}" if size >= 1 else f"{size:.0%} {'above' if now > then else 'below'} {when}"
    ]


def _customers(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    count = findings.manifest.n_customers
    mix = f"{about(shop.came_once)} came only once." if shop.came_once else "All came more than once."
    if shop.came_once == 1:
        mix = "Nobody came twice, so the log cannot show habits or who is lapsing."
    elif count >= FEW_CUSTOMERS:
        mix += f" The busiest tenth made {about(shop.busiest_tenth)} of the purchases."
    mix += " With so few customers, only large effects can show." * (count < FEW_CUSTOMERS)
    yield Sentence("sales", _size(findings), mix)


def _sales(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    total, cash = _main(findings), money_of(findings)
    trend = []
    if recent := findings.tables["totals"].iloc[0].get("latest", 0) >= _FEW_VISITS:
        trend += _against(total["latest"], total["before"], f"the {shop.span} before")
        trend += _against(total["latest"], total.get("year_before", 0), "the same days a year ago")
    compared = f"That is {joined(trend)}. {till_sentences.closure(shop)}" * bool(trend)
    if total["measure"] != "spend":
        if trend:
            yield Sentence(
                "sales", f"They made {counted(total['latest'], 'purchase')} in the last {shop.span}.", compared
            )
        return
    beside = " ".join(_beside_customers(findings))
    if recent:
        whole = f"In the whole log they spent {cash(total['past'])}, after returns. {beside}".strip()
        yield Sentence("sales", f"Customers spent {cash(total['latest'])} in the last {shop.span}.", compared + whole)
    else:
        yield Sentence("sales", f"Customers spent {cash(total['past'])}, after returns.", beside)


def _beside_customers(findings: Findings) -> Iterator[str]:
    """What the till took that their spend leaves out."""
    ledger, cash = findings.manifest.ledger, money_of(findings)
    if ledger.get("guests") and not ledger.get("migrated"):
        yield f"Guests spent {cash(ledger['guests'])}, and the till took {cash(ledger['total'])} in all."
    if foreign := ledger.get("other_currencies"):
        sums = [wording.money(total, label(mark, 8)) for mark, total in foreign.items()]
        yield f"These sums are of {cash.keywords['currency']} alone, and leave out {joined(sums)}."


def _outlook(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if shop.horizon is None:
        return
    total, has_money = _main(findings), findings.shared.spend is not None
    told = money_of(findings) if has_money else partial(counted, noun="purchase")
    newcomers = ""
    if total.get("of_newcomers", 0) > 0.01 * total.get("latest", 0):
        newcomers = f" New customers come on top: in the last {shop.span} they brought {told(total['of_newcomers'])}."
    if total["expected_visitors"] < min(_FEW_VISITORS, findings.manifest.n_customers / 5):
        yield Sentence(
            "sales", f"Hardly any of these customers should return in the next {shop.horizon}.", newcomers.strip()
        )
        return
    expected, low, high = (roughly(total[key]) for key in ("expected", "low", "high"))
    plain = told if has_money else "{:,.0f}".format
    detail = f"The 80% interval runs from {plain(low)} to {plain(high)}."
    detail += f" About {roughly(total['expected_visitors']):,.0f} of them should come."
    if total.get("backtest_actual", 0) > 0:
        bias = total["backtest_expected"] / total["backtest_actual"] - 1
        missed = "right to within 1%" if abs(bias) < 0.01 else f"{abs(bias):.0%} too {'high' if bias > 0 else 'low'}"
        detail += f" Tested on {tested_days(findings, shop)}, this forecast was {missed}."
    else:
        detail += " It could not be tested on this log, so treat it as a rough guide."
    action = "spend" if has_money else "make"
    headline = f"In the next {shop.horizon}, expect these customers to {action} about {told(expected)}."
    if till_sentences.closed_last_year(findings):
        headline = f"{headline[:-1]}, if the shop stays open."
        detail = f"A year ago it was closed at this time, and the forecast does not allow for that. {detail}"
    yield Sentence("sales", headline, detail + newcomers)


def tested_days(findings: Findings, shop: ShopFindings) -> str:
    """A backtest is as old as its forecaster."""
    window, until = findings.shared.window, (shop.evaluation or {}).get("held_out", {}).get("until")
    if until in (None, window.clock.label(window.end)):
        return f"the last {shop.horizon}"
    return f"the {shop.horizon} up to {moment(window.clock.to_times(window.clock.to_numbers(until))[0], window.length)}"


def _lapsing(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    lapses, window = shop.lapses, findings.shared.window
    slipping, lapsed = lapses.slipping, lapses.lapsed
    if window.clock.dated and window.days < _FEW_DAYS:
        return
    if not slipping + lapsed:
        return
    states = [f"{counted(slipping, 'customer')} {verb(slipping, 'is', 'are')} slipping"] * bool(slipping)
    states += [
        f"{f'{lapsed:,}' if slipping else counted(lapsed, 'customer')} {verb(lapsed, 'has', 'have')} lapsed"
    ] * bool(lapsed)
    if lapses.spend_at_risk is not None and lapses.spend_at_risk >= 1:
        at_risk = money_of(findings)(roughly(lapses.spend_at_risk))
        detail = f"About {at_risk} is at risk in the next {shop.span}: their usual share of trade, less the forecast."
    else:
        detail = f"Together they have made {counted(lapses.purchases, 'purchase')}."
    yield Sentence("lapsing", f"{joined(states)}.", detail + _of_sample(findings, shop.studied))


def _shifts(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if (stories := shop.stories).empty:
        return
    count, own, top = (
        stories["customer"].nunique(),
        stories["customer"][stories["cause"] == ""].nunique(),
        stories.iloc[0],
    )
    headline = f"{counted(count, 'customer')} clearly changed what they buy."
    detail = f"For {count - own:,} of them, a change of store or of the range explains it. " if own < count else ""
    if new := stories["customer"][stories["new"]].nunique():
        detail += f"{new:,} came to light in the latest update. "
    detail += f"The largest change is that of customer {quoted(top['customer'])}"
    detail += f", worth {money_of(findings)(top['spend_change'], sign=True)} so far" if "spend_change" in top else ""
    yield Sentence("shifts", headline, f"{detail}. {label(top['story'], 400)}{_of_sample(findings, shop.studied)}")


def _movers(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    (table, noun), dated = movers.subjects(findings, shop), findings.shared.window.clock.dated
    found = {trend: movers.of_trend(table, trend, shop) for trend in ("rising", "falling")}
    if found := {trend: rows for trend, rows in found.items() if len(rows)}:
        counts = [f"{len(rows):,} {verb(len(rows), 'is', 'are')} {trend}" for trend, rows in found.items()]
        first = len(next(iter(found.values())))
        counts[0] = counts[0].replace(f"{first:,}", counted(first, noun), 1)
        unit, moves = "a day" if dated else "a unit of time", []
        for trend, top in ((trend, rows.iloc[0]) for trend, rows in found.items()):
            paces = f"from {rate(top['earlier_rate'])} to {rate(top['recent_rate'])} purchases {unit}"
            worth = ""
            if "recent_spend" in top and top["gain"]:
                worth = f" ({money_of(findings)(roughly(top['gain']), sign=True)} at recent prices)"
            moves.append(f"{quoted(top['shown'])} {'rose' if trend == 'rising' else 'fell'} {paces}{worth}")
        since = "From {1}, against {0}".format(*movers.compared_spans(findings))
        yield Sentence("products", f"{joined(counts)}.", f"{since}: {joined(moves)}.{_may_be_a_season(shop)}")
    bulk = table[table["trend"] == ONE_BUYER]
    if abs((bulk["recent_rate"] - bulk["earlier_rate"]).sum()) > 0.05 * table["earlier_rate"].sum() > 0:
        paces = " to ".join(rate(bulk[name].sum()) for name in ("earlier_rate", "recent_rate"))
        detail = (
            f"Together they went from {paces} purchases {'a day' if dated else 'a unit of time'}. That is no trend."
        )
        yield Sentence(
            "products", f"For {counted(len(bulk), noun)}, a single customer made most of a large change.", detail
        )
    if len(seasonal := movers.of_trend(table, "seasonal", shop)):
        headline = (
            f"{counted(len(seasonal), noun)} {verb(len(seasonal), 'has', 'have')} a season that returns each year."
        )
        top = seasonal.iloc[0]
        yield Sentence(
            "products",
            headline,
            f"The most bought is {quoted(top['shown'])}, with {counted(top['till_purchases'], 'purchase')}.",
        )


def _may_be_a_season(shop: ShopFindings) -> str:
    line = shop.timeline
    return " In under two years of data, a season looks the same." if line.years and not line.shows_seasons else ""


def _range(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    """With categories, single products that come and go are detail."""
    window, (table, noun) = findings.shared.window, movers.subjects(findings, shop)
    if movers.renumbered(findings):
        products = findings.tables["product_trends"]
        began = products["first_sold"][products["trend"] == "new"].sort_values()
        when = moment(began.iloc[len(began) // 2], window.length)
        detail = "If only the ids changed, map the old ones to the new in the export, so that habits carry over."
        yield Sentence("products", f"Most of the range was replaced, or renumbered, around {when}.", detail)
        return
    counts, details = list[str](), list[str]()
    for trend, words, end in (
        ("new", "The leading newcomer", "first_sold"),
        ("gone", "The largest to stop", "last_sold"),
    ):
        if len(rows := movers.of_trend(table, trend, shop)):
            counts.append(
                f"{f'{len(rows):,}' if counts else counted(len(rows), noun)} {verb(len(rows), 'is', 'are')} {trend}"
            )
            top = rows.iloc[0]
            when = f"{'since' if trend == 'new' else 'until'} {moment(top[end], window.length)}"
            details.append(
                f"{words} is {quoted(top['shown'])}, with {counted(top['till_purchases'], 'purchase')} {when}."
            )
    if counts:
        replaced = int((table["replaces"] != "").sum()) if "replaces" in table else 0
        others = f" Not counted: {counted(replaced, 'product')} that gave way to another of the same name." * bool(
            replaced
        )
        yield Sentence("products", f"{joined(counts)}.", " ".join(details) + others + _may_be_a_season(shop))


def _tastes(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    factors = findings.tables.get("factors", pd.DataFrame())
    if (stable := factors[factors["stable"]] if "stable" in factors else factors).empty:
        return
    headline = f"{counted(len(stable), 'stable taste')} {verb(len(stable), 'sets', 'set')} customers apart."
    surest = stable.nlargest(3, "correlation") if "stable" in factors else stable.head(3)
    subject = "It is" if len(stable) == 1 else "The clearest are"
    yield Sentence("tastes", headline, f"{subject} led by {joined(list(map(_lead, surest['title'])))}.")


def _segments(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if shop.segments is None or len(table := findings.tables["segments"]) < 2 or not any(_tastes(findings, shop)):
        return
    measure = "spend" if "share_of_spend" in table else "purchases"
    top = table.loc[table[f"share_of_{measure}"].idxmax()]
    headline = f"Customers fall into {len(table)} segments"
    headline += "." if shop.segments.silhouette >= CLEAR_GROUPS else ", with no sharp borders."
    detail = f"Segment {top['segment']} has {about(top['share_of_customers'])} of them and "
    detail += f"{about(top[f'share_of_{measure}'])} of the {measure}."
    favourites = findings.tables.get("segment_categories", findings.tables["segment_products"])
    if len(own := favourites[favourites["segment"] == top["segment"]]):
        name = (own["category"] if "product" not in own else display_names(own)).iloc[0]
        detail += f" {quoted(name)} has {own['lift'].iloc[0]:.1f} times its average share of their purchases"
        detail += f", and {about(own['share_of_members'].iloc[0])} of them have bought it."
    if len(grown := table[clear_growth(table) & (table["growth"] > 0)]):
        best = grown.loc[grown["growth"].idxmax()]
        detail += f" Segment {best['segment']} gained most in its share of purchases ({change(1 + best['growth'])})."
    yield Sentence("segments", headline, detail + " This is from a random sample." * shop.segments.sampled)


def _fees(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    table = findings.tables["product_trends"]
    if shop.horizon and len(fees := table[table["fee"]].sort_values("purchases", ascending=False, kind="stable")):
        names = fees["name"] if "name" in fees else fees.get("category", fees["product"])
        some = joined([*map(quoted, names.fillna(fees["product"]).unique()[:3])])
        who = f"{counted(len(fees), 'product')} {verb(len(fees), 'is', 'are')}"
        detail = f"Most bought: {some}. The {counted(fees['purchases'].sum(), 'purchase')} still count as sales."
        yield Sentence("catalogue", f"{who} never recommended, as a fee, bag or fuel.", detail)


def _backtest(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    scores = findings.tables.get("forecast_scores")
    table = pd.DataFrame() if scores is None else scores.dropna(subset="ndcg_at_10").set_index("forecast")
    simple, tested = table.filter(SIMPLE_RULES, axis="index"), (shop.evaluation or {}).get("held_out", {})
    if "forecast" not in table.index or simple.empty or findings.manifest.n_products < _FEW_PRODUCTS:
        return
    if tested.get("n_customers", np.inf) < _FEW_VISITORS:
        return
    best = simple.loc[simple["ndcg_at_10"].idxmax()]
    verdict = "beat" if best["low"] > 0 else "lost to" if best["high"] < 0 else "were not clearly different from"
    detail = f"That rule lists {RULE_NAMES[best.name].lower()}."
    if not (recalls := table.loc[["forecast", best.name], "recall_at_10"]).hasnans:
        ours, theirs = map(percent, recalls)
        detail += f" Its top ten held {theirs} of the products that a customer then bought, and the forecast's {ours}."
    yield Sentence("forecast", f"In a backtest, the lists of next purchases {verdict} the best simple rule.", detail)


def _regression(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    if "regression" not in findings.tables or (effects := clear_effects(findings)).empty:
        return
    top, most = effects.iloc[0], findings.tables["regression_fit"]["r_squared"].max()
    title = findings.tables["factors"]["title"][top["factor"] - 1]
    detail = (
        f"The clearest link: {quoted(top['term'])} goes with {'more' if top['effect'] > 0 else 'less'} of taste "
        f"{top['factor']}, led by {_lead(title)}."
        + " That taste is unstable."
        * (top["factor"] in unstable_tastes(findings.manifest))
    )
    yield Sentence("customers", f"The customer table explains up to {about(most)} of a taste.", detail)
