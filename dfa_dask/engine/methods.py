"""From settings to the method that the round loop runs."""

from dfa_dask.errors import InputError
from dfa_dask.numerics.kernel_method import KernelMethod
from dfa_dask.numerics.links import LINKS, Link
from dfa_dask.numerics.method import Method
from dfa_dask.numerics.missing import MissingPairs
from dfa_dask.numerics.smoothing import Smoother
from dfa_dask.settings import Settings


def link_of(settings: Settings) -> Link:
    return LINKS[settings.link] if isinstance(settings.link, str) else settings.link


def bandwidth_of(settings: Settings, n_customers: int, n_products: int) -> float | None:
    return settings.bandwidth_for(n_customers, n_products) if settings.method == "kernel" else None


def make_method(settings: Settings, n_customers: int, n_products: int, missing: MissingPairs | None = None) -> Method:
    if settings.method == "pooled":
        raise InputError("The pooled method is not there yet.")
    bandwidth = bandwidth_of(settings, n_customers, n_products)
    smoother = Smoother.totals() if bandwidth is None else Smoother.named(settings.kernel, bandwidth, settings.grid)
    return KernelMethod(smoother, link_of(settings), settings.bound, n_products, n_customers, settings.seed, missing)
