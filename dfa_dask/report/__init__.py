"""The tables, figures and page that explain a model."""

from dfa_dask.report.notebook import model_card
from dfa_dask.report.report import Report, build_report, warm_up

__all__ = ["Report", "build_report", "model_card", "warm_up"]
