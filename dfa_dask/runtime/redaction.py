"""Keeps credentials out of messages and models."""

import os
import re

from dfa_dask.runtime import access

_VARIABLES = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ACCESS_KEY_ID")
_SHORTEST_SECRET = 8  # masking a key like "test" would garble ordinary words


def redact(text: str) -> str:
    """The text without passwords or signatures in URLs, and without the keys of the environment or of options."""
    text = re.sub(r"(?<=://)[^/\s:@]+:[^\s@]+@", "***@", text)
    text = re.sub(r"(://[^\s?]+)\?[^\s=]+=\S+", r"\1?***", text)
    for secret in (*(os.environ.get(name, "") for name in _VARIABLES), *access.secrets()):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text
