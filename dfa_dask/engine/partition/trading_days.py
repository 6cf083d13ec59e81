"""A log's trade day by day, and the rule that tells where it really begins and ends.

One mistyped date would move the window, and with it every forecast. So rows that lie beyond a long gap are *stray*,
unless they are enough trade to show that the shop was open. docs/updates.md states the rule.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Clock, Window
from dfa_dask.numerics.arrays import run_starts

TRADING_DAYS = "trading_days"  # among a model's arrays
_DAY = 86400.0
_MOST_STEPS = 4096  # of a numeric log, whose unit is unknown until all of it is read
_RECENT = 28  # days with trade that say what is usual
_OUTER_SHARE = 0.1  # of the visits, at each end: no more than these can be stray
_MOST_NAMED = 5


class Proof(NamedTuple):
    """The trade that it takes to be believed after a gap of over `gap` days."""

    gap: float
    slow_days: float  # as many visits as this many slow days bring
    visits: int  # and at least this many


_OF_END = (Proof(7, 0.5, 1), Proof(21, 0.5, 6), Proof(300, 14, 14))  # a wrong day, month and year
_OF_START = _OF_END[1:]  # an early row does less harm
_FOR_DROPPING = (_OF_END[0], Proof(21, 14, 14))  # history that is dropped cannot be had back


@dataclass(frozen=True, eq=False)
class TradingDays:
    """An entry for each step of time that has events, in order. The steps of a dated log are days."""

    clock: Clock
    first: NDArray[np.float64]  # time of the step's first event
    last: NDArray[np.float64]
    rows: NDArray[np.float64]
    visits: NDArray[np.float64]  # customers, so that a basket counts once

    @staticmethod
    def of(clock: Clock, customer: NDArray[np.integer], times: NDArray[np.float64]) -> "TradingDays":
        steps = _steps(clock, times)
        runs = np.flatnonzero(run_starts(customer, times))  # baskets, as a rule, which are far fewer than rows
        rows, steps, times = np.diff(runs, append=len(times)).astype(float), steps[runs], times[runs]
        visit = pd.factorize(steps)[0] * (int(customer.max(initial=0)) + 1) + customer[runs]
        return TradingDays(clock, times, times, rows, ~pd.Index(visit).duplicated())._grouped(steps)

    @staticmethod
    def of_purchases(purchases: Purchases, window: Window) -> "TradingDays":
        return TradingDays.of(window.clock, purchases.owner, window.rounded(purchases.t))

    def as_arrays(self) -> dict[str, NDArray[np.float64]]:
        """To store with a model, which spares its next update a pass over the history."""
        return {TRADING_DAYS: np.stack([self.first, self.last, self.rows, self.visits])}

    def __add__(self, other: "TradingDays") -> "TradingDays":
        both = self._followed_by(other)
        return both._grouped(_steps(self.clock, both.first))

    def overlaid(self, other: "TradingDays") -> "TradingDays":
        """Each day as the busier of the two has it, since they may hold the same rows."""
        day = self.day
        both = self._grouped(self.first // day)._followed_by(other._grouped(other.first // day))
        return both._grouped(both.first // day, np.maximum)

    def take(self, wanted: NDArray[np.bool_] | slice) -> "TradingDays":
        return TradingDays(self.clock, self.first[wanted], self.last[wanted], self.rows[wanted], self.visits[wanted])

    def outside(self, start: float, end: float) -> "TradingDays":
        return self.take((self.last < start) | (self.first > end))

    @property
    def day(self) -> float:
        """In the clock's numbers. A numeric log is taken to cover a year."""
        if self.clock.dated:
            return _DAY
        bulk = self.last[self._quantile(1 - _OUTER_SHARE)] - self.first[self._quantile(_OUTER_SHARE)]
        return float(bulk) / (365 * (1 - 2 * _OUTER_SHARE)) or 1.0

    def span(self, held: tuple[float, float] | None = None) -> tuple[float, float]:
        """The first and last times that are not stray. Those from `held[0]` to `held[1]` are beyond doubt."""
        start, end = held or (self.first[self._quantile(_OUTER_SHARE)], self.last[self._quantile(1 - _OUTER_SHARE)])
        backwards = TradingDays(self.clock, -self.last[::-1], -self.first[::-1], self.rows[::-1], self.visits[::-1])
        return -backwards._believed_end(-start, _OF_START), self._believed_end(end, _OF_END)

    def firm_end(self) -> float:
        """The last time that is sure enough to count back from, when history is to be dropped."""
        return self._believed_end(self.last[self._quantile(0.5)], _FOR_DROPPING)

    def named(self) -> dict[str, int]:
        """The rows of its first few steps, each under the time of its first row."""
        return {self.clock.label(at): int(rows) for at, rows in zip(self.first[:_MOST_NAMED], self.rows, strict=False)}

    def in_words(self) -> str:
        named = ", ".join(label + f" ({rows:,} rows)" * (rows > 1) for label, rows in self.named().items())
        return named + f" and others up to {self.clock.label(self.last[-1])}" * (len(self.last) > _MOST_NAMED)

    def _believed_end(self, sure: float, proofs: Sequence[Proof]) -> float:
        """Go on from the time `sure`, judging one run of days after another. A run ends at a long gap."""
        day = self.day
        days = self._grouped(self.first // day)
        gaps = np.append((days.first[1:] - days.last[:-1]) / day, math.inf)  # after each day
        tomorrow = time.time() + _DAY if self.clock.dated else math.inf
        believed = judged = max(int(np.searchsorted(days.first, sure, "right")) - 1, 0)
        while judged < len(gaps) - 1:
            recent = max(believed - _RECENT, 0)
            long_gap = max(proofs[0].gap, 3 * np.quantile(gaps[recent:believed], 0.9) if believed else 0)
            slow_day = np.quantile(days.visits[recent : believed + 1], 0.25)
            opening = judged + 1
            judged = opening + int(np.argmax(gaps[opening:] > long_gap))
            run = days.take(slice(opening, judged + 1))
            gap = (run.first[0] - days.last[believed]) / day
            needed = max((max(p.slow_days * slow_day, p.visits) for p in proofs if gap > p.gap), default=0)
            too_far = gap > max(_OF_END[-1].gap, 4 * (days.last[believed] - days.first[0]) / day)
            if too_far or days.last[believed] <= tomorrow < run.first[0]:
                needed = math.inf
            if gap <= max(long_gap, (run.last[-1] - run.first[0]) / day) or run.visits.sum() >= needed:
                believed = judged
        return float(days.last[: believed + 1].max())

    def _quantile(self, share: float) -> int:
        """The step by which this share of the visits has been made."""
        return int(np.searchsorted(np.cumsum(self.visits), share * self.visits.sum()))

    def _followed_by(self, other: "TradingDays") -> "TradingDays":
        names = ("first", "last", "rows", "visits")
        return TradingDays(self.clock, *(np.append(getattr(self, name), getattr(other, name)) for name in names))

    def _grouped(self, keys: NDArray[np.float64], combine: np.ufunc = np.add) -> "TradingDays":
        group, distinct = pd.factorize(keys, sort=True)

        def reduced(operation: np.ufunc, values: NDArray, neutral: float) -> NDArray[np.float64]:
            result = np.full(len(distinct), neutral)
            operation.at(result, group, values.astype(np.float64, copy=False))
            return result

        times = reduced(np.minimum, self.first, math.inf), reduced(np.maximum, self.last, -math.inf)
        return TradingDays(self.clock, *times, reduced(combine, self.rows, 0.0), reduced(combine, self.visits, 0.0))


def _steps(clock: Clock, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """The step of each time. Numeric steps are a power of two long, so that those of two batches nest."""
    if clock.dated:
        return np.floor(times / _DAY)
    spread = np.ptp(np.quantile(times, [0.25, 0.75])) if len(times) > _MOST_STEPS else 0
    return np.floor(times / 2 ** np.ceil(np.log2(2 * spread / _MOST_STEPS))) if spread else times


def set_aside_warning(strays: TradingDays, cure: str) -> str:
    return (
        f"{int(strays.rows.sum()):,} row(s) with stray dates are set aside, as a long gap parts them from the rest: "
        f"{strays.in_words()}. Correct them, or if the dates are right, {cure} with --trust-dates."
    )
