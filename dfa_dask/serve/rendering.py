"""A page of the server, in the report's style and from its templates."""

from functools import partial
from typing import Any

from fastapi.responses import HTMLResponse

from dfa_dask.report import wording
from dfa_dask.report.addresses import address, with_links
from dfa_dask.report.page import templates
from dfa_dask.serve.listing import choice_text
from dfa_dask.serve.served_model import ServedModel


def page(template: str, served: ServedModel, **context: Any) -> HTMLResponse:
    window, currency = served.shared.window, served.model.manifest.rows.get("money", {}).get("currency", "")
    shared = {
        "served": served,
        "menu": menu(served),
        "address": address,
        "choice_text": choice_text,
        "moment": partial(wording.moment, length=window.length),
        "cash": partial(wording.money, currency=wording.label(currency, 8)),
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
    return HTMLResponse(html.encode(errors="replace"), status)
