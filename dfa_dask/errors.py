"""The errors and warnings that users can catch."""

import re

# Options that Python takes as keywords of the same name. A flag that is not here has no keyword.
_SWITCHES = ("overwrite", "reuse", "skip-bad-rows", "new-only", "constant")
_VALUED = (
    *("customer", "product", "time", "quantity", "basket", "time-format", "timezone", "encoding"),
    *("start", "end", "burn-in", "top-products", "min-events", "method", "rank", "penalty", "bandwidth", "kernel"),
    *("link", "grid", "bound", "missing", "seed", "tolerance", "max-rounds", "blocks"),
    *("out", "holdout", "horizon", "rule", "top", "customers", "products", "formula"),
    *("scheduler", "workers", "memory-limit", "wait-for-workers", "timeout"),
    *("events-per-customer", "basket-size", "mood", "jump-share", "jump-size", "events-per-file"),
    *("pattern", "signal", "rate"),
)
_FLAG = re.compile(r"(?<![\w'\"/`-])--([a-z]+(?:-[a-z]+)*)(?:(?<=[a-z]) ('[^']*'|[\w%/+-]+(?:\.\w+)?))?")
_WORD_VALUES = {
    "method": r"kernel|static|pooled|retail",
    "penalty": r"calibrated|independent|dependent",
    "time-format": r"dmy|mdy|ymd|epoch|epoch-ms|excel|number",
    "timezone": r"UTC|\w+/[\w/+-]+",
    "encoding": r"\w+-?\d[\w-]*",
    "holdout": r"\d+[a-z]+",
    "memory-limit": r"\d+[A-Za-z]+",
}


def _as_keyword(match: re.Match[str]) -> str:
    flag, word = match[1], match[2]
    name, rest = flag.replace("-", "_"), "" if word is None else f" {word}"
    if flag in _SWITCHES:
        return f"{name}=True{rest}"
    if flag not in _VALUED:
        return match[0]
    if word is not None and re.fullmatch(r"'.*'|-?\d+(\.\d+)?", word):
        return f"{name}={word}"
    if word == "none" and flag in ("quantity", "basket"):
        return f"{name}=False"
    if word is not None and flag in _WORD_VALUES and re.fullmatch(_WORD_VALUES[flag], word):
        return f"{name}={word!r}"
    return f"`{name}`{rest}"


class _NamesOptions(Exception):
    """A message is written once, with flags. Python users read it with keywords, as in `min_events=5`."""

    def __str__(self) -> str:
        return _FLAG.sub(_as_keyword, with_flags(self))


def with_flags(error: BaseException | str) -> str:
    """The message as the command line shows it."""
    return Exception.__str__(error) if isinstance(error, _NamesOptions) else str(error)


class InputError(_NamesOptions, ValueError):
    """The data, a path or a setting cannot be used. The message names the cause and the cure."""


class ClusterError(_NamesOptions, RuntimeError):
    """The cluster or the storage failed. The same call resumes once they are back."""


class ConvergenceWarning(UserWarning):
    """A fit ran out of rounds before it reached its optimum."""


class DataWarning(UserWarning):
    """The log can be fitted, but something in it may spoil the result."""
