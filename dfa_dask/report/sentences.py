"""A report's findings in plain words."""

from dfa_dask.report.findings import Findings


def sentences(findings: Findings) -> list[str]:
    model = findings.manifest
    size = f"{model.n_customers:,} customers made {model.n_events:,} purchases of {model.n_products:,} products."
    factors = findings.tables["factors"].itertuples() if findings.rank else ()
    return [size, *(f"Factor {row.factor} is led by {row.title}." for row in factors)]
