"""From settings to the method that the round loop runs."""

from dfa_dask.core.links import LINKS, Exp, Link
from dfa_dask.core.missing import MissingPairs
from dfa_dask.errors import InputError
from dfa_dask.methods.interface import Method
from dfa_dask.methods.kernel.smoothing import Smoother
from dfa_dask.methods.kernel.solver import KernelMethod
from dfa_dask.settings import PAPER_RULES, Settings


def link_of(settings: Settings) -> Link:
    return LINKS[settings.link] if isinstance(settings.link, str) else settings.link


def bandwidth_of(settings: Settings, n_customers: int, n_products: int) -> float | None:
    return settings.bandwidth_for(n_customers, n_products) if settings.method == "kernel" else None


def check_supported(settings: Settings) -> None:
    """Refuse what the chosen method cannot do. It needs no data, so it can come before any work."""
    if settings.method != "pooled":
        return
    if settings.missing is not None:
        raise InputError("The pooled method cannot leave pairs out. Drop --missing, or use --method kernel or static.")
    if type(link_of(settings)) is not Exp:
        raise InputError("The pooled method needs the exp link. Drop --link, or use --method kernel or static.")
    if settings.penalty in PAPER_RULES:
        raise InputError(
            f"--penalty {settings.penalty} is set by the kernel's bandwidth, and the pooled method has none. "
            "Drop --penalty to choose the rank by held-out baskets, or give a number."
        )


def make_method(settings: Settings, n_customers: int, n_products: int, missing: MissingPairs | None = None) -> Method:
    if settings.method == "pooled":
        from dfa_dask.methods.pooled.solver import PooledMethod
        from dfa_dask.methods.pooled.time_basis import Timeline

        check_supported(settings)
        return PooledMethod(Timeline(settings.grid), n_products, n_customers, settings.seed)
    bandwidth = bandwidth_of(settings, n_customers, n_products)
    smoother = Smoother.totals() if bandwidth is None else Smoother.named(settings.kernel, bandwidth, settings.grid)
    return KernelMethod(
        smoother, link_of(settings), settings.bound, n_products, n_customers, settings.seed, missing, settings.tolerance
    )
