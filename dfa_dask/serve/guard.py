"""What every request passes first: its size, its token and its prefix. Every answer gets the same careful headers."""

import base64
import binascii
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

HEALTH = "/api/health"  # open to probes, which get nothing but its status
LONGEST_ADDRESS = 8192
_HEADERS = [
    (b"cache-control", b"no-store"),  # a forgotten customer must not live on in a cache
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"content-security-policy", b"frame-ancestors 'none'; form-action 'self'; base-uri 'none'"),
    (b"cross-origin-resource-policy", b"same-origin"),
]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    """Refuses what the server must not answer.

    Without a token only names of this machine are answered, so that another site cannot rebind its own to it.
    """

    def __init__(self, app: ASGIApp, token: str | None, prefix: str) -> None:
        self._app, self._token, self._prefix = app, None if token is None else token.encode(), prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def careful(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        # Routes see the path as it was sent, so an escaped slash stays inside its id.
        headers, path = dict(scope["headers"]), scope["raw_path"].decode("latin-1")
        if f"{path}/".startswith(f"{self._prefix}/"):  # a proxy may or may not have taken it off
            path = path.removeprefix(self._prefix) or "/"
        method = "GET" if scope["method"] == "HEAD" else scope["method"]  # uvicorn leaves out the body
        scope = {**scope, "path": path, "method": method, "prefix": self._prefix, "trusted": self._is_trusted(headers)}
        return await (self._refusal(scope, headers) or self._app)(scope, receive, careful)

    def _refusal(self, scope: Scope, headers: dict[bytes, bytes]) -> JSONResponse | None:
        if len(scope["raw_path"]) + len(scope["query_string"]) > LONGEST_ADDRESS:
            return _no(414, f"The address is over {LONGEST_ADDRESS} bytes long. Send a shorter one.")
        if self._token is None and not is_loopback(_host_name(headers.get(b"host", b"").decode("latin-1"))):
            return _no(400, "This server answers only to localhost. To serve other names, start it with a token.")
        if not scope["trusted"] and scope["path"] != HEALTH:
            advice = (
                "Send the token as `Authorization: Bearer TOKEN`. In a browser, give it as the password. "
                "A server that was given none made one, and printed it as it started."
            )
            return _no(401, advice, {"WWW-Authenticate": 'Basic realm="dfa-dask", charset="UTF-8"'})
        if scope["method"] != "GET":
            return _no(405, "This server only reads. Use GET or HEAD.", {"Allow": "GET, HEAD"})
        if headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers:
            return _no(413, "A request takes no body. Put what you ask in its address.", {"Connection": "close"})
        return None

    def _is_trusted(self, headers: dict[bytes, bytes]) -> bool:
        if self._token is None:
            return True
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() == b"basic":
            try:
                password = base64.b64decode(given.strip(), validate=True).partition(b":")[2]
            except binascii.Error:
                return False
            return hmac.compare_digest(password, self._token)
        return scheme.lower() == b"bearer" and hmac.compare_digest(given.strip(), self._token)


def _host_name(header: str) -> str:
    try:
        return "" if "@" in header else urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _no(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    return JSONResponse({"detail": detail}, status, headers)
