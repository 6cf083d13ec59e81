"""The token that a server asks for.

Loopback alone is no protection: through a proxy on the same machine, anyone's request arrives just as a local one does.
"""

import os
import secrets

from dfa_dask.errors import InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact
from dfa_dask.serve.guard import is_loopback

TOKEN_VARIABLE = "DFA_DASK_TOKEN"
_SHORTEST = 16
_CURE = f"Put {_SHORTEST} or more random characters in {TOKEN_VARIABLE}, or in a file for `--token-file`."


def given_token(host: str, token_file: str | None) -> str | None:
    """The user's own token. Only on loopback may there be none."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if token_file is not None:
        try:
            token = files.read_bytes(files.absolute(token_file)).decode().strip()
        except (OSError, UnicodeError):
            raise InputError(
                f"Cannot read a token from {redact(token_file)}. Name a text file that holds one."
            ) from None
    if not token and token_file is None and not is_loopback(host):
        raise InputError(f"The server shows people's purchases, so on {host!r} it needs a token. {_CURE}")
    if (token or token_file is not None) and len(token) < _SHORTEST:
        raise InputError(f"The token is too short to keep anyone out. {_CURE}")
    return token or None


def new_token() -> str:
    return secrets.token_hex(_SHORTEST)
