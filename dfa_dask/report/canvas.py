"""The look of every figure, and its way into the page.

Each figure is one small panel with fixed margins. The page then sets panels side by side or, on a phone, one
under another at a readable size, and no time goes into layout passes.
"""

import io
import re
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from dfa_dask.report.wording import day

# Okabe and Ito's colours for colour-blind readers, without their yellow, which is lost on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, MUTED, FAINT = "#1f2933", "#66727f", "#b9c1ca"
WIDTH = 3.7  # inches

_STYLE: dict[Any, Any] = {
    "font.size": 9.0,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": FAINT,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.titley": 1.0,  # a fixed place saves measuring every tick
    "grid.color": "#e8ebef",
    "xtick.color": FAINT,
    "xtick.labelcolor": MUTED,
    "ytick.left": False,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 1.0,
    "legend.borderaxespad": 0.0,
    "svg.fonttype": "none",  # real text, so that the browser finds a font for any script
    "svg.hashsalt": "dfa-dask",
}
_WIDE_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "PingFang SC", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI")
_settings_lock = threading.RLock()  # matplotlib's settings are global


@contextmanager
def styled() -> Iterator[None]:
    """These settings whatever the user's own are, which come back afterwards."""
    with _settings_lock, matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def colour(factor: int) -> str:
    return PALETTE[(factor - 1) % len(PALETTE)]


def panel(x_label: str, y_label: str = "", *, height: float = 2.7, left: float = 0.62, top: float = 0.3) -> Axes:
    """Sizes are in inches."""
    bottom, right = 0.48, 0.14
    width, tall = WIDTH - left - right, height - bottom - top
    axes = Figure(figsize=(WIDTH, height)).add_axes((left / WIDTH, bottom / height, width / WIDTH, tall / height))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(short_number))
    axes.set_xlabel(x_label, va="bottom", **font_for(x_label))
    axes.set_ylabel(y_label, va="top")
    axes.xaxis.set_label_coords(0.5 if left < 0.8 else (WIDTH / 2 - left) / width, (0.03 - bottom) / tall)
    axes.yaxis.set_label_coords((0.02 - left) / width, 0.5)
    return axes


def row_panel(x_label: str, labels: list[str]) -> Axes:
    """One labelled row for each value, from the top down. An interaction takes two lines."""
    lines = [[shortened(line, 27) for line in label.replace(" × ", " ×\0", 1).split("\0", 1)] for label in labels]
    left = 0.16 + 0.064 * max(_width(line) for label in lines for line in label)
    pitch = 0.21 if max(map(len, lines)) == 1 else 0.35
    axes = panel(x_label, height=0.6 + pitch * max(len(labels), 2), left=max(left, 0.62), top=0.08)
    # A tick for each line: the lines of one text would be aligned for matplotlib's font, not the reader's.
    places = [row + 0.38 * (at - (len(label) - 1) / 2) for row, label in enumerate(lines) for at in range(len(label))]
    texts = [line for label in lines for line in label]
    axes.set_yticks(places, texts, color=INK, fontsize=8.5, **font_for("".join(texts)))
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.grid(False)
    axes.xaxis.grid(True)
    axes.spines["left"].set_visible(False)
    return axes


def legend(axes: Axes, columns: int = 4) -> None:
    """Above the plot, where it hides nothing."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1.035), ncols=columns, borderpad=0)


def log_scale(axes: Axes, name: str, low: float, high: float) -> None:
    """With ticks in plain numbers."""
    first, last = int(np.floor(np.log10(low))), int(np.ceil(np.log10(high)))
    axes.set(**{f"{name}lim": (low, high), f"{name}scale": "log"})
    axis = getattr(axes, f"{name}axis")
    steps = (1, 2, 5) if high < 50 * low else (1,)
    ticks = [step * 10.0**power for power in range(first, last + 1, (last - first) // 7 + 1) for step in steps]
    axis.set_ticks([tick for tick in ticks if low <= tick <= high])
    axis.set_major_formatter(FuncFormatter(short_number))
    axis.set_minor_locator(NullLocator())


class TimeAxis:
    """The window as a horizontal axis. Calendar ticks are slow to find, so they are found once."""

    def __init__(self, ends: pd.Index, column: str) -> None:
        self.limits = tuple(self.positions(ends))
        self._ticks: tuple[Any, list[str]] | None = None
        self.label = f"Time ({shortened(column, 36)})" if column.lower() != "time" else "Time"
        if isinstance(ends, pd.DatetimeIndex):
            dates = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
            ticks = dates.tick_values(*matplotlib.dates.num2date(self.limits))
            self._ticks = ticks, matplotlib.dates.ConciseDateFormatter(dates).format_ticks(ticks)
            self.label = " to ".join(dict.fromkeys(day(end) for end in ends))

    @staticmethod
    def positions(times: Any) -> np.ndarray:
        index = pd.Index(times)
        if isinstance(index, pd.DatetimeIndex):
            return matplotlib.dates.date2num(index.tz_localize(None).to_numpy())
        return index.to_numpy(float)

    def ticks(self) -> list[tuple[float, str]]:
        if self._ticks is not None:
            return list(zip(*self._ticks, strict=True))
        return [(at, f"{at:.10g}") for at in MaxNLocator(5).tick_values(*self.limits)]

    def panel(self, y_label: str) -> Axes:
        axes = panel(self.label, y_label)
        if self._ticks is not None:
            axes.set_xticks(*self._ticks)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5 if max(map(abs, self.limits)) < 1e6 else 3))
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))
        axes.set_xlim(*self.limits)
        return axes


def shortened(text: str, most: int) -> str:
    """One line, at most this many letters wide."""
    text = " ".join("".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text[: 4 * most]).split())
    if _width(text) <= most:
        return text
    while _width(text) > most - 1:
        text = text[:-1]
    return f"{text.rstrip()}…"


def font_for(text: str) -> dict[str, Any]:
    """For a figure saved as an image: installed fonts for the scripts that matplotlib's own lacks."""
    if all(ord(letter) < 0x900 or 0x2000 <= ord(letter) < 0x2E00 for letter in text):
        return {}
    installed = {font.name for font in fontManager.ttflist}
    return {"fontfamily": ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]}


def _width(text: str) -> float:
    """In ordinary letters, roughly: the font is the reader's."""

    def of(letter: str) -> float:
        if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw@%":
            return 1.85
        return 0.6 if letter in " fijlrt.,:/-" else 1.3 if letter.isupper() else 1.13

    return sum(map(of, text))


def short_number(value: float, position: Any = None) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k"), (0, "")):
        if abs(value) >= size:
            return f"{round(value / (size or 1), 10) + 0.0:g}{suffix}".replace("-", "−")
    return ""


def to_svg(figure: Figure) -> str:
    """An <svg> element to set inline."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the browser does
        return _svg(figure)


def _svg(figure: Figure) -> str:
    text, canvas = io.StringIO(), figure.canvas
    dpi = figure.dpi
    try:
        FigureCanvasSVG(figure).print_svg(text, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(dpi)
    svg = text.getvalue()
    return re.sub(r'<g id="[^"]*">', "<g>", svg[svg.index("<svg") :])  # ids would repeat from figure to figure


def prime() -> None:
    """Draw once, so that fonts and lazy imports are loaded."""
    with styled():
        axes = TimeAxis(pd.to_datetime(["2025-01-01", "2026-01-01"]), "").panel("Score")
        axes.fill_between([0, 1], [0, 1], label="Mean")
        legend(axes)
        _svg(axes.figure)  # type: ignore[arg-type]
