"""The customers' part of a forecaster: who comes and what they spend, scaled to the shop's level."""

from dataclasses import dataclass, replace

import numpy as np

from dfa_dask.core.model_data import Shared
from dfa_dask.core.money import dated_returns, net_amounts
from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.features.customers import customer_features, usual_trips
from dfa_dask.forecast.features.spend import Spending
from dfa_dask.forecast.features.usual import TradeClock
from dfa_dask.forecast.learners.hurdle import Hurdle
from dfa_dask.forecast.learners.spend import SpendForecaster
from dfa_dask.forecast.learners.visits import VisitForecaster, traffic_offset
from dfa_dask.forecast.scoring.lapse_states import usual_gap
from dfa_dask.forecast.till.shop import ShopForecast, TradeSums
from dfa_dask.history.counts import History
from dfa_dask.numerics.arrays import Array

MEASURES = ("visits", "purchases", "spend")
_SPREAD_VISITORS = 20_000  # past outcomes that are enough to learn the spread from


@dataclass(frozen=True)
class CustomerForecaster:
    visits: VisitForecaster
    spend: SpendForecaster | None
    margins: Array  # of the shop's totals, by MEASURES: see `Level`
    rest_of_day: float  # see `Timeline.rest_of_day`
    clock: TradeClock


def learn_customers(
    sample: Purchases,
    history: History,
    hurdle: Hurdle,
    origins: list[int],
    length: int,
    steps: float,
    shared: Shared,
    earlier: SpendForecaster | None = None,
) -> CustomerForecaster:
    """`hurdle` was learned at these origins, for `length` steps. The horizon is `steps` of trade.

    Given an `earlier` forecaster of spend, its spread is kept, and no origins are needed.
    """
    timeline, net, has_money = history.timeline, net_amounts(sample), shared.spend is not None
    mean_line = max(float(np.nanmean(net)), 1e-9) if has_money and not np.isnan(net).all() else 1.0
    spending, features = Spending(history, sample, mean_line), customer_features(history, length)
    rest_of_day = timeline.rest_of_day(sample.t)
    trade = _trade_sums(sample, history, spending, shared.window.length)
    level = ShopForecast(trade, shared.window, timeline, rest_of_day).of_known(steps)
    visits, purchases, spent = level.totals.tolist()
    trips = visits * len(history.trip_age) / spending.visits_by_trip.sum()
    forecaster = VisitForecaster(hurdle, steps / length)
    if hurdle.names:  # a history too short to learn from has no level either
        exposure = traffic_offset(trips * length / steps, usual_trips(history, length)[1].sum())
        forecaster = replace(forecaster, hurdle=replace(hurdle, exposure=exposure)).scaled_to(
            visits, purchases, features
        )
    spend, outlook = None, forecaster.outlook(features)
    value, expected = history.by_trip(), outlook[2]
    if has_money:
        spend = SpendForecaster(mean_line, max(float(spending.by_trip.sum() / spending.visits_by_trip.sum()), 1e-9))
        if earlier is None:
            log_visits, ratios = _past_outcomes(sample, history, hurdle, spend, origins, length)
            spend = spend.with_spread(log_visits, ratios, level.margin[2])
        else:
            spend = replace(spend, classes=earlier.classes, quantiles=earlier.quantiles)
        a_visit = spent / visits if visits else spend.mean_visit
        spend = spend.scaled_to(a_visit * outlook[1].sum(), spending, outlook)
        value, expected = spending.by_trip, spend.expected(spending, outlook)
    clock = TradeClock.of(history, value, expected, steps, usual_gap(history))
    return CustomerForecaster(forecaster, spend, level.margin, rest_of_day, clock)


def _trade_sums(sample: Purchases, history: History, spending: Spending, length: float) -> TradeSums:
    """By MEASURES. A return counts on its own day, as in the till, or the latest days would pass for a rise."""
    back, made = dated_returns(sample, length)
    paid = spending.by_trip + history.by_trip(np.bincount(back.row, back.paid, len(sample.t)))
    first_age, none = history.trip_age[history.first_trips], np.zeros(len(made))
    measures = (spending.visits_by_trip, none), (history.by_trip(), none), (paid, -back.paid)
    age, owner = (
        np.append(history.trip_age, history.timeline.age(made)),
        np.append(history.trip_owner, sample.owner[back.row]),
    )
    return TradeSums.of(age, first_age[owner], [np.append(*each) for each in measures], history.timeline)


def _past_outcomes(
    sample: Purchases, now: History, hurdle: Hurdle, forecaster: SpendForecaster, origins: list[int], length: int
) -> Array:
    """For those who came after an origin: the log of their expected visits, and their spend over that expected."""
    outcomes, later = [np.empty((2, 0))], Spending(now, sample, forecaster.mean_line)
    for origin in origins if hurdle.names else ():
        history = History(sample, now.shape[1], now.timeline, origin)
        known, ahead = history.trips > 0, (now.trip_age < origin) & (now.trip_age >= origin - length)
        trips, spent = now.total(ahead) * known, now.total(ahead * later.by_trip)
        exposure = traffic_offset(trips.sum(), usual_trips(history, length)[1].sum())
        outlook = VisitForecaster(replace(hurdle, exposure=exposure)).outlook(customer_features(history, length))
        came, spending = trips > 0, Spending(history, sample, forecaster.mean_line)
        outlook = outlook[0], outlook[1] * known, outlook[2] * known
        given = (forecaster.scaled_to(1.0, spending, outlook).expected(spending, outlook) / outlook[0])[came]
        if spent[came].sum() > 0:
            ratios = spent[came] / given * given.sum() / spent[came].sum()
            outcomes.append(np.array([np.log(outlook[1][came] / outlook[0][came]), ratios]))
        if sum(each.shape[1] for each in outcomes) >= _SPREAD_VISITORS:
            break
    return np.hstack(outcomes)
