"""Logs with a known truth, and measures of how near a fit comes to it."""

from dfa_dask.simulate.designs import Design, PaperDesign, RetailDesign
from dfa_dask.simulate.logs import simulate, write_simulation
from dfa_dask.simulate.measures import estimation_error, principal_angles
from dfa_dask.simulate.truth import Truth, load_truth

__all__ = [
    "Design",
    "PaperDesign",
    "RetailDesign",
    "Truth",
    "estimation_error",
    "load_truth",
    "principal_angles",
    "simulate",
    "write_simulation",
]
