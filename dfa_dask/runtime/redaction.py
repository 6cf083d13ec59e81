"""Keeps credentials out of messages and models."""

import os
import re

_VARIABLES = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ACCESS_KEY_ID")
_SHORTEST_SECRET = 8  # masking a key like "test" would garble ordinary words


def redact(text: str) -> str:
    """The text without passwords or signatures in URLs, and without the environment's AWS keys."""
    text = re.sub(r"(?<=://)[^/\s:@]+:[^\s@]+@", "***@", text)
    text = re.sub(r"(://[^\s?]+)\?[^\s=]+=\S+", r"\1?***", text)
    for name in _VARIABLES:
        secret = os.environ.get(name, "")
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text
