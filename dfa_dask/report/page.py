"""The HTML page. Jinja escapes every value; only matplotlib's own SVG goes in as it is."""

import base64
import hashlib
import math
import re
from functools import cache, partial
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from dfa_dask.answers import trends
from dfa_dask.answers.discoveries import FALSE_SHARE
from dfa_dask.answers.findings import Findings
from dfa_dask.answers.shop import clear_effects, clear_growth, fair_gains
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.totals import RULE_NAMES
from dfa_dask.answers.track_record import scores as track_scores
from dfa_dask.forecast.till.lines import till_measures
from dfa_dask.methods import method_named
from dfa_dask.report import addresses, canvas, figures, listings, movers, sentences, shop_charts, wording
from dfa_dask.report.sections import SECTIONS
from dfa_dask.report.sentence import money_of
from dfa_dask.report.till_sentences import BRIDGE_PARTS
from dfa_dask.version import __version__
from dfa_dask.views.titles import SEPARATOR, display_names

_REASONS = {
    "rare_product": "Product too seldom bought",
    "light_customer": "Customer with few purchases",
    "nonpositive_quantity": "Quantity of zero or less",
    "negative_amount": "Negative amount",
    "outside_window": "Outside the window",
    "stray_date": "Stray date",
    "unknown_product": "Product is not in the model",
    "blank_customer": "No customer",
    "blank_product": "No product",
    "blank_time": "No time",
    "repeated": "Also in another file",
    "repeated_order": "Order logged again",
    "forgotten": "Of a forgotten customer",
}
_LEAST_GAIN = 0.005  # half a percent in likelihood, which is also the least that earns a model a taste
_HEADINGS = {"loglik": "Log-likelihood", "ic": "Criterion", "noise": "Noise", "held_out": "Held-out score"}


def render(findings: Findings, drawn: dict[str, Figure]) -> str:
    with canvas.styled():
        svgs = {name: Markup(canvas.to_svg(figure)) for name, figure in drawn.items()}
    window = findings.shared.window
    page = templates().get_template("page.html")
    return page.render(
        sections=[section for section in SECTIONS if section.applies(findings)],
        shop=findings.shop,
        findings=findings,
        model=findings.manifest,
        tables=findings.tables,
        svg=svgs,
        span=" to ".join(wording.moment(end, window.length) for end in window.times([0, 1])),
        moment=lambda time: wording.moment(time, window.length),
        bandwidth=_bandwidth(findings),
        paths_caveat=method_named(findings.manifest.method).paths_caveat,
        **(_shop_context(findings, findings.shop) if findings.shop else {}),
    )


def _shop_context(findings: Findings, shop: ShopFindings) -> dict[str, Any]:
    script = templates().get_template("shop/tables.js").render()
    record = findings.tables.get("track_record")
    return {
        "sentences": sentences.sentences(findings, shop),
        "listed": listings.listed_products(findings, shop),
        "trend_cards": partial(listings.trend_cards, findings, shop),
        "compared_spans": movers.compared_spans(findings),
        "charts": shop_charts,
        "tested_days": sentences.tested_days(findings, shop),
        "cash": money_of(findings),
        "bridge_parts": BRIDGE_PARTS,
        "track_scores": None if record is None else track_scores(record, till_measures(findings.shared)[-1]),
        "gains": fair_gains(findings.manifest),
        "is_clear": lambda gain: gain.gain >= max(_LEAST_GAIN, 2 * gain.se),
        "clear_effects": lambda: clear_effects(findings),
        "clear_growth": clear_growth,
        "rule_names": RULE_NAMES,
        "limits": {
            "false_share": FALSE_SHARE,
            "purchases": trends.FEWEST_PURCHASES,
            "change": trends.LEAST_CHANGE,
            "customers": sentences.FEW_CUSTOMERS,
            "silhouette": sentences.CLEAR_GROUPS,
        },
        # The browser runs this script alone, so even a slip in escaping could not run a user's text.
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def prime() -> None:
    for name in templates().list_templates():
        templates().get_template(name)


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dfa_dask.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "whole": lambda value: f"{value:,.0f}",
        "number": wording.number,
        "percent": wording.percent,
        "p_value": lambda value: "<0.001" if value < 0.001 else wording.number(value, ".3f"),
        "label": wording.label,
        "listed": _listed,
        "isolated": _isolated,
        "about": wording.about,
        "change": wording.change,
        "counted": wording.counted,
        "rate": wording.rate,
        "roughly": wording.roughly,
        "to": lambda text, *where: addresses.marked(wording.label(text), *where),
        "exp": math.exp,
        "rows": _rows,
        "reason": lambda key: _REASONS.get(key, key.replace("_", " ").capitalize()),
        "heading": lambda key: _HEADINGS.get(key, key.replace("_", " ").capitalize()),
    }
    environment.globals |= {"colour": canvas.colour, "figures": figures, "version": __version__}
    return environment


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return (table.assign(shown=display_names(table)) if "product" in table else table).to_dict("records")


def _listed(title: str) -> Markup:
    """Each item keeps its own direction, so that right-to-left text does not reorder its neighbours."""
    items = (Markup("<bdi>{}</bdi>").format(wording.label(item)) for item in title.split(SEPARATOR, 2))
    return Markup("<span>{}</span>").format(Markup(SEPARATOR).join(items))


def _isolated(sentence: str) -> Markup:
    """The same for the names that a sentence quotes."""
    return Markup(re.sub("“([^“”]*)”", r"“<bdi>\1</bdi>”", str(escape(sentence))))


def _bandwidth(findings: Findings) -> str | None:
    share, window = findings.manifest.bandwidth, findings.shared.window
    if not share or not findings.moves:
        return None
    length = share * window.length
    if not window.clock.dated:
        return wording.number(length)
    return f"{length / 86400:.1f} days" if length >= 86400 else f"{length / 3600:.2g} hours"
