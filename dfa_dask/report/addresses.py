"""Where the server has the page of a customer, product, category, taste or segment.

The stored report marks such names, and the server turns the marks into links.
"""

import re
from typing import Any
from urllib.parse import quote

from markupsafe import Markup

_MARKED = re.compile(r'<bdi data-to="([^"]*)">([^<]*)</bdi>')


def address(kind: str, key: Any, level: str | None = None) -> str:
    name, query = (
        quote(str(key), safe="", errors="replace"),
        [] if level is None else [f"level={quote(level, safe='')}"],
    )
    if name in (".", ".."):  # a browser would take these for folders, however they are written
        name, query = "-", [*query, f"key={name}"]
    return f"/{kind}/{name}" + f"?{'&'.join(query)}" * bool(query)


def marked(text: str, kind: str, key: Any, level: str | None = None) -> Markup:
    return Markup('<bdi data-to="{}">{}</bdi>').format(address(kind, key, level), text)


def with_links(page: str) -> str:
    """Users' text is escaped by now, so it cannot pass for a mark."""
    return _MARKED.sub(r'<a href="\1"><bdi>\2</bdi></a>', page)
