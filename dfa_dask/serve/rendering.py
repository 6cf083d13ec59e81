"""A page of the server, in the report's style and from its templates."""

import re
from functools import partial
from typing import Any

from fastapi.responses import HTMLResponse
from starlette.types import Receive, Scope, Send

from dfa_dask.report import wording
from dfa_dask.report.addresses import address, with_links
from dfa_dask.report.page import templates
from dfa_dask.serve.listing import choice_text
from dfa_dask.serve.served_model import ServedModel

_BEFORE_A_LINK = re.compile(rb'<(?:a|form)\s[^<>]*?\b(?:href|action)="(?=/)')  # users' text has no bare <


class _PrefixedPage(HTMLResponse):
    """Links are written from the root, also in the stored report. They get the server's root path as they are sent."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if prefix := scope["prefix"].encode():
            self.body = _BEFORE_A_LINK.sub(rb"\g<0>" + prefix, self.body)
            self.headers["content-length"] = str(len(self.body))
        await super().__call__(scope, receive, send)


def page(template: str, served: ServedModel, **context: Any) -> HTMLResponse:
    shared = {
        "served": served,
        "menu": menu(served),
        "address": address,
        "choice_text": choice_text,
        "moment": partial(wording.moment, length=served.shared.window.length),
        "cash": partial(wording.money, currency=served.currency),
    }
    return _response(with_links(templates().get_template(f"serve/{template}.html").render(shared | context)))


def error_page(status: int, detail: str) -> HTMLResponse:
    return _response(templates().get_template("serve/error.html").render(menu={}, status=status, detail=detail), status)


def home(served: ServedModel) -> HTMLResponse:
    """The stored report, under the menu. One that an earlier release wrote has no marks, and so no links."""
    bar = templates().get_template("serve/bar.html").render(menu=menu(served))
    return _response(with_links(served.home).replace("<body>", f"<body>{bar}", 1))


def menu(served: ServedModel) -> dict[str, str]:
    links = {"Customers": "/customers", "Slipping": "/lapsing"} | ({"Changed": "/shifts"} if served.of_shop else {})
    links |= {"Products": "/products"} | ({"Categories": "/categories"} if served.catalogue.levels.shape[1] else {})
    return links | ({"Tastes": "/tastes"} if served.model.manifest.rank else {})


def _response(html: str, status: int = 200) -> HTMLResponse:
    return _PrefixedPage(html.encode(errors="replace"), status)
