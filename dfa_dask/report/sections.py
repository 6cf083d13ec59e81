"""The page as a list of sections. Each says for itself whether a model has anything to show in it."""

from collections.abc import Callable
from typing import NamedTuple

from dfa_dask.answers.findings import Findings


class Section(NamedTuple):
    template: str
    links: dict[str, str]  # for the page's menu: titles by anchor
    applies: Callable[[Findings], object]


def _of_shop(findings: Findings) -> bool:
    return findings.shop is not None


def _of_factors(findings: Findings) -> bool:
    """The paper's methods have factors to explain, where the retail method has a shop's tastes."""
    return findings.shop is None


def _has_covariates(findings: Findings) -> bool:
    return any(match.role == "customer" for match in findings.matches)


_FACTOR_LINKS = {"factors": "Factors", "customers": "Who scores high", "variability": "Variability"}
SECTIONS = (
    Section("summary", {"summary": "Summary"}, _of_factors),
    Section("factors", _FACTOR_LINKS, lambda found: _of_factors(found) and found.rank),
    Section("shop/outlook", {}, lambda found: "outlook_weeks" in found.tables),
    Section("shop/findings", {}, _of_shop),
    Section("shop/sales", {"sales": "Sales"}, _of_shop),
    Section("shop/moved", {"moved": "Why it moved"}, lambda found: "bridge" in found.tables),
    Section("shop/cohorts", {}, lambda found: "cohorts" in found.tables),
    Section("shop/customers", {"lapsing": "Who is slipping", "shifts": "Who changed"}, _of_shop),
    Section("shop/products", {"products": "On the move"}, _of_shop),
    Section("shop/tastes", {"tastes": "Tastes"}, _of_shop),
    Section("shop/segments", {"segments": "Segments"}, lambda found: len(found.tables.get("segments", ())) > 1),
    Section("shop/regression", {"customers": "Who has each taste"}, lambda f: _of_shop(f) and _has_covariates(f)),
    Section("shop/diagnostics", {"diagnostics": "Diagnostics"}, _of_shop),
    Section("checks", {"rank": "Rank", "fit": "Fit"}, _of_factors),
    Section("map", {"map": "Map"}, lambda found: _of_factors(found) and found.rank),
    Section("paths", {"paths": "Single customers"}, lambda f: _of_factors(f) and "customer_paths" in f.tables),
)
