"""Every number that a report shows. Nothing here draws."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.answers import sides
from dfa_dask.answers.customer_facts import CustomerFacts
from dfa_dask.answers.diagnostics import Diagnostics, Sample
from dfa_dask.answers.dominance import dominant_categories, dominant_products
from dfa_dask.answers.regression import Regression
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.sides import Match
from dfa_dask.answers.variability import variability
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.one_pass import Pass
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.runtime.progress import logger
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.tables import numbered
from dfa_dask.views.titles import SEPARATOR, product_title

_EXAMPLES = (0.5, 0.9, 0.99)  # quantiles of the number of purchases
_TWO_SIDED = 0.2  # the share of a factor's squared loadings that makes its negative side worth naming
_Z95 = 1.959964


@dataclass(frozen=True)
class Findings:
    manifest: Manifest
    shared: Shared
    tables: dict[str, pd.DataFrame]
    sample: Sample
    matches: list[Match]
    regression: Regression | None
    shop: ShopFindings | None = None

    @property
    def rank(self) -> int:
        return self.shared.loadings.shape[1]

    @property
    def moves(self) -> bool:
        return len(self.shared.grid) > 1

    @property
    def catalogue(self) -> pd.DataFrame:
        return self.tables["loadings"].filter(["product", "name", "category"])

    def of_factor(self, name: str, factor: int) -> pd.DataFrame:
        """A factor's rows of a table; none if there is no such table."""
        table = self.tables.get(name)
        return pd.DataFrame() if table is None else table[table["factor"] == factor]


def ask_for_findings(single: Pass) -> None:
    single.ask("diagnostics", Diagnostics)
    single.ask("facts", CustomerFacts)


def find(model: ModelData, results: dict[str, Any], strict: bool) -> Findings:
    """What any model has, from a pass's results. Unless `strict`, a table of customers that fails is left out."""
    shared, manifest, labels = model.shared, model.manifest, catalogue_of(model).labels
    sample, facts = results["diagnostics"], results["facts"]
    if facts.fault and strict:
        raise InputError(facts.fault)
    if facts.fault:
        warnings.warn(f"The report leaves out the table of customers. {facts.fault}", DataWarning, stacklevel=2)
    matches, regression = [*filter(None, [sides.product_match(model), facts.match])], facts.regression
    for match in matches:
        if not match.matched:
            message = f"No id in the {match.role} table is one of the model's. {match.remark}"
            warnings.warn(message, DataWarning, stacklevel=2)
        logger.info(f"The {match.role} table covers {match.matched:,} of {match.among:,} ({match.share:.0%}).")

    catalogue = pd.DataFrame({"product": shared.products}).join(labels)
    tables = {
        "summary": _summary(manifest),
        "dropped": pd.DataFrame(list(manifest.dropped.items()), columns=["reason", "rows"]),
        "matches": _matches(matches) if matches else None,
        "gains": pd.DataFrame(manifest.gains) if manifest.gains else None,
        **(_factor_tables(manifest, shared, sample, catalogue) if manifest.rank else {}),
        "regression": regression and regression.terms,
        "regression_fit": regression and regression.fits,
        "selection": pd.DataFrame([row.as_json() for row in manifest.selection]).dropna(axis="columns", how="all"),
        "fit_by_time": sample.by_time,
        "fit_by_product": None if sample.by_product is None else labelled(sample.by_product, catalogue),
        "objective": pd.DataFrame(list(enumerate(manifest.logliks, 1)), columns=["round", "objective"]),
        "loadings": _loadings(catalogue, shared),
        "customer_paths": _customer_paths(sample, shared) if len(shared.grid) > 1 and manifest.rank else None,
    }
    present = {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame)}
    return Findings(manifest, shared, present, sample, matches, regression)


def with_variability(findings: Findings) -> Findings:
    """Apart from `find`, since it is slow for a whole catalogue and a retail model's page does without it."""
    if not (findings.moves and findings.rank):
        return findings
    table = _variability(findings.sample, findings.shared, findings.catalogue)
    return replace(findings, tables=findings.tables | {"variability": table})


def _factor_tables(manifest: Manifest, shared: Shared, sample: Sample, catalogue: pd.DataFrame) -> dict[str, Any]:
    dominant = labelled(dominant_products(shared.loadings, shared.products), catalogue)
    factors = _factors(dominant, catalogue, shared)
    return {
        "factors": factors.merge(pd.DataFrame(manifest.stability)) if manifest.stability else factors,
        "dominant_products": dominant,
        "dominant_categories": dominant_categories(dominant) if "category" in catalogue else None,
        "factor_paths": _factor_paths(sample, shared),
    }


def labelled(table: pd.DataFrame, catalogue: pd.DataFrame) -> pd.DataFrame:
    at = table.columns.tolist().index("product")
    order = [*table.columns[:at], *catalogue.columns, *table.columns[at + 1 :]]
    return table.merge(catalogue, on="product", how="left")[order]


def _summary(manifest: Manifest) -> pd.DataFrame:
    entries = manifest.as_json()
    facts = {key.removeprefix("n_"): entries[key] for key in ("n_customers", "n_products", "n_events", "rows_read")}
    facts |= {end: entries["window"][f"{end}_label"] for end in ("start", "end")}
    facts |= {key: entries[key] for key in ("method", "rank", "bandwidth", "grid", "converged")}
    return pd.DataFrame([facts | {key: " ".join(entries[key]) for key in ("warnings", "notices")}])


def _matches(matches: list[Match]) -> pd.DataFrame:
    rows = [(f"{match.role}s", match.rows, match.matched, match.among, match.share) for match in matches]
    return pd.DataFrame(rows, columns=["table", "rows", "matched", "among", "share"])


def _factors(dominant: pd.DataFrame, catalogue: pd.DataFrame, shared: Shared) -> pd.DataFrame:
    """Each factor's title, its share of the squared loadings, and a title for its negative side if that is large."""
    loadings = shared.loadings
    sizes, below = (loadings**2).sum(axis=0), (loadings.clip(max=0) ** 2).sum(axis=0)
    opposite = labelled(dominant_products(-loadings, shared.products), catalogue).query("loading > 0")
    two_sided = np.flatnonzero(below > _TWO_SIDED * sizes) + 1
    table = pd.DataFrame({"title": _titles(dominant)})
    table["opposite"] = _titles(opposite[opposite["factor"].isin(two_sided)])
    return table.assign(share=sizes / max(sizes.sum(), np.finfo(float).tiny)).reset_index(names="factor")


def _titles(dominant: pd.DataFrame) -> pd.Series:
    """The three leading categories of each factor, or else its three leading products."""
    titles = {}
    for factor, products in dominant.groupby("factor"):
        leading = dominant_categories(products)["category"].tolist() if "category" in products else []
        titles[factor] = SEPARATOR.join(leading[:3]) or product_title(products)
    return pd.Series(titles, dtype="str")


def _factor_paths(sample: Sample, shared: Shared) -> pd.DataFrame:
    paths = sample.paths.factors.T  # rank x grid x customers
    low, median, high = np.quantile(paths, [0.25, 0.5, 0.75], axis=2).reshape(3, -1)
    mean = paths.mean(axis=2, dtype=np.float64).ravel()
    return _factor_by_time(shared).assign(mean=mean, q25=low, median=median, q75=high)


def _factor_by_time(shared: Shared) -> pd.DataFrame:
    factor, point = np.indices((shared.loadings.shape[1], len(shared.grid))).reshape(2, -1)
    return pd.DataFrame({"factor": factor + 1, "time": shared.window.times(shared.grid[point])})


def _variability(sample: Sample, shared: Shared, catalogue: pd.DataFrame) -> pd.DataFrame:
    """By category, or without categories for single products."""
    if "category" in catalogue:
        return variability(sample.paths, shared, catalogue["category"]).rename(columns={"group": "category"})
    table = variability(sample.paths, shared, catalogue["product"])
    return labelled(table.rename(columns={"group": "product"}).drop(columns="products"), catalogue)


def _loadings(catalogue: pd.DataFrame, shared: Shared) -> pd.DataFrame:
    loadings = pd.DataFrame(shared.loadings, columns=numbered("factor", shared.loadings.shape[1]))
    table = catalogue.assign(purchases=shared.counts).join(loadings)
    return table if shared.intercept is None else table.assign(intercept=shared.intercept)


def _customer_paths(sample: Sample, shared: Shared) -> pd.DataFrame:
    """A typical, a frequent and a very frequent shopper."""
    paths, by_events = sample.paths, np.argsort(sample.events, kind="stable")
    tables = []
    for row in dict.fromkeys(by_events[[int(quantile * len(by_events)) for quantile in _EXAMPLES]]):
        table = _factor_by_time(shared).assign(score=paths.factors[row].T.ravel())
        table.insert(0, "customer", paths.customers[row])
        table.insert(1, "purchases", sample.events[row])
        if paths.errors is not None:
            reach = _Z95 * paths.errors[row].T.ravel()
            table = table.assign(low=table["score"] - reach, high=table["score"] + reach)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
