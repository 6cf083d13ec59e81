"""A report as Python users hold it. matplotlib and Jinja load only when a figure or the page is asked for."""

import os
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from dfa_dask.answers.findings import Findings, ask_for_findings, find, with_variability
from dfa_dask.answers.shop import shop_findings, with_taste_changes
from dfa_dask.answers.totals import BacktestedForecast
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Pass
from dfa_dask.errors import InputError
from dfa_dask.methods import method_named
from dfa_dask.report.notebook import framed
from dfa_dask.report.sentences import sentences
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.redaction import redact

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report:
    """What explains a model. Made by `Model.report`; it needs neither the model's folder nor a cluster afterwards."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def __repr__(self) -> str:
        return f"<Report with the tables {', '.join(self._complete.tables)}>"

    def _repr_html_(self) -> str:
        return framed(self.html)

    @cached_property
    def _complete(self) -> Findings:
        return with_taste_changes(with_variability(self._findings))

    @property
    def sentences(self) -> list[str]:
        """The findings in plain words, as a retail model's page opens with them."""
        return list(map(str, sentences(self._findings, self._findings.shop)))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name. One that the model or the side tables cannot supply is absent."""
        return {name: table.copy() for name, table in self._complete.tables.items()}

    @cached_property
    def figures(self) -> dict[str, "Figure"]:
        """Every figure by name. They belong to no pyplot state."""
        from dfa_dask.report.figures import draw_all

        return draw_all(self._complete)

    @cached_property
    def html(self) -> str:
        """The page: one file, with nothing to fetch, that reads without scripts."""
        from dfa_dask.report.figures import draw_checks
        from dfa_dask.report.page import render

        if self._findings.shop is None:
            return render(self._complete, self.figures)
        return render(self._findings, draw_checks(self._findings))

    def save(self, path: PathLike) -> None:
        """Write the page, locally or on S3."""
        files.write_bytes(check_page_name(path), self.html.encode(errors="replace"))


def check_page_name(path: PathLike) -> str:
    """A slip here could write over a model's file or a side table."""
    url = files.absolute(path)
    if not url.lower().endswith((".html", ".htm")) or os.path.isdir(url):
        raise InputError(f"The report is one web page. Name a file that ends in .html, not {redact(url)}.")
    files.check_bucket(url)
    return url


def build_report(model: ModelData, *, outlook: BacktestedForecast | None = None, strict: bool = False) -> Report:
    """With the side tables that the model holds. Unless `strict`, a table of customers that fails is left out."""
    if method_named(model.manifest.method).finds_tastes:
        return Report(shop_findings(model, outlook, strict))
    ask_for_findings(single := Pass(model))
    return Report(find(model, single.results(), strict))


def warm_up() -> None:
    """Load the libraries, fonts and templates that a page needs. Safe in a background thread while a fit runs."""
    from dfa_dask.report import canvas, figures, page  # noqa: F401

    canvas.prime()
    page.prime()
