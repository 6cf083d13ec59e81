"""What every request passes first: its size, its Host and its token. Every answer gets the same careful headers."""

import base64
import binascii
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

HEALTH = "/api/health"  # open to probes, which get nothing but its status
_LONGEST_ADDRESS = 8192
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
    """Without a token only names of this machine are answered, so that another site cannot rebind its own to it."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, None if token is None else token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def careful(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        headers = Headers(scope=scope)
        # Routes see the path as it was sent, so an escaped slash stays inside its id.
        scope = {**scope, "path": scope["raw_path"].decode("latin-1"), "trusted": self._is_trusted(headers)}
        return await (self._refusal(scope, headers) or self._app)(scope, receive, careful)

    def _refusal(self, scope: Scope, headers: Headers) -> JSONResponse | None:
        if len(scope["raw_path"]) + len(scope["query_string"]) > _LONGEST_ADDRESS:
            return _no(414, f"The address is over {_LONGEST_ADDRESS} bytes long. Send a shorter one.")
        if self._token is None and not is_loopback(_host_of(headers)):
            return _no(400, "This server answers only to localhost. To serve other names, start it with a token.")
        if not scope["trusted"] and scope["path"] != HEALTH:
            advice = "Send the token as `Authorization: Bearer TOKEN`. In a browser, give it as the password."
            return _no(401, advice, {"WWW-Authenticate": 'Basic realm="dfa-dask", charset="UTF-8"'})
        if scope["method"] != "GET":
            return _no(405, "This server only reads. Use GET.", {"Allow": "GET"})
        if headers.get("content-length", "0") != "0" or "transfer-encoding" in headers:
            return _no(413, "A request takes no body. Put what you ask in its address.", {"Connection": "close"})
        return None

    def _is_trusted(self, headers: Headers) -> bool:
        if self._token is None:
            return True
        scheme, _, value = headers.get("authorization", "").partition(" ")
        given = value.strip().encode("latin-1")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given, validate=True).partition(b":")[2]
            except binascii.Error:
                return False
        return scheme.lower() in ("basic", "bearer") and hmac.compare_digest(given, self._token)


def _host_of(headers: Headers) -> str:
    try:
        return "" if "@" in (host := headers.get("host", "")) else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _no(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    return JSONResponse({"detail": detail}, status, headers)
