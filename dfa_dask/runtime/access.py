"""Which `storage_options` apply to a URL, in this process and in the tasks that it sends to workers.

Options belong to a path and all below it, since a log or a model is read long after the call that named it.
"""

import itertools
import os
import pickle
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dfa_dask.errors import InputError

Options = Mapping[str, Any]
_SECRET_NAME = re.compile("key|secret|token|user|password|credential|auth|connection_string", re.IGNORECASE)


class Grants:
    """Options by URL prefix. Never changed in place, and no dict, which Dask would print when a task fails."""

    def __init__(self, by_prefix: Mapping[str, Options]) -> None:
        self.by_prefix = by_prefix

    def __repr__(self) -> str:
        return "<storage options>"


_own = Grants({})
_lent: ContextVar[Grants | None] = ContextVar("grants", default=None)


def _current() -> Grants:
    return _lent.get() or _own


def grant(options: Options | None, *places: Any) -> None:
    """Use `options` from now on for the URLs among `places`, which may also be lists, frames or None."""
    global _own
    if options is None:
        return
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError("storage_options must be a dict of fsspec's options, such as {'anon': True}.")
    try:
        pickle.dumps(dict(options))
    except (pickle.PicklingError, TypeError, AttributeError):
        raise InputError("storage_options cannot be sent to workers. Give plain values, and no session.") from None
    paths = [path for place in places for path in (place if isinstance(place, list | tuple) else [place])]
    urls = [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]
    for prefix in (_fixed_part(url) for url in urls if "://" in url and not url.startswith("file://")):
        kept = {old: theirs for old, theirs in _own.by_prefix.items() if not f"{old}/".startswith(f"{prefix}/")}
        _own = Grants(kept | {prefix: dict(options)})


def _fixed_part(url: str) -> str:
    """The URL, or for a glob the folder that it searches."""
    wildcard = re.search(r"://[^/]*/[^*?\[]*(?=[*?\[])", url)
    return _one_scheme(url[: wildcard.end()].rpartition("/")[0] if wildcard else url).rstrip("/")


def _one_scheme(url: str) -> str:
    return re.sub("^s3a://", "s3://", url)


def options_for(url: str) -> Options:
    return _options_in(_current(), url)


def _options_in(grants: Grants, url: str) -> Options:
    by_prefix, url = grants.by_prefix, _one_scheme(url)
    prefixes = [prefix for prefix in by_prefix if f"{url}/".startswith(f"{prefix}/")]
    return by_prefix[max(prefixes, key=len)] if prefixes else {}


def extend(url: str, others: list[str]) -> None:
    """Let a path's options also cover the files elsewhere that it stands for, as a table's can be."""
    global _own
    if not (options := options_for(url)):
        return
    scheme = _one_scheme(url).partition("://")[0] + "://"
    elsewhere = [other for other in others if other.startswith(scheme) and _options_in(_own, other) != options]
    paths = sorted(other.removeprefix(scheme) for other in elsewhere)
    # A prefix for each top folder of a bucket: few enough to send with each task, yet never the whole bucket.
    groups = itertools.groupby(paths, lambda path: path.split("/")[:2])
    _own = Grants({**_own.by_prefix, **{scheme + posixpath.commonpath(list(group)): options for _, group in groups}})


@contextmanager
def _lending(grants: Grants) -> Iterator[None]:
    token = _lent.set(grants)
    try:
        yield
    finally:
        _lent.reset(token)


@contextmanager
def as_for(url: str) -> Iterator[None]:
    """In this thread, reach all of a URL's kind of storage as that URL is reached."""
    with _lending(Grants({**_current().by_prefix, _one_scheme(url).partition("://")[0] + ":/": options_for(url)})):
        yield


def carrying(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with this thread's options. A worker has them during that task only, as it may be shared."""
    return _Carrying(function, _current()) if any(_current().by_prefix.values()) else function


class _Carrying:
    def __init__(self, function: Callable[..., Any], grants: Grants) -> None:
        self.function, self.grants = function, grants
        self.__name__ = getattr(function, "__name__", "task")

    def __call__(self, *args: Any) -> Any:
        with _lending(self.grants):
            return self.function(*args)


def secrets() -> Iterator[str]:
    """The values among the options that must not be shown."""
    for options in _current().by_prefix.values():
        yield from _secrets_in(options, False)


def _secrets_in(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets_in(inner, secret or bool(_SECRET_NAME.search(str(name))))
    elif secret and isinstance(value, str):
        yield value
