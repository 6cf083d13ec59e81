"""Cells that list all the products of a basket. Each product becomes a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.ingest import cells
from dfa_dask.ingest.table import Chunk

_BRACKETED = r"\[[^\[{].*\]|\{[^:]*\}|\(['\"].*\)|\[\]"
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s][^,]*)""")
_SEPARATORS = ("\n", "|", ";", ",")


@dataclass(frozen=True)
class ProductLists:
    separator: str | None  # None for lists in brackets

    def items(self, cell: str) -> list[str]:
        if self.separator:
            return [item.strip() for item in cell.split(self.separator) if item.strip()] or [""]
        if not re.fullmatch(_BRACKETED, cell, re.DOTALL):
            return [cell]
        return [re.sub(r"\\(['\"])", r"\1", "".join(item)) for item in _QUOTED.findall(cell[1:-1])] or [""]

    def explode(self, chunk: Chunk) -> Chunk:
        values, codes = cells.distinct(chunk.columns["product"])
        items = [self.items(cell) for cell in cells.as_text(values).to_pylist()]
        lists = pa.array(items, pa.list_(pa.string())).take(codes)
        rows = pc.list_parent_indices(lists).to_numpy()
        columns = {key: column.take(rows) for key, column in chunk.columns.items()} | {"product": lists.flatten()}
        return replace(chunk, columns=columns, rows=len(rows), where=lambda key, row: chunk.where(key, int(rows[row])))


def holds_records(texts: Sequence[pa.Array]) -> bool:
    return any(cells.matches(text[:100], r"(?s)\[?\s*\{\s*['\"]\w+['\"]\s*:.*").any() for text in texts)


def find_lists(texts: Sequence[pa.Array]) -> ProductLists | None:
    """How the sampled cells list products, if they do."""
    text = pa.chunked_array(texts, pa.string()).unique()
    text = text.filter(~cells.among(text, cells.NULL_MARKS))
    if not cells.matches(text, r"(?s).*[\n|;,'\"].*").any():
        return None
    bracketed = cells.matches(text, f"(?s){_BRACKETED}")
    if np.mean(bracketed) > 0.5 and cells.matches(text.filter(bracketed), r"(?s).*[,'\"].*").any():
        return ProductLists(None)
    for separator in _SEPARATORS:
        if np.mean(cells.flags(pc.match_substring(text, separator))) > 0.3:
            lists = [ProductLists(separator).items(cell) for cell in text.to_pylist()]
            first, later = {items[0] for items in lists}, [item for items in lists for item in items[1:]]
            # In "Shirt, red, M" the later parts never lead a cell. A basket's products do.
            leading = [item for item in later if item in first]
            numbers = separator == "," and cells.matches(text, r"\d+(,\d+)?|\d{1,3}(,\d{3})+").all()
            if len(set(leading)) >= 3 and len(leading) > len(later) / 2 and not numbers:
                return ProductLists(separator)
    return None
