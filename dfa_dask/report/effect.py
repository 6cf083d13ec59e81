"""A campaign's effect as users hold it: figures, sentences and a page."""

import copy
import json
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.core.window import Window
from dfa_dask.errors import InputError
from dfa_dask.report.notebook import framed
from dfa_dask.report.wording import counted, joined, label, moment, money, number, percent, quoted, roughly
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.redaction import redact

_MEASURES = ("spend", "visits", "purchases")


class Effect:
    """What a campaign added. Made by `Model.effect`. Print it, or read its `lifts` and `info`."""

    def __init__(self, info: dict[str, Any], window: Window, currency: str = "") -> None:
        self._info, self._window, self._currency = info, window, label(currency, 8)
        self._measures = [name for name in _MEASURES if name in info]
        self._main = "spend" if "spend" in info else "purchases"

    def __repr__(self) -> str:
        return "\n".join(self._sentences)

    def _repr_html_(self) -> str:
        return framed(self.html)

    @property
    def info(self) -> dict[str, Any]:
        """What `save` writes: the lifts, in all and by segment, the `payoff`, and whether it can be `trusted`."""
        return copy.deepcopy(self._info)

    @property
    def lifts(self) -> pd.DataFrame:
        """By measure: `lift` (0.1 is 10%), its 95% interval from `low` to `high`, `observed` and `baseline`."""
        return pd.DataFrame({name: self._info[name] for name in self._measures}, dtype=float).T.rename_axis("measure")

    @cached_property
    def html(self) -> str:
        """A page with the weekly curves of the recipients and their baseline."""
        from dfa_dask.report.canvas import MUTED
        from dfa_dask.report.charts import Chart, Line
        from dfa_dask.report.page import templates

        info, clock, chart = self._info, self._window.clock, None
        if len(weeks := pd.DataFrame(info["weeks"])) > 1:
            starts = clock.to_numbers(weeks["start"])
            times = clock.to_times(starts + np.diff(starts)[0] / 2)
            band = tuple(weeks["observed"] / (1 + weeks[end].astype(float)) for end in ("high", "low"))
            lines = [
                Line("Recipients", times, weeks["observed"]),
                Line("Their baseline, with its 95% interval", times, weeks["baseline"], MUTED, band, dashed=True),
            ]
            chart = Chart(lines, shaded=clock.to_times(clock.to_numbers([info["start"], info["before"]])))
        context = {"info": info, "measures": self._measures, "main": self._main, "drawing": chart, "span": self._span}
        return templates().get_template("effect.html").render(context, sentences=self._sentences, payoff=self._payoff)

    def save(self, path: PathLike) -> None:
        """Write `info` to a .json file, and the page beside it as .html."""
        url = check_effect_name(path)
        files.write_bytes(f"{url[:-5]}.html", self.html.encode(errors="replace"))
        files.write_bytes(url, json.dumps(self._info, indent=1, allow_nan=False).encode())

    def _span(self, of: dict[str, Any]) -> str:
        clock = self._window.clock
        first, last = clock.to_times(clock.to_numbers([of["start"], of["before"]]) - [0, clock.dated])
        return " to ".join(moment(time, self._window.length) for time in (first, last))

    @property
    def _sentences(self) -> list[str]:
        info = self._info
        what = f" in {joined([*map(quoted, info['categories'])])}" if info["categories"] else ""
        said = [f"{self._span(info)}: {counted(info['recipients'], 'recipient')}{what}."]
        if info["left_out"]:
            said[0] += f" Another {info['left_out']:,} had not bought before, and are left out."
        if any(info["unknown"].values()):
            said[0] += (
                " The log lacks {recipients:,} of them and {others:,} of the holdout, who bought nothing."
            ).format(**info["unknown"])
        if not info["trusted"]:
            said.append(f"This answer cannot be trusted. {' '.join(info['warnings'])}")
        said += [f"{name.capitalize()}: {_told(info[name])}" for name in self._measures]
        if (after := info["after"]) and after[self._main]["lift"] is not None:
            pulled = (info[self._main]["lift"] or 0) > 0 > after[self._main]["high"]
            said.append(f"Afterwards, {self._span(after)}, {self._main}: {_told(after[self._main])}")
            said[-1] += " So some buying was only pulled forward." * pulled
        return [*said, *self._payoff, f"It assumes this: {info['assumes']}"]

    @property
    def _payoff(self) -> list[str]:
        """The verdict and then its sums, or nothing if no cost was given."""
        if (payoff := self._info["payoff"]) is None:
            return []
        if payoff["profit"] is None:
            return ["There is too little to say whether it paid."]
        unsure = "It is not clear whether it paid" if self._info["trusted"] else "Whether it paid cannot be said"
        verdict = {True: "It paid", False: "It did not pay", None: unsure}[payoff["paid"]]
        profit, low, high = (
            money(roughly(payoff[key]), self._currency, sign=True) for key in ("profit", "low", "high")
        )
        earned = money(roughly(payoff["profit"] + payoff["total_cost"]), self._currency)
        dip = ", less the dip afterwards," * (payoff["before"] != self._info["before"])
        return [
            f"{verdict}: the profit is about {profit} (95% interval {low} to {high}).",
            f"A margin of {percent(payoff['margin'])} on the added spend{dip} makes about {earned}, and the recipients "
            f"cost {money(payoff['total_cost'], self._currency)}. To break even takes a lift of "
            f"{number(payoff['break_even'], '+.1%')} over {self._span(payoff)}.",
        ]


def _told(effect: dict[str, Any]) -> str:
    if effect["lift"] is None:
        return "too little to compare."
    lift, low, high = (number(effect[key], "+.1%") for key in ("lift", "low", "high"))
    if effect["low"] <= 0 <= effect["high"]:
        return f"no clear effect, at {lift} (95% interval {low} to {high})."
    added = float(f"{effect['observed'] - effect['baseline']:.3g}")
    return f"{lift} (95% interval {low} to {high}), which is about {abs(added):,.0f} {'more' if added > 0 else 'less'}."


def check_effect_name(path: PathLike) -> str:
    url = files.absolute(path)
    folder, name = url.rsplit("/", 1)
    if not name.lower().endswith(".json"):
        raise InputError(f"An effect is a JSON file, with a page beside it. End {redact(url)} in .json.")
    files.check_bucket(url)
    if name in ("model.json", "report.json") and files.exists(f"{folder}/model.json"):
        raise InputError(f"Writing {redact(url)} would damage the model there. Choose another name.")
    return url
