"""The errors and warnings that users can catch."""

import logging
import re
import sys

# Flags that Python takes as keywords of the same name. A flag that is not here is shown as it is.
_READING = (
    *("customer", "product", "time", "quantity", "basket", "amount", "price", "discount", "store"),
    *("tax", "discount-as", "decimal", "minor-units", "sql"),
    *("time-format", "timezone", "encoding", "skip-bad-rows", "where", "keep-non-purchases", "names", "guests"),
)
_CLUSTER = ("scheduler", "workers", "memory-limit", "wait-for-workers", "timeout")
_KEYWORDS = (
    *_READING,
    *_CLUSTER,
    *("start", "end", "burn-in", "top-products", "min-events", "method", "rank", "penalty", "bandwidth", "kernel"),
    *("link", "period", "grid", "bound", "missing", "seed", "tolerance", "max-rounds", "blocks", "overwrite", "reuse"),
    *("keep", "forget", "holdout", "horizon", "rule", "top", "new-only", "customers", "products", "formula"),
    *("only", "exclude", "origins", "segments", "levels", "level", "category", "like", "trust-dates", "trust-prices"),
    *("as-of", "treated", "control", "fees", "by", "target", "at-least", "under"),
    *("share", "lift", "cost", "margin"),
)
_SWITCHES = ("overwrite", "reuse", "skip-bad-rows", "keep-non-purchases", "new-only", "trust-dates", "trust-prices")
# These surface in calls such as `fit` that do not take them, so the message says which function does.
_TAKEN_BY = dict.fromkeys(_READING, "read_events") | dict.fromkeys(_CLUSTER, "dfa_dask.cluster.connect")
# The words after a flag that are its value, and not the rest of the sentence.
_WORD_VALUES = {
    "method": r"kernel|static|pooled|retail",
    "penalty": r"calibrated|independent|dependent",
    "rank": r"\d+(?:[-,]\d+)+",
    "time-format": r"dmy|mdy|ymd|epoch|epoch-ms|excel|number",
    "discount-as": r"money|each|order|fraction|percent",
    "decimal": r"point|comma",
    "timezone": r"[A-Z+-].*",
    "encoding": r"\w+-?\d[\w-]*",
    "period": r"[\d.]+[A-Za-z]+",
    "names": r"\w+(?:,\w+)+",
    "holdout": r"[\d.]+[A-Za-z]+",
    "memory-limit": r"[\d.]+[A-Za-z]+",
}

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_PATH = r"(?:\w+:/|[A-Z]:\\|/).*?(?=[.,:] |$)"  # it may hold spaces, so it runs to the end of its clause
_WORD = r"(?!--)[\w/+-]+(?:[.,:]\w+)*"
_TOKEN = re.compile(
    rf"(?<![^\s(\[])(?:{_QUOTED}|{_PATH}|`[^`]*`"  # the user's own text, or a command to run
    rf"|--(?P<flag>[a-z]+(?:-[a-z]+)*)(?![\w/=-]|\.\w)(?: (?P<value>{_QUOTED}|{_WORD})(?: or (?P<other>{_WORD}))?)?)"
)


def _literal(flag: str, word: str | None) -> str | None:
    """A flag's value as Python, or None if the word is not one."""
    if word is None or re.fullmatch(rf"{_QUOTED}|-?\d+(\.\d+)?(e-?\d+)?", word):
        return word
    if word == "none" and flag in ("quantity", "basket", "amount", "price", "discount", "tax", "store", "sql"):
        return "False"
    return repr(word) if flag in _WORD_VALUES and re.fullmatch(_WORD_VALUES[flag], word) else None


def _as_keyword(token: re.Match[str]) -> str:
    flag, value, other = token["flag"], token["value"], token["other"]
    if flag not in (*_KEYWORDS, "out"):
        return token[0]
    name, rest = flag.replace("-", "_"), token[0].removeprefix(f"--{flag}")
    if flag == "out":  # `out` in some calls and `path` in others
        return ("the output" if token.string.endswith(("for ", "of "), 0, token.start()) else "output path") + rest
    if flag in _SWITCHES:
        return f"{name}=True{rest}"
    if (literal := _literal(flag, value)) is None:
        return f"`{name}`{rest}"
    return f"{name}={literal}" + (f" or {_literal(flag, other) or other}" if other else "")


def _with_keywords(message: str) -> str:
    flags = [token["flag"] for token in _TOKEN.finditer(message)]
    for function in dict.fromkeys(_TAKEN_BY[flag] for flag in flags if flag in _TAKEN_BY):
        names = [f"`{flag.replace('-', '_')}`" for flag in dict.fromkeys(flags) if _TAKEN_BY.get(flag) == function]
        message += f" ({function} takes {' and '.join(names)}.)"
    message = re.sub(r"--storage-option (\w+)=true", r"storage_options={'\1': True} to read_events", message)
    return _TOKEN.sub(_as_keyword, message)


class _NamesOptions(Exception):
    """Write a message with flags, such as `--min-events 5`. Python users see it with keywords: `min_events=5`."""

    def __init__(self, *args: object) -> None:
        # A message that quotes the error being handled got its keywords: put its flags back.
        if isinstance(handled := sys.exception(), _NamesOptions):
            args = tuple(
                arg.replace(str(handled), with_flags(handled)) if isinstance(arg, str) else arg for arg in args
            )
        super().__init__(*args)

    def __str__(self) -> str:
        return _with_keywords(with_flags(self))


def with_flags(error: BaseException | str) -> str:
    """The message as the command line shows it."""
    return Exception.__str__(error) if isinstance(error, _NamesOptions) else str(error)


class InputError(_NamesOptions, ValueError):
    """A `ValueError`: the data, a path or a setting cannot be used. The message names the cause and the cure."""


class EmptyLog(InputError):
    """A file or frame has no rows. Not public: users catch InputError."""


class TooFewEvents(InputError):
    """What is left of the log cannot be fitted. Not public: users catch InputError."""


class ClusterError(_NamesOptions, RuntimeError):
    """A `RuntimeError`: the cluster or the storage failed. Once it is back, repeat the call to resume the work."""


def _is_unexplained(record: logging.LogRecord) -> bool:
    """Drop the traceback that a Dask worker logs for our own errors, since the caller gets their message."""
    failed = str(record.msg).startswith("Compute Failed") and isinstance(record.args, tuple)
    return not (failed and any(str(arg).startswith(("InputError(", "ClusterError(")) for arg in record.args or ()))


def _is_of_a_live_worker(record: logging.LogRecord) -> bool:
    """Drop the traceback of a heartbeat that was on its way when its worker closed."""
    if "during heartbeat" not in str(record.msg) or not record.exc_info or record.exc_info[2] is None:
        return True
    status = getattr(record.exc_info[2].tb_frame.f_locals.get("self"), "status", None)
    return getattr(status, "name", None) not in ("closing", "closed")


# Here, since any worker that runs our tasks has imported this module.
logging.getLogger("distributed.worker").addFilter(_is_unexplained)
logging.getLogger("distributed.worker").addFilter(_is_of_a_live_worker)


class ConvergenceWarning(UserWarning):
    """A fit reached `max_rounds` before its optimum. The model is still returned; raise the limit to fit further."""


class DataWarning(UserWarning):
    """The log can be fitted, but something in it may spoil the result."""
