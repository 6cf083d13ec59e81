"""Draws retail-model.svg for an invented customer and three products: `python docs/images/retail_model.py`."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

COLOURS = {"Milk": "#0072b2", "Berries": "#c2410c", "Pizza": "#00795a"}
WEEKS = np.arange(0, 52.1, 0.125)
MONTHS = {"Jan": 0, "Apr": 13, "Jul": 26, "Oct": 39, "Dec": 48}


def calendar() -> np.ndarray:
    summer = np.exp(-(((np.floor(WEEKS) - 26) / 7) ** 2))
    promoted = np.isin(np.floor(WEEKS), (9, 10, 42, 43))
    sales = np.array([np.full_like(WEEKS, 1.3), 0.45 + 1.6 * summer, 0.85 + 1.4 * promoted])
    return sales / sales.sum(axis=0)


def habit() -> np.ndarray:
    run = np.where(WEEKS >= 18, 0.5 ** ((WEEKS - 18) / 4), 0)
    return np.array([np.full_like(WEEKS, 2.4), np.full_like(WEEKS, 1.1), 0.6 + 1.2 * run])


def tastes() -> np.ndarray:
    leaning_to_fresh = 0.8 * np.tanh((WEEKS - 24) / 16)
    loadings = np.array([0.0, 1.0, -1.0])
    return np.exp(np.outer(loadings, leaning_to_fresh))


def draw() -> Figure:
    product = calendar() * habit() * tastes()
    panels = [
        ("Calendar", "what the whole shop buys", calendar()),
        ("× Habit", "what this customer keeps buying", habit()),
        ("× Tastes", "what similar customers like", tastes()),
        ("= Share", "what this customer will buy", product / product.sum(axis=0)),
    ]
    figure = Figure(figsize=(6, 7), layout="constrained")
    figure.get_layout_engine().set(hspace=0.08)
    axes = figure.subplots(len(panels), sharex=True)
    for axis, (term, meaning, curves) in zip(axes, panels, strict=True):
        axis.set_title(term, loc="left", fontweight="bold", fontsize=13)
        axis.set_title(meaning, loc="right", color="#444444")
        axis.spines[["top", "right"]].set_visible(False)
        for (name, colour), curve in zip(COLOURS.items(), curves, strict=True):
            axis.plot(WEEKS, curve, color=colour, linewidth=2)
            axis.text(52.6, curve[-1], name, color=colour, va="center")
    axes[0].set(ylim=(0, 0.7), yticks=[0, 0.25, 0.5], yticklabels=["0%", "25%", "50%"])
    axes[3].set(ylim=(0, 0.9), yticks=[0, 0.4, 0.8], yticklabels=["0%", "40%", "80%"])
    for axis in axes[1:3]:
        axis.set(ylim=(0, 2.8), yticks=[0, 1, 2], yticklabels=["×0", "×1", "×2"])
    axes[3].set(xlim=(0, 52), xticks=list(MONTHS.values()), xticklabels=list(MONTHS))
    notes = [
        (0, 10, 0.6, "promotion", "Pizza"),
        (0, 26, 0.54, "season", "Berries"),
        (1, 8, 2.0, "a lasting habit", "Milk"),
        (1, 30, 1.55, "a run that fades", "Pizza"),
        (2, 30, 2.25, "drifting to fresh food", "Berries"),
    ]
    for panel, week, height, text, name in notes:
        axes[panel].text(week, height, text, color=COLOURS[name], ha="center", style="italic")
    return figure


if __name__ == "__main__":
    with mpl.rc_context({"font.size": 11, "svg.hashsalt": "fixed"}):  # the same file on every run
        draw().savefig(Path(__file__).with_name("retail-model.svg"), metadata={"Date": None, "Creator": None})
