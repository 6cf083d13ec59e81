"""The flag that stands for `storage_options`."""

import json
from collections.abc import Sequence
from typing import Any

import click


def _parse(_context: click.Context, _flag: click.Parameter, pairs: Sequence[str]) -> dict[str, Any] | None:
    """True, false and {...} are read as JSON, and the rest is text."""
    options: dict[str, Any] = {}
    for name, equals, text in (pair.partition("=") for pair in pairs):
        try:
            if not (equals and name.isidentifier()):
                raise ValueError
            is_switch = text.lower() in ("true", "false")
            options[name] = text.lower() == "true" if is_switch else json.loads(text) if text[:1] == "{" else text
        except ValueError:  # not quoted, as it may be a key
            raise click.BadParameter("give NAME=VALUE, such as anon=true.") from None
    return options or None


storage_option = click.option(
    "--storage-option",
    "storage_options",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_parse,
    help="For the log's bucket: anon=true, requester_pays=true, profile=NAME. Repeatable.",
)
