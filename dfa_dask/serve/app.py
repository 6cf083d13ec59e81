"""The server: its routes behind their guard, how failures are told, and its socket."""

import logging
import os
import socket
from collections.abc import Callable
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact
from dfa_dask.serve import api, customer_page, list_pages, product_pages, rendering, taste_pages
from dfa_dask.serve.guard import Guard, is_loopback
from dfa_dask.serve.live import LiveModel
from dfa_dask.version import __version__

TOKEN_VARIABLE = "DFA_DASK_TOKEN"
_SHORTEST_TOKEN = 16
_LONGEST_HEAD = 2**15  # bytes of a request's address and headers
_SECONDS_TO_FINISH = 5


def application(model: LiveModel, token: str | None) -> Guard:
    # The interactive docs would fetch their scripts from another site.
    app = FastAPI(title="dfa-dask", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.model = model
    for router in (api.router, list_pages.router, customer_page.router, product_pages.router, taste_pages.router):
        app.include_router(router)
    for kind in (HTTPException, RequestValidationError, InputError, ClusterError, OSError):
        app.add_exception_handler(kind, _failure)
    return Guard(app, token)


def _failure(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, detail = error.status_code, error.detail
        detail = "There is nothing at this address. /openapi.json lists the API." if detail == "Not Found" else detail
    elif isinstance(error, RequestValidationError):
        status, detail = 422, " ".join(f"`{each['loc'][-1]}`: {each['msg']}." for each in error.errors())
    else:  # what the request asked for is checked by now, so the model is at fault
        status, detail = 503, "The model cannot be read just now. The server's log says why."
        logger.warning(redact(with_flags(error)))
    is_api = request.scope["path"].startswith("/api/")
    return JSONResponse({"detail": detail}, status) if is_api else rendering.error_page(status, detail)


def read_token(host: str, token_file: str | None) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if token_file is not None:
        try:
            token = files.read_bytes(files.absolute(token_file)).decode().strip()
        except (OSError, UnicodeError):
            raise InputError(
                f"Cannot read a token from {redact(token_file)}. Name a text file that holds one."
            ) from None
    cure = f"Put {_SHORTEST_TOKEN} or more random characters in {TOKEN_VARIABLE}, or in a file for `--token-file`."
    if not token and token_file is None and not is_loopback(host):
        raise InputError(f"The server shows people's purchases, so on {host!r} it needs a token. {cure}")
    if (token or token_file is not None) and len(token) < _SHORTEST_TOKEN:
        raise InputError(f"The token is too short to keep anyone out. {cure}")
    return token or None


def serve(path: str, host: str, port: int, token: str | None, horizon: Any, ready: Callable[[str], None]) -> None:
    """Until a signal stops it. `ready` is given the address once requests are answered."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
    except OSError as error:
        raise InputError(f"Cannot listen on {host}:{port} ({error.strerror}). Choose another port or host.") from None
    with listener:
        app = application(LiveModel(files.absolute(path), horizon), token)
        logger.setLevel(max(logger.level, logging.WARNING))  # a request's progress is nobody's news
        listener.listen(2048)
        ready(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/")
        config = uvicorn.Config(
            app,
            http="h11",
            ws="none",
            lifespan="off",
            log_level="warning",
            access_log=False,  # addresses hold customers' ids
            proxy_headers=False,
            server_header=False,
            h11_max_incomplete_event_size=_LONGEST_HEAD,
            timeout_graceful_shutdown=_SECONDS_TO_FINISH,
        )
        uvicorn.Server(config).run([listener])
