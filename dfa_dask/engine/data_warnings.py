"""What in a log may spoil a fit. The thresholds decide only whether a warning is given, never a result."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.window import Window
from dfa_dask.engine.partition.event_counts import MOST_INSTANTS, TIME_BINS, EventCounts
from dfa_dask.errors import TooFewEvents
from dfa_dask.methods.interface import Footprint


def data_warnings(counts: EventCounts, window: Window, footprint: Footprint) -> list[str]:
    """Each message names its cure."""
    bandwidth, grid = footprint.bandwidth, footprint.grid
    messages = [
        _line_ids(counts),
        _far_dates(counts, window)
        or _stray_dates(counts, window)
        or (_thin_start(counts) if footprint.fits_paths else None),
        _empty_end(counts, window),
    ]
    if bandwidth is not None:
        messages += [
            _unseen_ends(counts, window),
            _coarse_dates(counts, bandwidth),
            _sparse(counts, bandwidth),
            _blind_grid(bandwidth, grid),
        ]
    if len(grid) > 1 and footprint.fits_paths:
        messages += [_few_visits(counts), _much_filtered(counts)]
    return [message for message in messages if message]


def calendar_factors(shared_variance: NDArray[np.float64] | None) -> str | None:
    """`shared_variance` is the share of each factor's variance that lies in a path that all customers follow."""
    if shared_variance is None or not len(factors := np.flatnonzero(shared_variance > 0.5) + 1):
        return None
    which = f"Factor {factors[0]} moves" if len(factors) == 1 else f"Factors {', '.join(map(str, factors))} move"
    return (
        f"{which} much the same way for every customer, which is the shop's calendar and no taste. "
        "Use --method retail, which gives each product a calendar of its own."
    )


def _few_visits(counts: EventCounts) -> str | None:
    if (visits := counts.visits / counts.n_customers) >= 10:
        return None
    return (
        f"Customers make only {visits:.1f} visits on average, too few to tell a path from the timing of those visits. "
        "Use --method retail, which is made for such logs."
    )


def _much_filtered(counts: EventCounts) -> str | None:
    filtered = counts.dropped["rare_product"] + counts.dropped["light_customer"]
    if (share := filtered / (filtered + counts.n_events)) < 0.25:
        return None
    return (
        f"--top-products and --min-events leave out {share:.0%} of the purchases. "
        "To keep every product and customer, use --method retail."
    )


def _line_ids(counts: EventCounts) -> str | None:
    if counts.baskets < 0.98 * counts.n_events or counts.visits > 0.7 * counts.n_events:
        return None
    return (
        "The basket column gives nearly every row a basket of its own, though many rows share a customer and a "
        "time. If it numbers lines and not visits, pass --basket none, or error bands and p-values will be too small."
    )


def _far_dates(counts: EventCounts, window: Window) -> str | None:
    """A few events on one side of a gap that is over half the window."""
    used = np.flatnonzero(counts.by_time)
    if len(used) < 2 or np.diff(used).max() <= TIME_BINS / 2:
        return None
    before, after = used[np.diff(used).argmax() :][:2]
    share = counts.by_time[:after].sum() / counts.n_events
    if 0.05 < share < 0.95:
        return None
    late = share > 0.5
    far, near = np.array((used[-1] + 1, before + 1) if late else (used[0], after)) / TIME_BINS
    rest = counts.instants[counts.instants < near] if late else counts.instants[counts.instants >= near]
    if len(counts.instants) < MOST_INSTANTS and len(rest) > 1:  # then they are all known
        half = np.median(np.diff(rest)) / 2
        near = rest[-1] + half if late else rest[0] - half
    far, near = (window.clock.label(window.start + t * window.length) for t in (far, near))
    return (
        f"A few stray dates, as far out as {far}, stretch the window to over twice its length. "
        f"Correct them, or leave them out with --{'end' if late else 'start'} '{near}'."
    )


def _stray_dates(counts: EventCounts, window: Window) -> str | None:
    share = np.cumsum(counts.by_time) / counts.n_events
    first, last = np.searchsorted(share, 0.005) / TIME_BINS, (np.searchsorted(share, 0.995) + 1) / TIME_BINS
    if last - first > 0.75:
        return None
    start, end = (window.clock.label(window.start + t * window.length) for t in (first, last))
    return (
        f"99% of the events fall between {start} and {end}, only {last - first:.0%} of the window: a few stray "
        "dates may stretch it. Set --start and --end."
    )


def _thin_start(counts: EventCounts) -> str | None:
    if len(counts.instants) < 20:
        return None
    twentieths = counts.by_time.reshape(20, -1).sum(axis=1)
    thin = int(np.argmax(twentieths >= 0.5 * np.median(twentieths)))
    if not thin or np.median(twentieths) < 30:
        return None
    return (
        f"The first {thin / 20:.0%} of the window has under half the usual rate of events, as when customers "
        f"join late. Leave it out with --burn-in {thin / 20:g}."
    )


def _empty_end(counts: EventCounts, window: Window) -> str | None:
    covered = (np.flatnonzero(counts.by_time)[-1] + 1) / TIME_BINS
    if covered > 0.9 or len(counts.instants) < 20:
        return None
    last = window.clock.label(window.start + covered * window.length)
    return f"The window's last {1 - covered:.0%} has no events, so rates fall to nothing there. Set --end near {last}."


def _unseen_ends(counts: EventCounts, window: Window) -> str | None:
    """Kernels centred on [h, 1 - h] give no weight to t = 0 and t = 1, where a periodic log has whole periods."""
    if len(counts.instants) > TIME_BINS // 2:
        return None
    alone = np.diff(counts.instants)[[0, -1]] >= 1 / TIME_BINS if len(counts.instants) > 1 else True  # in their bins
    unseen = counts.by_time[[0, -1]] @ ((counts.instants[[0, -1]] == [0, 1]) & alone) / counts.n_events
    half = window.length * float(np.median(np.diff(counts.instants))) / 2 if len(counts.instants) > 1 else 0.0
    start, end = window.clock.label(window.start - half), window.clock.label(window.end + half)
    message = (
        f"{unseen:.0%} of the events are at the very first or last time, where the kernel gives them no weight. "
        f"Widen the window by half a step, with --start '{start}' --end '{end}', or use --method static."
    )
    if unseen == 1:
        raise TooFewEvents(message)
    return message if unseen > 0.02 else None


def _coarse_dates(counts: EventCounts, bandwidth: float) -> str | None:
    if not 1 < len(counts.instants) < MOST_INSTANTS or (step := np.median(np.diff(counts.instants))) <= bandwidth:
        return None
    cure = f"--bandwidth {1.5 * step:.2g}" if step < 0.3 else "--method static"
    return (
        f"The log has only {len(counts.instants)} distinct times, further apart than the bandwidth "
        f"({bandwidth:.3g} of the window), so the paths will ripple. Use finer times, or {cure}."
    )


def _sparse(counts: EventCounts, bandwidth: float) -> str | None:
    near = 2 * bandwidth * counts.n_events / counts.n_customers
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
