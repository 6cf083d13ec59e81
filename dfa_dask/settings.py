"""Every choice that a fit takes, checked once."""

import math
import numbers
import re
from dataclasses import dataclass, fields
from typing import Any

from dfa_dask.core.options import KERNELS, LINK_NAMES, PAPER_RULES, NotGiven, Options, given, marked, plain
from dfa_dask.errors import InputError
from dfa_dask.methods import METHODS, method_named

MAX_RANK, MAX_GRID, MAX_BOUND, MAX_SEGMENTS = 128, 1001, 64.0, 30


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """Checked options. Any that the user did not give has the chosen method's default."""

    def __post_init__(self) -> None:
        _one_of("method", self.method, tuple(METHODS))
        method = method_named(self.method)
        not_given = {field.name for field in fields(Options) if not given(getattr(self, field.name))}
        for name in not_given:
            default = None if getattr(self, name) is None else getattr(Options, name)
            object.__setattr__(self, name, method.defaults.get(name, plain(default)))
        _one_of("kernel", self.kernel, KERNELS)
        if not hasattr(self.link, "log_rate"):
            _one_of("link", self.link, LINK_NAMES)
        elif not isinstance(getattr(self.link, "name", None), str):
            raise InputError("A link of your own must be an instance of a Link subclass that has a `name`.")
        elif self.link.name in LINK_NAMES and type(self.link).__module__ != "dfa_dask.core.links":
            raise InputError(
                f"A stored model would take a link named {self.link.name!r} for the built-in one. Rename it."
            )
        checked = {
            "rank": _ranks(self.rank, method.lowest_rank),
            "penalty": _rule("penalty", self.penalty, ("calibrated", *PAPER_RULES), 0, math.inf),
            "bandwidth": _rule("bandwidth", self.bandwidth, PAPER_RULES, 1e-4, 0.45),
            "grid": _whole("grid", self.grid, 2, MAX_GRID),
            "bound": _number("bound", self.bound, 0.01, MAX_BOUND),
            "burn_in": _number("burn-in", self.burn_in, 0, 0.99, "a share of the window: "),
            "top_products": _whole("top-products", self.top_products, 0, 2**24),
            "min_events": _whole("min-events", self.min_events, 0, 2**62),
            "seed": _whole("seed", self.seed, 0, 2**62),
            "tolerance": _number("tolerance", self.tolerance, 1e-9, 0.1),
            "max_rounds": _whole("max-rounds", self.max_rounds, 1, 10**6),
            "segments": None if self.segments is None else _whole("segments", self.segments, 1, MAX_SEGMENTS),
            "levels": None if self.levels is None else _levels(self.levels),
            "blocks": None if self.blocks is None else _whole("blocks", self.blocks, 1, 2**15),
        }
        # A default that depends on the method keeps its mark, so that `replace(self, method=...)` chooses it anew.
        of_method = not_given & {name for each in METHODS for name in method_named(each).defaults}
        for name, value in checked.items():
            object.__setattr__(self, name, marked(value) if name in of_method else value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, NotGiven)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def as_json(self) -> dict[str, Any]:
        values = {field.name: plain(getattr(self, field.name)) for field in fields(Settings)}
        for name in ("start", "end", "period"):
            if values[name] is not None:
                values[name] = float(values[name]) if isinstance(values[name], numbers.Real) else str(values[name])
        for name in ("period", "segments", "levels"):  # so that other methods store the settings that they always have
            if values[name] is None:
                del values[name]
        if "levels" in values:
            values["levels"] = list(self.levels)
        link = getattr(self.link, "name", self.link)
        return {**values, "rank": list(self.rank), "link": link, "missing": self.missing is not None}

    def bandwidth_for(self, n_customers: int, n_products: int) -> float:
        """The bandwidth that a log of this size would be fitted with."""
        bandwidth = method_named(self.method).footprint(self, n_customers, n_products).bandwidth
        if bandwidth is None:
            raise InputError(f"The {self.method} method has no bandwidth.")
        return bandwidth


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"--{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")


def _number(name: str, value: Any, low: float, high: float, what: str = "") -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (low <= number <= high and math.isfinite(number)):
        span = f"of {low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"--{name} cannot be {value!r}. Give {what}a number {span}.")
    return number


def _rule(name: str, value: Any, rules: tuple[str, ...], low: float, high: float) -> str | float:
    return value if value in rules else _number(name, value, low, high, f"{', '.join(rules)} or ")


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        span = f"of {low} or more" if high > 2**40 else f"from {low} to {high:,}"
        raise InputError(f"--{name} cannot be {value!r}. Give a whole number {span}.")
    return int(value)


def _levels(value: Any) -> tuple[str, ...]:
    """Headers from a list or from text such as `department,aisle`. There are none for False or "none"."""
    if value is False or (isinstance(value, str) and value.lower() == "none"):
        return ()
    names = [str(name).strip() for name in (value if isinstance(value, list | tuple) else str(value).split(","))]
    if not all(names) or len(set(names)) < len(names):
        raise InputError(f"--levels cannot be {value!r}. Name columns from coarse to fine, each once, or say none.")
    return tuple(names)


def _ranks(value: Any, lowest: int) -> tuple[int, ...]:
    """Candidates from 3, range(1, 6), or text such as `1-5` and `2,4,8`."""
    if isinstance(value, str):
        spans = [re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part) for part in value.split(",")]
        ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
        if len(ends) < len(spans) or any(first > last for first, last in ends):
            raise InputError(f"--rank cannot be {value!r}. Write one rank (3), a range (1-5) or a list (2,4,8).")
        value = (rank for first, last in ends for rank in range(first, last + 1))
    ranks = {_whole("rank", rank, lowest, MAX_RANK) for rank in (value if hasattr(value, "__iter__") else [value])}
    if not ranks:
        raise InputError("--rank names no candidate. Give at least one rank, such as 3 or 1-5.")
    return tuple(sorted(ranks))
