"""Counts of the events that a fit uses, and the warnings that they give rise to."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.errors import InputError

_BINS = 200
_MOST_INSTANTS = 500


@dataclass(frozen=True)
class Census:
    n_customers: int
    by_product: NDArray[np.int64]
    by_time: NDArray[np.int64]
    instants: NDArray[np.float64]  # the distinct values of t, while they are few
    heaviest: tuple[int, str]  # events and id of the customer with the most
    dropped: Counter[str]
    baskets: int
    visits: int  # distinct pairs of customer and time

    @property
    def n_events(self) -> int:
        return int(self.by_product.sum())

    @staticmethod
    def of(purchases: Purchases, n_products: int, dropped: Counter[str]) -> "Census":
        sizes, t = np.diff(purchases.starts), purchases.t
        instants = np.unique(t[: 20 * _MOST_INSTANTS])
        return Census(
            purchases.n_customers,
            np.bincount(purchases.product, minlength=n_products),
            np.bincount(np.minimum((t * _BINS).astype(np.int64), _BINS - 1), minlength=_BINS),
            (np.unique(t) if len(instants) < _MOST_INSTANTS else instants)[:_MOST_INSTANTS],
            (int(sizes.max()), purchases.customers[sizes.argmax()]) if len(sizes) else (0, ""),
            +dropped,
            int(purchases.basket[purchases.starts[1:] - 1].sum()) + len(sizes),
            int(np.count_nonzero((np.diff(t, prepend=-1) != 0) | (np.diff(purchases.owner, prepend=-1) != 0))),
        )

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.n_customers + other.n_customers,
            self.by_product + other.by_product,
            self.by_time + other.by_time,
            np.union1d(self.instants, other.instants)[:_MOST_INSTANTS],
            max(self.heaviest, other.heaviest),
            self.dropped + other.dropped,
            self.baskets + other.baskets,
            self.visits + other.visits,
        )


def doubts(census: Census, window: Window, bandwidth: float | None, grid: NDArray[np.float64]) -> list[str]:
    """What in the log may spoil the fit, each with its cure. `bandwidth` is None for methods without one."""
    found = [
        _placeholder(census),
        _line_ids(census),
        _stray_dates(census, window) or _thin_start(census),
        _empty_end(census, window),
    ]
    if bandwidth is not None:
        found += [
            _unseen_ends(census, window),
            _coarse_dates(census, bandwidth),
            _sparse(census, bandwidth),
            _blind_grid(bandwidth, grid),
        ]
    return [doubt for doubt in found if doubt]


def _placeholder(census: Census) -> str | None:
    events, name = census.heaviest
    others = (census.n_events - events) / max(census.n_customers - 1, 1)
    if events < 0.05 * census.n_events or events < 30 * others or census.n_customers < 3:
        return None
    return (
        f"Customer {name!r} has {events / census.n_events:.0%} of all events, which suggests a placeholder "
        "for guests. If so, blank that id or remove its rows."
    )


def _line_ids(census: Census) -> str | None:
    if census.baskets < 0.98 * census.n_events or census.visits > 0.7 * census.n_events:
        return None
    return (
        "The basket column gives nearly every row a basket of its own, though many rows share a customer and a "
        "time. If it numbers lines and not visits, pass --basket none, or error bands and p-values will be too small."
    )


def _stray_dates(census: Census, window: Window) -> str | None:
    share = np.cumsum(census.by_time) / census.n_events
    first, last = np.searchsorted(share, 0.005) / _BINS, (np.searchsorted(share, 0.995) + 1) / _BINS
    if last - first > 0.75:
        return None
    start, end = (window.clock.label(window.start + t * window.length) for t in (first, last))
    return (
        f"99% of the events fall between {start} and {end}, only {last - first:.0%} of the window: a few stray "
        "dates may stretch it. Set --start and --end."
    )


def _thin_start(census: Census) -> str | None:
    if len(census.instants) < 20:
        return None
    twentieths = census.by_time.reshape(20, -1).sum(axis=1)
    thin = int(np.argmax(twentieths >= 0.5 * np.median(twentieths)))
    if not thin or np.median(twentieths) < 30:
        return None
    return (
        f"The first {thin / 20:.0%} of the window has under half the usual rate of events, as when customers "
        f"join late. Leave it out with --burn-in {thin / 20:g}."
    )


def _empty_end(census: Census, window: Window) -> str | None:
    covered = (np.flatnonzero(census.by_time)[-1] + 1) / _BINS
    if covered > 0.9 or len(census.instants) < 20:
        return None
    last = window.clock.label(window.start + covered * window.length)
    return f"The window's last {1 - covered:.0%} has no events, so rates fall to nothing there. Set --end near {last}."


def _unseen_ends(census: Census, window: Window) -> str | None:
    """Kernels centred on [h, 1 - h] give no weight to t = 0 and t = 1, where a periodic log has whole periods."""
    if len(census.instants) > _BINS // 2:
        return None
    unseen = census.by_time[[0, -1]] @ (census.instants[[0, -1]] == [0, 1]) / census.n_events
    half = window.length * float(np.median(np.diff(census.instants))) / 2 if len(census.instants) > 1 else 0.0
    start, end = window.clock.label(window.start - half), window.clock.label(window.end + half)
    message = (
        f"{unseen:.0%} of the events are at the very first or last time, where the kernel gives them no weight. "
        f"Widen the window by half a step, with --start '{start}' --end '{end}', or use --method static."
    )
    if unseen == 1:
        raise InputError(message)
    return message if unseen > 0.02 else None


def _coarse_dates(census: Census, bandwidth: float) -> str | None:
    if not 1 < len(census.instants) < _MOST_INSTANTS or (step := np.median(np.diff(census.instants))) <= bandwidth:
        return None
    cure = f"--bandwidth {1.5 * step:.2g}" if step < 0.3 else "--method static"
    return (
        f"The log has only {len(census.instants)} distinct times, further apart than the bandwidth "
        f"({bandwidth:.3g} of the window), so the paths will ripple. Use finer times, or {cure}."
    )


def _sparse(census: Census, bandwidth: float) -> str | None:
    near = 2 * bandwidth * census.n_events / census.n_customers
    if near >= 5:
        return None
    return (
        f"The log is too sparse for the kernel method: on average {near:.1f} events inform each point of a "
        "customer's path. Use --method pooled, or raise --min-events or --bandwidth."
    )


def _blind_grid(bandwidth: float, grid: NDArray[np.float64]) -> str | None:
    if grid[1] - grid[0] <= 2 * bandwidth:
        return None
    return (
        "Grid points are more than two bandwidths apart, so the events between them count for little or "
        f"nothing. Use --grid {int(1 / bandwidth) + 1} or more, or a larger --bandwidth."
    )
