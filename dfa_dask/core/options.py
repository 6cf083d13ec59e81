"""Every choice that a fit takes, as plain data. `settings.Settings` checks them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dfa_dask.core.links import Link

KERNELS = ("epanechnikov", "biweight", "triweight", "gaussian")
LINK_NAMES = ("exp", "softplus")
PAPER_RULES = ("independent", "dependent")


class NotGiven:
    """Marks a default, so that a method can put its own in its place. It equals the value that it marks."""


class _Int(NotGiven, int): ...


class _Float(NotGiven, float): ...


class _Str(NotGiven, str): ...


class _Tuple(NotGiven, tuple): ...


def given(value: Any) -> bool:
    return value is not None and not isinstance(value, NotGiven)


def marked(value: Any) -> Any:
    return {int: _Int, float: _Float, str: _Str, tuple: _Tuple}[type(value)](value)


def plain(value: Any) -> Any:
    """The value without its mark."""
    return type(value).__bases__[1](value) if isinstance(value, NotGiven) else value


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = "kernel"
    rank: Any = field(default=_Tuple((1, 2, 3, 4, 5)))
    penalty: str | float = _Str("calibrated")
    bandwidth: str | float = _Str("independent")
    kernel: str = _Str("epanechnikov")
    link: Any = field(default=_Str("exp"))
    period: Any = None
    segments: int | None = None
    levels: Any = None
    grid: int = _Int(31)
    bound: float = _Float(36.0)
    missing: Any = None
    start: Any = None
    end: Any = None
    burn_in: float = _Float(0.0)
    top_products: int = _Int(2000)
    min_events: int = _Int(10)
    seed: int = _Int(0)
    tolerance: float = _Float(1e-6)
    max_rounds: int = _Int(300)
    blocks: int | None = None

    @property
    def link_function(self) -> "Link":
        from dfa_dask.core.links import LINKS  # not at the top, as `--help` must not load NumPy

        return LINKS[self.link] if isinstance(self.link, str) else self.link
