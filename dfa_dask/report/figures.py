"""The report's figures, each drawn from one of its tables."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dfa_dask.answers.findings import Findings
from dfa_dask.report.canvas import (
    FAINT,
    INK,
    MUTED,
    PALETTE,
    TimeAxis,
    colour,
    legend,
    log_scale,
    panel,
    row_panel,
    styled,
)
from dfa_dask.views.titles import display_names

MOST_TERMS = 12
MOST_PATHS = 3
_CELLS = 48  # across a scatter plot: each is about one dot wide
_MARKERS = "os^D"
_SCORE = "Score (standard deviations)"
Panels = Iterator[tuple[str, Axes]]


def draw_all(findings: Findings) -> dict[str, Figure]:
    time_axis = _time_axis(findings)
    return _drawn(
        _factors(findings, time_axis),
        _regression(findings),
        _variability(findings),
        _selection(findings),
        _fit(findings, time_axis),
        _objective(findings),
        _loadings(findings),
        _customers(findings, time_axis),
        _calibration(findings),
    )


def draw_checks(findings: Findings) -> dict[str, Figure]:
    """Only the figures whose number does not grow with the rank."""
    fit = _fit(findings, _time_axis(findings))
    return _drawn(_selection(findings), fit, _objective(findings), _calibration(findings))


def _time_axis(findings: Findings) -> TimeAxis:
    return TimeAxis(findings.shared.window.times([0, 1]), str(findings.manifest.columns.get("time", "time")))


def _drawn(*groups: Panels) -> dict[str, Figure]:
    with styled():
        return {name: axes.figure for group in groups for name, axes in group}  # type: ignore[misc]


def _factors(findings: Findings, time_axis: TimeAxis) -> Panels:
    for factor in range(1, findings.rank + 1):
        if findings.moves:
            path, axes = findings.of_factor("factor_paths", factor), time_axis.panel(_SCORE)
            x = time_axis.positions(path["time"])
            axes.plot(x, path["mean"].to_numpy(), color=colour(factor), lw=2, label="Mean")
            _band(axes, x, path["q25"], path["q75"], colour(factor), "Middle half of customers")
            legend(axes)
        else:
            axes = panel(_SCORE, "Share of customers (%)", top=0.12)
            counts, edges = np.histogram(findings.sample.paths.factors[:, 0, factor - 1].astype(float), 30)
            axes.stairs(100 * counts / counts.sum(), edges, fill=True, color=colour(factor), alpha=0.75)
        yield f"factor_{factor}", axes


def _band(axes: Axes, x: Any, low: pd.Series, high: pd.Series, shade: str, label: str | None = None) -> None:
    axes.fill_between(x, low.to_numpy(), high.to_numpy(), color=shade, alpha=0.18, lw=0, label=label)


def _regression(findings: Findings) -> Panels:
    if "regression" not in findings.tables:
        return
    # A number's effect is drawn for one standard deviation of it, so that its unit does not set its size.
    terms = findings.tables["regression"].groupby("factor").tail(-1)
    terms = terms.assign(
        **{name: terms[name] * terms["term_sd"].fillna(1) for name in ("estimate", "low", "high")},
        term=terms["term"].mask(terms["term_sd"].notna(), "1 SD of " + terms["term"]),
    )
    shown = terms.sort_values("p_value", kind="stable").groupby("factor").head(MOST_TERMS).sort_index()
    reach = 1.08 * np.nan_to_num(shown[["low", "high"]].abs().max(axis=None)) or 1.0
    for factor, rows in shown.groupby("factor"):
        axes, at = row_panel("Effect on the score (standard deviations)", rows["term"].tolist()), np.arange(len(rows))
        axes.axvline(0, color=MUTED, lw=0.8)
        axes.hlines(at, rows["low"], rows["high"], color=colour(factor), lw=1.6)
        clear = (rows["p_value"] < 0.05).to_numpy()
        for some, face in ((clear, colour(factor)), (~clear, "white")):
            axes.plot(rows["estimate"].to_numpy()[some], at[some], "o", ms=5.5, color=colour(factor), mfc=face)
        axes.set_xlim(-reach, reach)
        yield f"regression_{factor}", axes


def _variability(findings: Findings) -> Panels:
    if (table := findings.tables.get("variability")) is None:
        return
    labels = display_names(table) if "product" in table else table["category"]
    axes, at = row_panel("Total variation of the score X over the window", labels.tolist()), np.arange(len(table))
    axes.hlines(at, table["q25"], table["q75"], color=PALETTE[0], alpha=0.3, lw=7)
    axes.plot(table["median"].to_numpy(), at, "o", ms=5.5, color=PALETTE[0])
    axes.set_xlim(left=0)
    yield "variability", axes


def _selection(findings: Findings) -> Panels:
    table = findings.tables["selection"]
    if len(table) < 2:
        return
    if "ic" not in table:
        yield "gain", _held_out_gains(table, findings.rank)
        return
    ranks, excess = table["rank"].to_numpy(), (table["ic"] - table["ic"].min()).to_numpy()
    axes, chosen = _rank_panel("Rank", "Criterion above its lowest", ranks), ranks == findings.rank
    axes.plot(ranks, excess, "o-", color=MUTED, ms=4.5, label="Candidates")
    axes.plot(ranks[chosen], excess[chosen], "D", color=PALETTE[1], ms=7, label="Chosen")
    legend(axes)
    yield "criterion", axes

    if "gain" not in table:
        return
    axes, width = _rank_panel("Rank reached", "Gain per factor (2ΔL / NJ)", ranks[1:]), np.diff(ranks).min()
    axes.bar(ranks[1:], table["gain"].to_numpy()[1:], 0.6 * width, color=PALETTE[0], alpha=0.75, label="Gain")
    edges = np.concatenate([[ranks[1] - width / 2], (ranks[1:-1] + ranks[2:]) / 2, [ranks[-1] + width / 2]])
    axes.stairs(_penalties(table), edges, baseline=None, color=PALETTE[1], lw=1.6, ls="--", label="Penalty", zorder=3)
    if "noise" in table and "held_out" not in table:
        axes.plot(ranks[1:], table["noise"].to_numpy()[1:], "x", color=INK, label="Noise alone")
    legend(axes)
    yield "gain", axes


def _held_out_gains(table: pd.DataFrame, rank: int) -> Axes:
    ranks, gains = table["rank"].to_numpy(), table["gain"].to_numpy()
    axes = _rank_panel("Rank", "Gain over rank 0 (nats a purchase)", ranks)
    axes.plot(ranks, gains, "o-", color=MUTED, ms=4.5, label="Candidates")
    _band(axes, ranks, table["gain"] - 2 * table["noise"], table["gain"] + 2 * table["noise"], MUTED)
    axes.plot([rank], gains[ranks == rank], "D", color=PALETTE[1], ms=7, label="Chosen")
    legend(axes)
    return axes


def _penalties(table: pd.DataFrame) -> np.ndarray:
    """Each step's penalty on the gains' scale. NJ is read off the gains: a transformed model has another N."""
    steps = table[["rank", "penalty", "ic"]].diff()[1:].astype(float)
    rise = ((steps["penalty"] - steps["ic"]) / steps["rank"]).abs().sum()
    return (steps["penalty"] / steps["rank"]).to_numpy() * (table["gain"].abs().sum() / rise if rise else 0.0)


def _rank_panel(x_label: str, y_label: str, ranks: np.ndarray) -> Axes:
    axes = panel(x_label, y_label, left=0.7)
    axes.set_xticks(ranks[:: (len(ranks) - 1) // 10 + 1])
    return axes


def _fit(findings: Findings, time_axis: TimeAxis) -> Panels:
    if (table := findings.tables.get("fit_by_time")) is None:
        return
    edges = time_axis.positions([*table["start"], table["end"].iloc[-1]])
    unit, size = "unit of time", 1.0
    if findings.shared.window.clock.dated:
        unit, size = ("day", 1.0) if edges[-1] - edges[0] > 7 else ("hour", 1 / 24)
    axes, lengths = time_axis.panel(f"Purchases per {unit}"), np.diff(edges) / size
    axes.stairs(table["observed"].to_numpy() / lengths, edges, fill=True, color="#d3d9df", label="Observed")
    axes.plot(
        (edges[1:] + edges[:-1]) / 2, table["fitted"].to_numpy() / lengths, color=PALETTE[0], lw=2, label="Fitted"
    )
    if not (whole := lengths > np.median(lengths) / 4).all():  # the rate in a sliver of a period would set the scale
        axes.set_ylim(0, 1.05 * (table[["observed", "fitted"]].max(axis="columns") / lengths)[whole].max() or 1)
    legend(axes)
    yield "fit_by_time", axes

    counts = findings.tables["fit_by_product"][["observed", "fitted"]].to_numpy()
    counts = np.exp(_thinned(np.log(counts[counts[:, 0] > 0].clip(0.01))))
    axes, span = panel("Observed purchases", "Fitted purchases"), (counts.min() / 1.4, counts.max() * 1.4)
    axes.plot(*counts.T, "o", ms=3, mew=0, alpha=0.7, color=PALETTE[0], label="A product")
    axes.plot(span, span, color=INK, lw=0.8, label="Perfect fit")
    for name in "xy":
        log_scale(axes, name, *span)
    legend(axes)
    yield "fit_by_product", axes


def _thinned(points: np.ndarray) -> np.ndarray:
    """One of the points that would hide each other, so that a large catalogue costs little and keeps its outliers."""
    cells = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-12) * _CELLS
    return points[np.unique(cells.astype(int) @ [_CELLS + 1, 1], return_index=True)[1]]


def _objective(findings: Findings) -> Panels:
    rounds, values = findings.tables["objective"].to_numpy(float).T
    if len(values) < 2:
        return
    gaps = np.abs(values[-1] - values)
    axes = panel("Round", "Distance from the last value", left=0.7)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    # The first rounds gain so much that on a plain scale all the others would look alike.
    shown = gaps > 0 if gaps.any() else gaps == 0
    axes.plot(rounds[shown], gaps[shown], "o-", ms=3.5, color=PALETTE[0], label="Objective")
    axes.set_xlim(0.5, rounds[-1] + 0.5)
    if gaps.any():
        log_scale(axes, "y", gaps[shown].min() / 4, gaps.max() * 4)
    legend(axes)
    yield "objective", axes


def _loadings(findings: Findings) -> Panels:
    table = findings.tables["loadings"].set_index("product")
    if findings.rank == 1:
        sizes, loadings = _thinned(np.column_stack([np.log(table["purchases"].clip(1)), table["factor_1"]])).T
        axes, purchases = panel("Purchases", "Loading on factor 1", top=0.12), np.exp(sizes)
        axes.plot(purchases, loadings, "o", ms=3, mew=0, alpha=0.7, color=colour(1))
        log_scale(axes, "x", purchases.min() / 1.4, purchases.max() * 1.4)
        yield "loadings_1", axes
    for pair in combinations(range(1, min(findings.rank, 3) + 1), 2):
        axes = panel(*(f"Loading on factor {factor}" for factor in pair), height=3.5)
        columns = [f"factor_{factor}" for factor in pair]
        axes.grid(False)
        axes.axhline(0, color=FAINT, lw=0.8)
        axes.axvline(0, color=FAINT, lw=0.8)
        axes.plot(*_thinned(table[columns].to_numpy()).T, "o", ms=3.2, mew=0, color=FAINT, label="Others")
        for factor in pair:
            points = table.loc[findings.of_factor("dominant_products", factor)["product"], columns].to_numpy()
            axes.plot(*points.T, _MARKERS[factor - 1], ms=4, mew=0, color=colour(factor), label=f"Factor {factor}")
        legend(axes)
        yield f"loadings_{pair[0]}_{pair[1]}", axes


def _customers(findings: Findings, time_axis: TimeAxis) -> Panels:
    if (table := findings.tables.get("customer_paths")) is None:
        return
    usual = findings.tables["factor_paths"].groupby("factor")["mean"].mean()
    for number, (_, paths) in enumerate(table[table["factor"] <= MOST_PATHS].groupby("customer", sort=False), 1):
        axes = time_axis.panel("Standard deviations from average")
        axes.axhline(0, color=FAINT, lw=0.8)
        for (factor, path), dashes in zip(paths.groupby("factor"), ("-", "--", ":"), strict=False):
            x, score = time_axis.positions(path["time"]), path["score"].to_numpy() - usual[factor]
            axes.plot(x, score, dashes, color=colour(factor), lw=1.7, label=f"Factor {factor}")
            if "low" in path:
                _band(axes, x, path["low"] - usual[factor], path["high"] - usual[factor], colour(factor))
        legend(axes)
        yield f"customer_{number}", axes


def _calibration(findings: Findings) -> Panels:
    if (table := findings.tables.get("calibration")) is None:
        return
    axes, top = panel("Forecast chance (%)", "Came true (%)"), 105 * table[["forecast", "observed"]].max(axis=None)
    axes.plot([0, top], [0, top], color=FAINT, lw=1)
    kinds = {"p_visit": "A visit", "probability": "A listed product"}
    for (kind, name), marker, shade in zip(kinds.items(), _MARKERS, PALETTE, strict=False):
        if len(rows := table[table["of"] == kind]):
            axes.plot(*100 * rows[["forecast", "observed"]].to_numpy().T, f"{marker}-", ms=4, color=shade, label=name)
    legend(axes)
    yield "calibration", axes
