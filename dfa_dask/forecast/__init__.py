"""Expected purchases after a model's window, and their scores on held-out days."""

from dfa_dask.forecast.lists import Forecast

__all__ = ["Forecast"]
