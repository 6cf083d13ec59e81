"""Products whose share of the shop's purchases rose, fell, peaked, recurs each year, began or ended.

Every test compares shares, so a busy month is no product's trend, and purchases a day, so others' rise is not its
fall. Purchases come in clumps, several to a basket or a run by one buyer, so each test is quasi-binomial: counts are
divided by the product's own scatter between neighbouring periods. docs/tables.md defines the labels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import stdtr, xlogy

from dfa_dask.answers.discoveries import discoveries
from dfa_dask.core.model_data import Shared
from dfa_dask.core.window import Window
from dfa_dask.forecast.till.counting import MOST_DAYS
from dfa_dask.forecast.till.weeks import Weeks, step_labels
from dfa_dask.history.timeline import Timeline

Array = NDArray[np.float64]
TRENDS = ("rising", "falling", "new", "gone", "seasonal", "peaked")
NO_TREND, UNTESTED = "no trend", "untested"
FEWEST_PURCHASES = 10  # with fewer no test could pass, and each would only raise the bar for the others
LEAST_CHANGE = 1.5  # in a large log every wobble is beyond chance, so a trend must also be large
LEAST_OWN_CHANGE = 1.2  # of a product's purchases a day, without which its share only mirrors the others'
LEAST_PEAK = 2.0  # likewise for a season or a peak, which is short and so must be higher to matter
_DAY, _YEAR = 86400.0, 365.25 * 86400
_FEWEST_BINS = 8  # to measure the scatter from
_FEWEST_DAYS = 28  # in less, the days of the week would pass for trends
_MOST_BINS = 400
_CELLS = 2**20  # products x bins in memory at once


@dataclass(frozen=True)
class Bins:
    """Stretches of a log, in order. Each is a run of `width` steps, though one at an end may be shorter."""

    window: Window
    width: int
    starts: pd.Index  # in the log's own time
    edges: Array  # 2 x bins, in t

    @staticmethod
    def back_from_end(window: Window, timeline: Timeline, most: int = _MOST_BINS) -> "Bins":
        """Days in a short log, and otherwise runs of whole weeks, counted back from the last day."""
        steps = timeline.steps
        width = 1 if steps <= MOST_DAYS else Weeks.of(timeline).width
        width *= -(-steps // (width * most))
        ahead = 1 - np.append(steps, np.arange(0, steps, width)[::-1])
        edges = (1 + timeline.step * (ahead + (0 if timeline.coarse else timeline.slack - 1))).clip(0, timeline.span)
        return Bins(window, width, step_labels(window, timeline, ahead[:-1]), np.array([edges[:-1], edges[1:]]))

    def with_sales(self, sales: sparse.csr_array) -> "BinnedSales":
        busy = np.flatnonzero(sales.sum(axis=0))
        return BinnedSales(self.window, self.width, self.starts[busy], self.edges[:, busy], sales[:, busy], busy)

    @cached_property
    def place(self) -> Array:
        """Of each bin's middle, as t."""
        return self.edges.clip(0, 1).mean(axis=0)

    @cached_property
    def days(self) -> Array:
        """Each bin's length, or for numeric times in their own unit."""
        return np.maximum(self.edges[1] - self.edges[0], 1e-9) * self.window.days

    @property
    def years(self) -> float:
        """The window's length; 0 for numeric times."""
        return self.window.clock.dated * self.window.length / _YEAR

    @property
    def testable(self) -> bool:
        return len(self.starts) >= _FEWEST_BINS and (not self.years or self.window.days >= _FEWEST_DAYS - 1)

    @property
    def shows_seasons(self) -> bool:
        """Whether every season came twice, give or take a week."""
        return self.years >= 1.98

    @property
    def year(self) -> float:
        """As a length of t, and at most the window."""
        return 1 / max(self.years, 1)

    @property
    def compared(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The earlier and the recent bins: the last two years, which cancels seasons, or two thirds and one."""
        first, cut = (1 - 2 * self.year, 1 - self.year) if self.shows_seasons else (0, 2 / 3)
        return (self.place >= first) & (self.place < cut), self.place >= cut

    @property
    def compared_days(self) -> Array:
        return np.maximum([self.days @ span for span in self.compared], 1e-9)


@dataclass(frozen=True)
class BinnedSales(Bins):
    """Purchases in bins. Those in which the shop sold nothing are left out."""

    sales: sparse.csr_array  # products x bins
    numbers: NDArray[np.intp]  # of the bins, among all

    @staticmethod
    def of(shared: Shared) -> "BinnedSales":
        """The customers' purchases as they were fitted, for what must know them before the pass."""
        calendar = shared.require_calendar()
        periods, window = calendar.periods, shared.window
        daily = window.clock.dated and periods.length == _DAY and periods.count > MOST_DAYS
        step = max(7 if daily else 1, -(-periods.count // _MOST_BINS))
        every = np.arange(periods.count, dtype=np.int32)
        binning, first = sparse.csr_array((np.ones(periods.count), (every, every // step))), every[::step]
        edges = calendar.edges(window)[[first, np.minimum(first + step, periods.count)]]
        sales = sparse.vstack([run @ binning for _, run in calendar.sales.runs()], format="csr")
        return Bins(window, step, periods.labels(window.clock)[first], edges).with_sales(sales)

    @cached_property
    def total_sales(self) -> Array:
        return self.sales.sum(axis=0)

    def bins_of(self, periods: NDArray[np.integer]) -> NDArray[np.intp]:
        """For periods of the calendar."""
        return np.maximum(np.searchsorted(self.numbers, periods // self.width, "right") - 1, 0)

    def curves(self, rows: NDArray[np.intp], points: int) -> Array:
        """These products' shares of all purchases, at no more than so many points."""
        step = -(-len(self.place) // points)
        # The last bin may be a sliver of a period, whose share would be mostly noise.
        opens = np.arange(0, len(self.place), step)
        if len(opens) > 2 and self.total_sales[opens[-1] :].sum() < self.total_sales.sum() / len(opens) / 2:
            opens = opens[:-1]
        return np.add.reduceat(self.sales[rows].toarray(), opens, axis=1) / np.add.reduceat(self.total_sales, opens)


def product_trends(line: BinnedSales) -> pd.DataFrame:
    """A row for each row of the sales. Only one without a purchase lacks a `peak`."""
    sales, total_sales, purchases = line.sales, line.total_sales, line.sales.sum(axis=1)
    trend, p_value = np.full(len(purchases), UNTESTED, object), np.ones(len(purchases))
    if line.testable and len(tested := np.flatnonzero(purchases >= FEWEST_PURCHASES)):
        trend[tested], p_value[tested] = _labels(line, tested)
    earlier, recent = (sales @ span.astype(float) for span in line.compared)
    before, after = (max(total_sales[span].sum(), 1) for span in line.compared)
    # One purchase more, shared out evenly over time, keeps the ratio finite.
    change = (recent / after + 1 / (before + after)) / (earlier / before + 1 / (before + after))
    columns = {"trend": pd.array(trend, "str"), "change": change, "p_value": p_value}
    return pd.DataFrame(columns).assign(
        earlier=earlier.astype(np.int64),
        recent=recent.astype(np.int64),
        peak=line.starts[_peaks(sales, total_sales)].where(purchases > 0),
        earlier_rate=earlier / line.compared_days[0],
        recent_rate=recent / line.compared_days[1],
    )


def _peaks(sales: sparse.csr_array, total_sales: Array) -> NDArray[np.intp]:
    """Each product's bin with the most purchases beyond its usual share."""
    peaks, step = [], max(_CELLS // len(total_sales), 1)
    for first in range(0, sales.shape[0], step):
        run = sales[first : first + step].toarray()
        excess = run - np.outer(run.sum(axis=1) / total_sales.sum(), total_sales)
        peaks.append(np.where(run > 0, excess, -np.inf).argmax(axis=1))
    return np.concatenate(peaks)


def _labels(line: BinnedSales, tested: NDArray[np.intp]) -> tuple[NDArray[np.object_], Array]:
    runs = np.array_split(tested, -(-len(tested) * len(line.place) // _CELLS))
    own = [_dispersion(line.sales[rows].toarray(), line.total_sales) for rows in runs]
    least = max(1.0, float(np.median(np.concatenate(own))))  # a rare product may look tidy by luck
    results = [
        _in_shares_and_rates(line, line.sales[rows].toarray(), np.maximum(dispersion, least))
        for rows, dispersion in zip(runs, own, strict=True)
    ]
    names, p_values = list(results[0]), np.vstack([np.column_stack([*result.values()]) for result in results])
    passed = discoveries(p_values)
    first = passed.argmax(axis=1)
    labels = np.where(passed.any(axis=1), np.array(names, object)[first], NO_TREND)
    return labels, np.where(passed.any(axis=1), p_values[np.arange(len(first)), first], p_values.min(axis=1))


def _in_shares_and_rates(line: BinnedSales, sales: Array, dispersion: Array) -> dict[str, Array]:
    """The p-values of the shares, or of the purchases a day where those must show the same and are less sure."""
    level_trade = line.days * line.total_sales.sum() / line.days.sum()
    of_shares = _Tests(line, line.total_sales, sales, dispersion, LEAST_CHANGE, LEAST_PEAK).p_values()
    of_rates = _Tests(line, level_trade, sales, dispersion, LEAST_OWN_CHANGE, LEAST_CHANGE).p_values()
    both = ("rising", "falling", "seasonal", "peaked")
    return {name: np.maximum(p, of_rates[name]) if name in both else p for name, p in of_shares.items()}


def _dispersion(sales: Array, total_sales: Array) -> Array:
    """Pearson's statistic for each pair of neighbouring bins with a sale. A slow trend hardly adds to it."""
    both, share = sales[:, 1:] + sales[:, :-1], total_sales[1:] / (total_sales[1:] + total_sales[:-1])
    terms = (sales[:, 1:] - both * share) ** 2 / (np.maximum(both, 1) * share * (1 - share))
    return terms.sum(axis=1) / (both > 0).sum(axis=1)


class _Tests:
    """For a run of products. A p-value is 1 where the effect is too small to report."""

    def __init__(
        self,
        line: BinnedSales,
        total_sales: Array,
        sales: Array,
        dispersion: Array,
        least_change: float,
        least_peak: float,
    ) -> None:
        self.line, self.total_sales, self.sales, self.dispersion = line, total_sales, sales, dispersion
        self.least_change, self.least_peak = least_change, least_peak
        self.first, self.last = (sales > 0).argmax(axis=1), sales.shape[1] - 1 - (sales[:, ::-1] > 0).argmax(axis=1)
        self.elapsed = np.concatenate([[0], np.cumsum(total_sales)])

    def p_values(self) -> dict[str, Array]:
        """In order of precedence."""
        line, total = self.line, self.elapsed[-1]
        clumps = self.sales.sum(axis=1) / self.dispersion
        late, early = (1 - self.elapsed[self.first] / total) ** clumps, (self.elapsed[self.last + 1] / total) ** clumps
        born, silence = line.place[self.first], 1 - line.place[self.last]
        pause = max(line.year / 12, 2 / len(line.place))  # a shorter one is as likely a gap in stock
        gone = np.where(silence > pause, early, 1)
        launched = np.where(born > pause, late, 1)
        new = np.where(born > 1 - line.year, launched, 1)
        earlier, recent = line.compared
        before, after = ((self.sales @ span, self.total_sales @ span) for span in (earlier, recent))
        # A launch during the earlier span is no rise, so the time before it does not count.
        unborn = np.concatenate([[0], np.cumsum(self.total_sales * earlier)])[self.first] * (late < 0.01)
        before = before[0], before[1] - unborn
        rising, falling = (self._higher(*pair, self.least_change, 2) for pair in ((after, before), (before, after)))
        if line.shows_seasons:
            seasonal = np.where(silence < line.year, self._seasonal(), 1)
            return {"seasonal": seasonal, "gone": gone, "new": new, "rising": rising, "falling": falling}
        # What came and went within a third of the log may be a season as well as a withdrawal.
        brief = (line.place[self.last] - born < 1 / 3) & (launched < 0.01) & (gone < 0.01)
        gone, new = np.where(brief, 1, gone), np.where(brief, 1, new)
        peaked = np.where(brief, np.maximum(late, early), self._peaked())
        return {"gone": gone, "new": new, "peaked": peaked, "rising": rising, "falling": falling}

    def _higher(self, these: tuple[Array, Any], those: tuple[Array, Any], least: float, tries: int) -> Array:
        """Of one share over another, each as purchases among all. `tries` counts the comparisons it was picked from."""
        (count, among), (other, among_other) = these, those
        share = (count + other) / np.maximum(among + among_other, 1)
        deviance = 2 * sum(xlogy(n, n / np.maximum(share * of, 1e-300)) for n, of in (these, those))
        freedom = 2 * (len(self.line.place) - 1) / 3  # of the dispersion, whose neighbouring differences overlap
        large = np.flatnonzero((count * among_other >= least * other * among) & (count * among_other > 0))
        p_values = np.ones(len(count))
        p_values[large] = tries * stdtr(freedom, -np.sqrt(np.maximum(deviance, 0) / self.dispersion)[large])
        return np.minimum(p_values, 1)

    def _peaked(self) -> Array:
        """The best eighth of the log, against the time before it and against the time after."""
        bins, rows, elapsed = len(self.line.place), np.arange(len(self.sales)), self.elapsed
        width, running = -(-bins // 8), np.pad(np.cumsum(self.sales, axis=1), ((0, 0), (1, 0)))
        excess = running - running[:, -1:] * (elapsed / elapsed[-1])
        start = (excess[:, width:] - excess[:, :-width]).argmax(axis=1)
        before, through = running[rows, start], running[rows, start + width]
        peak = through - before, elapsed[start + width] - elapsed[start]
        sides = (before, elapsed[start]), (running[:, -1] - through, elapsed[-1] - elapsed[start + width])
        inside = (start >= width // 2) & (start + width <= bins - width // 2)  # at an end it is a rise or a fall
        return np.where(inside, np.maximum(*(self._higher(peak, side, self.least_peak, bins) for side in sides)), 1)

    def _seasonal(self) -> Array:
        """Three months against the other nine, while on sale, and without their best year: one peak is no season."""
        line, rows, bins = self.line, np.arange(len(self.sales)), np.arange(len(self.line.place))
        total_sales = self.total_sales * ((bins >= self.first[:, None]) & (bins <= self.last[:, None]))
        least = np.ones(len(rows))
        for month in range(12):
            year, within = np.divmod(line.place * line.years + month / 12, 1)
            seasons = ((year[:, None] == np.unique(year)) & (within < 0.25)[:, None]).astype(float)
            counts, among = self.sales @ seasons, total_sales @ seasons
            best, rest = counts.argmax(axis=1), (within >= 0.25).astype(float)
            season = counts.sum(axis=1) - counts[rows, best], among.sum(axis=1) - among[rows, best]
            least = np.minimum(
                least, self._higher(season, (self.sales @ rest, total_sales @ rest), self.least_peak, 12)
            )
        return least
