"""The HTML page. Jinja escapes every value; only matplotlib's own SVG goes in as it is."""

import math
import re
from functools import cache
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from dfa_dask.methods import method_named
from dfa_dask.report import canvas, figures
from dfa_dask.report.findings import SEPARATOR, Findings, display_names
from dfa_dask.version import __version__

_LONGEST_LABEL = 120
_REASONS = {
    "rare_product": "Product too seldom bought",
    "light_customer": "Customer with few purchases",
    "nonpositive_quantity": "Quantity of zero or less",
    "outside_window": "Outside the window",
    "unknown_product": "Product is not in the model",
    "blank_customer": "No customer",
    "blank_product": "No product",
    "blank_time": "No time",
}
_HEADINGS = {"loglik": "Log-likelihood", "ic": "Criterion", "noise": "Noise", "held_out": "Held-out score"}


def render(findings: Findings, drawn: dict[str, Figure]) -> str:
    with canvas.styled():
        svgs = {name: Markup(canvas.to_svg(figure)) for name, figure in drawn.items()}
    window = findings.shared.window
    page = _templates().get_template("page.html")
    return page.render(
        findings=findings,
        model=findings.manifest,
        tables=findings.tables,
        svg=svgs,
        span=" to ".join(_moment(end, window.length) for end in window.times([0, 1])),
        moment=lambda time: _moment(time, window.length),
        bandwidth=_bandwidth(findings),
        paths_caveat=method_named(findings.manifest.method).paths_caveat,
    )


def prime() -> None:
    for name in _templates().list_templates():
        _templates().get_template(name)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dfa_dask.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "whole": lambda value: f"{value:,.0f}",
        "number": _number,
        "percent": _percent,
        "p_value": lambda value: "<0.001" if value < 0.001 else _number(value, ".3f"),
        "label": _label,
        "listed": _listed,
        "rows": _rows,
        "reason": lambda key: _REASONS.get(key, key.replace("_", " ").capitalize()),
        "heading": lambda key: _HEADINGS.get(key, key.replace("_", " ").capitalize()),
    }
    environment.globals |= {"colour": canvas.colour, "figures": figures, "version": __version__}
    return environment


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return (table.assign(shown=display_names(table)) if "product" in table else table).to_dict("records")


def _label(text: Any) -> str:
    """The user's text on one line, and short enough that no table can swell the page."""
    line = "" if pd.isna(text) else re.sub(r"[\x00-\x1f\x7f]+", " ", str(text))
    return line if len(line) <= _LONGEST_LABEL else f"{line[: _LONGEST_LABEL - 1]}…"


def _listed(title: str) -> Markup:
    """Each item keeps its own direction, so that right-to-left text does not reorder its neighbours."""
    items = (Markup("<bdi>{}</bdi>").format(_label(item)) for item in title.split(SEPARATOR, 2))
    return Markup("<span>{}</span>").format(Markup(SEPARATOR).join(items))


def _number(value: Any, form: str | None = None) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, str) or not math.isfinite(value):
        return value if isinstance(value, str) else "–"
    if form is None:
        size = abs(value)
        form = ",.0f" if isinstance(value, int) or size >= 1000 else ".2f" if size >= 0.1 or not size else ".2g"
    return format(value, f"z{form}").replace("-", "−")


def _percent(share: float) -> str:
    """Never 0% or 100% for what is not."""
    return (
        "<0.1%"
        if 0 < share < 0.001
        else ">99.9%"
        if 0.999 < share < 1
        else f"{100 * share:.1f}".removesuffix(".0") + "%"
    )


def _moment(moment: Any, length: float) -> str:
    if not isinstance(moment, pd.Timestamp):
        return f"{round(moment, 3 - math.floor(math.log10(length))):.15g}"
    return canvas.day(moment) + (f" {moment:%H:%M}" if length < 7 * 86400 else "")


def _bandwidth(findings: Findings) -> str | None:
    share, window = findings.manifest.bandwidth, findings.shared.window
    if not share or not findings.moves:
        return None
    length = share * window.length
    if not window.clock.dated:
        return _number(length)
    return f"{length / 86400:.1f} days" if length >= 86400 else f"{length / 3600:.2g} hours"
