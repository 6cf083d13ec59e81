"""Which dates are stray, on shops whose honest days are known."""

import time
from functools import reduce

import numpy as np
import pytest

from dfa_dask.core.window import Clock
from dfa_dask.engine.partition.trading_days import TradingDays

DAY, ORIGIN = 86400.0, 1735689600.0  # 2025-01-01
# Dated or not, the numbers of day 0, and the length of a day.
CLOCKS = {
    "dates": (True, ORIGIN - 3000 * DAY, DAY),
    "days": (False, 0.0, 1.0),
    "seconds": (False, ORIGIN, DAY),
    "years": (False, 2025.0, 1 / 365),
}


def trade(first, last, a_day, seed=0):
    """The days of visits from 8:00 to 20:00."""
    rng = np.random.default_rng(seed)
    count = rng.poisson(a_day * (last - first))
    return rng.integers(first, last, count) + rng.uniform(8, 20, count) / 24


def trading_days(days, clock="dates", lines=3):
    """Each visit is another customer's basket. The rows come in several batches."""
    dated, origin, day = CLOCKS[clock]
    customer, times = np.repeat(np.arange(len(days)), lines), origin + day * np.repeat(days, lines)
    batches = np.array_split(np.arange(len(times)), 3)
    return reduce(TradingDays.__add__, (TradingDays.of(Clock(dated), customer[rows], times[rows]) for rows in batches))


def span_of(days, clock="dates", **options):
    _, origin, day = CLOCKS[clock]
    return (np.array(trading_days(days, clock, **options).span()) - origin) / day


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("a_day", [1, 30, 300])
@pytest.mark.parametrize(
    "strays",
    [[395], [730], [-40], [-20000], [395, 396, 397], [-365, 400, 430, 460, 700, 90000], np.linspace(720, 729, 9)],
)
def test_a_few_far_rows_are_stray(clock, a_day, strays):
    honest = trade(0, 365, a_day)
    np.testing.assert_allclose(span_of(np.append(honest, strays), clock), [honest.min(), honest.max()], atol=1e-6)


@pytest.mark.parametrize(
    ("a_day", "strays"),
    [(30, [375]), (1000, np.full(100, 395)), (30, trade(723, 730, 30))],
    ids=["ten days ahead", "a till of a large shop", "a whole week in the wrong year"],
)
def test_few_is_measured_by_the_shop_and_the_gap(a_day, strays):
    honest = trade(0, 365, a_day)
    assert span_of(np.append(honest, strays))[1] == pytest.approx(honest.max())


def test_a_basket_counts_once_however_many_lines_it_has():
    honest = trade(0, 365, 2)
    assert span_of(np.append(honest, 395), lines=np.append(np.ones(len(honest), int), 60))[1] < 365


HONEST = {
    "a visit a week": lambda seed: trade(0, 730, 1 / 7, seed),
    "a visit a day": lambda seed: trade(0, 365, 1, seed),
    "first day after a closure": lambda seed: np.append(trade(0, 274, 30, seed), trade(365, 366, 30, seed)),
    "a month after a year's closure": lambda seed: np.append(trade(0, 365, 30, seed), trade(730, 760, 30, seed)),
    "a tiny shop's holiday": lambda seed: np.append(trade(0, 350, 1, seed), 364.5),
    "a sparse tail": lambda seed: np.append(trade(0, 305, 30, seed), trade(305, 365, 0.5, seed)),
    "a slow start": lambda seed: np.append(trade(0, 90, 0.3, seed), trade(90, 365, 30, seed)),
    "weekly totals": lambda seed: trade(0, 365, 30, seed) // 7 * 7,
    "monthly totals with a break": lambda seed: np.append(trade(0, 900, 3, seed), trade(990, 1020, 3, seed)) // 30 * 30,
    "one day": lambda seed: trade(0, 1, 300, seed),
}


@pytest.mark.parametrize("clock", ["dates", "days"])
@pytest.mark.parametrize("shop", HONEST)
def test_honest_rows_are_not(shop, clock):
    for days in map(HONEST[shop], range(10)):
        np.testing.assert_allclose(span_of(days, clock), [days.min(), days.max()], atol=1e-6)


def test_a_whole_day_after_a_gap_is_stray_if_it_has_not_come_yet():
    today = (time.time() - CLOCKS["dates"][1]) // DAY
    days = np.append(trade(-365, 0, 30), trade(30, 31, 30))
    assert span_of(today + days)[1] < today
    assert span_of(today - 60 + days)[1] > today - 30


@pytest.mark.parametrize(("open_for", "firm"), [(1, False), (7, False), (21, True)])
def test_history_is_dropped_only_on_the_word_of_weeks_of_trade(open_for, firm):
    days = trading_days(np.append(trade(0, 365, 30), trade(456, 456 + open_for, 30)))
    assert (days.firm_end() == days.last[-1]) == firm
