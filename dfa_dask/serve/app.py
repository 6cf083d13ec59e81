"""The application: its routes behind their guard, how failures are told, and its OpenAPI document."""

import re

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.routing import Route

from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact
from dfa_dask.serve import api, audience, customer_page, list_pages, product_pages, rendering, taste_pages
from dfa_dask.serve.guard import HEALTH, Guard
from dfa_dask.serve.live import LiveModel
from dfa_dask.version import __version__

_ROUTERS = (
    api.router,
    list_pages.router,
    customer_page.router,
    product_pages.router,
    taste_pages.router,
    audience.router,
)


def application(model: LiveModel, token: str | None, prefix: str) -> Guard:
    # The interactive docs would fetch their scripts from another site.
    app = FastAPI(title="dfa-dask", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.model, app.servers = model, [{"url": prefix or "/"}]
    for router in _ROUTERS:
        app.include_router(router)
    for kind in (HTTPException, RequestValidationError, InputError, ClusterError, OSError, Exception):
        app.add_exception_handler(kind, _failure)
    if token is not None:
        document, schemes = app.openapi(), ("bearer", "basic")  # FastAPI keeps it
        document["components"]["securitySchemes"] = {name: {"type": "http", "scheme": name} for name in schemes}
        document["security"] = [{name: []} for name in schemes]
        document["paths"][HEALTH]["get"]["security"] = [{}, *document["security"]]
    return Guard(app, token, prefix)


def checked_prefix(root_path: str) -> str:
    """With a slash before it and none after it, or empty."""
    prefix = f"/{root_path.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII):
        raise InputError(f"The root path cannot be {root_path!r}. Give a path of letters and digits, such as /shop.")
    routes = [route for router in _ROUTERS for route in router.routes if isinstance(route, Route)]
    if prefix and any(route.path_regex.match(prefix) or route.path.startswith(f"{prefix}/") for route in routes):
        raise InputError(
            f"The server has addresses of its own under {prefix}. Choose another root path, such as /shop."
        )
    return prefix


def _failure(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, detail = error.status_code, error.detail
        if detail == "Not Found":
            detail = f"There is nothing at this address. {request.scope['prefix']}/openapi.json lists the API."
    elif isinstance(error, RequestValidationError):
        status, detail = 422, " ".join(f"`{each['loc'][-1]}`: {each['msg']}." for each in error.errors())
    elif isinstance(error, InputError | ClusterError | OSError):  # the request is checked by now: it is the model
        status, detail = 503, "The model cannot be read just now. The server's log says why."
        logger.warning(redact(with_flags(error)))
    else:  # uvicorn logs it
        status, detail = 500, "The server failed. Its log says where."
    is_api = request.scope["path"].startswith("/api/")
    return JSONResponse({"detail": detail}, status) if is_api else rendering.error_page(status, detail)
