"""The findings on the whole till: sudden moves, the outlook, why sales moved, and what a new customer is worth."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from dfa_dask.answers.bridge import CUSTOMERS
from dfa_dask.answers.cohorts import new_customer_worth
from dfa_dask.answers.findings import Findings
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.spans import COMPARED
from dfa_dask.answers.sudden_moves import LATEST_WEEKS
from dfa_dask.history.timeline import WEEK
from dfa_dask.report.sentence import Sentence, money_of
from dfa_dask.report.wording import about, counted, joined, quoted, roughly
from dfa_dask.views.titles import display_names

BRIDGE_PARTS = {
    "new": "new customers",
    "returning": "customers who came back",
    "lost": "customers who stayed away",
    "guests": "guests",
    "visits": "the others' visits",
    "units a visit": "the others' units a visit",
    "price": "the others' prices",
}
_CAUSES = {
    "turnover": "customers coming and going",
    "guests": "what guests spent",
    "visits": "how often the same customers came",
    "units a visit": "how much the same customers bought on a visit",
    "price": "the prices that the same customers paid",
}
_NAMED_MOVES = 3
_NOTABLE = 0.01  # of the till: less of it from newcomers and guests, or a smaller change, gets no sentence
_FEW_VISITS = 30
_SHUT, _BUSY_WEEK = 0.2, 10  # of the outlook; and visits, with which a week is never empty by chance


def _told(findings: Findings) -> Callable[[float], str]:
    return partial(counted, noun="purchase") if findings.shared.spend is None else money_of(findings)


def closure(shop: ShopFindings) -> str:
    """What to know before the latest days are set against those before. Empty if both were open alike."""
    latest, before = shop.closed_days
    if abs(latest - before) < WEEK:
        return ""
    when = f"the last {shop.span}" if latest > before else f"the {shop.span} before"
    return f"The shop was closed, or nearly, for about {max(latest, before)} of {when}. "


def closed_last_year(findings: Findings) -> bool:
    """Whether much of the outlook falls in weeks that sold nothing a year ago. It never foresees a long closure."""
    weeks = findings.tables["outlook_weeks"]
    is_busy = findings.tables["totals"]["till_expected"].iloc[0] >= _BUSY_WEEK * weeks["expected"].count()
    return bool(is_busy and weeks["expected"][weeks["year_before"] == 0].sum() > _SHUT * weeks["expected"].sum())


def sudden(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    moves, told = shop.sudden_moves, _told(findings)
    if shop.level is None:
        products = findings.catalogue
        moves = moves.assign(
            subject=moves["subject"].map(display_names(products).set_axis(products["product"])).fillna(moves["subject"])
        )
    for rows in (moves[moves["latest"] < moves["usual"]], moves[moves["latest"] > moves["usual"]][::-1]):
        if len(rows):
            name, usual, latest = rows.iloc[0]
            size = f"lost {about(min(1 - latest / usual, 1))} of" if latest < usual else "more than doubled"
            detail = f"It took {told(round(latest))}, against {told(roughly(usual))} at its pace of the weeks before."
            if others := [*map(quoted, rows["subject"][1:])]:
                more = [f"{len(others) - _NAMED_MOVES} more"] * (len(others) > _NAMED_MOVES)
                detail += f" Also sharply {'down' if latest < usual else 'up'}: {joined(others[:_NAMED_MOVES] + more)}."
            yield Sentence("moved", f"{quoted(name)} {size} its sales in the last {LATEST_WEEKS} weeks.", detail)


def outlook(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    total, told = findings.tables["totals"].iloc[-1], _told(findings)
    if shop.horizon is None or total["till_new"] + total["till_guests"] <= _NOTABLE * total["till_expected"]:
        return
    expected, low, high = (roughly(total[f"till_{key}"]) for key in ("expected", "low", "high"))
    parts = {"known customers": total["expected"], "new ones": total["till_new"], "guests": total["till_guests"]}
    named = [f"{told(roughly(value))} from {who}" for who, value in parts.items() if value > _NOTABLE * expected / 2]
    detail = f"The 80% interval runs from {told(low)} to {told(high)}. That is {joined(named)}."
    headline = f"The whole till should take about {told(expected)} in the next {shop.horizon}"
    yield Sentence("outlook", headline + ", if the shop stays open" * closed_last_year(findings) + ".", detail)


def bridge(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    table, totals = findings.tables.get("bridge"), findings.tables["totals"]
    if table is None or findings.shared.spend is None or totals["till_latest"].iloc[0] < _FEW_VISITS:
        return
    rows, cash = table[table["against"] == COMPARED["before"]], partial(money_of(findings), sign=True)
    change = (of_customers := rows[rows["by"] == CUSTOMERS])["change"].sum()
    if abs(change) <= _NOTABLE * abs(totals["till_before"].iloc[-1]):
        return

    def leading(parts: pd.DataFrame) -> pd.Series:
        return parts.loc[(parts["change"] * np.sign(change)).idxmax()]

    # Some always come and go, so only their balance explains a change.
    turnover = of_customers["part"].isin(["new", "returning", "lost"])
    causes = of_customers["change"].groupby(of_customers["part"].mask(turnover, "turnover")).sum()
    cause = leading(causes.reset_index())
    detail = closure(shop).strip()
    if not detail and shop.came_once < 1:  # or customers' coming and going says nothing
        detail = f"The largest part is {_CAUSES[cause['part']]} ({cash(roughly(cause['change']))})."
    if len(categories := rows[(rows["by"] == shop.level) & (rows["part"] != "")]):
        top = leading(categories)
        detail += f" Among categories, the largest change is in {quoted(top['part'])} ({cash(roughly(top['change']))})."
    moved = f"{money_of(findings)(roughly(abs(change)))} {'more' if change > 0 else 'less'}"
    yield Sentence("moved", f"The till took {moved} than in the {shop.span} before.", detail.strip())


def worth(findings: Findings, shop: ShopFindings) -> Iterator[Sentence]:
    cohorts = findings.tables.get("cohorts")
    if cohorts is None or "first_year_spend" not in cohorts:
        return
    firsts = cohorts[cohorts["months"] == 0].dropna(subset="first_year_spend")
    if firsts["customers"].sum() >= _FEW_VISITS:
        seen = int(cohorts.dropna(subset="first_year_spend").query("whole_month")["months"].max()) + 1
        detail = "That is a mean over the months whose first purchases were mostly of new customers."
        detail += f" The log shows only their first {seen} months, and the rest is carried on from those." * (seen < 12)
        spend = money_of(findings)(roughly(new_customer_worth(cohorts)))
        yield Sentence("cohorts", f"A new customer spends about {spend} in their first year.", detail)
