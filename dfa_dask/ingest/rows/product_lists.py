"""Cells that list all the products of a basket. Each product becomes a row."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.money.reading import SHARE
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.table import Chunk

# Not "[FURN_7] Desk, oak [160x80]", whose first bracket closes early.
_BRACKETED = r"\[\s*['\"].*\]|\[[^\[\]{]*\]|\{[^:]*\}|\(['\"].*\)"
_RECORD = r"(?s)\[?\s*\{\s*['\"]\w+['\"]\s*:.*"
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s][^,]*)""")
_SEPARATORS = ("\n", "|", ";", ",")
_IN_NAMES_TOO = (" + ", "/", " ")  # these separate only under a plural name
_COUNT = re.compile(r"^\d+ ?(?:\u00d7 ?|x )| (?:\u00d7|x) ?\d+$")  # as in "2 x tea" and "tea x2"
_RECURRING = 5  # rows for each distinct cell


@dataclass(frozen=True)
class ProductLists:
    separator: str | None  # None for lists in brackets
    counted: bool = False  # whether products have their quantity beside them

    def items(self, cell: str) -> list[str]:
        if self.separator:
            items = [item.strip() for item in cell.split(self.separator) if item.strip()] or [""]
            return [_COUNT.sub("", item, 1) for item in items] if self.counted else items
        if not re.fullmatch(_BRACKETED, cell, re.DOTALL):
            return [cell]
        return [re.sub(r"\\(['\"])", r"\1", "".join(item)) for item in _QUOTED.findall(cell[1:-1])] or [""]

    def explode(self, chunk: Chunk) -> Chunk:
        text, codes = cells.distinct_text(chunk.columns["product"])
        items = [self.items(cell) for cell in text.to_pylist()]
        lists = pa.array(items, pa.list_(pa.string())).take(codes)
        rows = pc.list_parent_indices(lists).to_numpy()
        columns = {key: column.take(rows) for key, column in chunk.columns.items()} | {"product": lists.flatten()}
        columns[SHARE] = pa.array(1 / np.bincount(rows)[rows])
        return replace(chunk, columns=columns, rows=len(rows), where=lambda key, row: chunk.where(key, int(rows[row])))


def find_lists(lines: pd.DataFrame, column: str, notes: Notes) -> ProductLists | None:
    """How the sampled lines list products, if they do."""
    lines = lines[["order", "customer", "time", "product"]].dropna(subset="product")
    text = cells.strings(lines["product"].unique())
    varied = _is_plural(column) and len(lines) < _RECURRING * len(text)
    if not varied and not cells.matches(text, r"(?s).*[\n|;,'\"].*").any():
        return None
    bracketed = cells.matches(text, f"(?s){_BRACKETED}")
    if np.mean(bracketed) > 0.5 and cells.matches(text.filter(bracketed), r"(?s).*,.*|.\s*['\"].*").any():
        lists = ProductLists(None)
    elif cells.matches(text[:100], _RECORD).any():
        notes.warn(
            f"Column {column!r} holds JSON records, and each whole cell counts as one product. "
            "Flatten the log to one row for each product bought."
        )
        return None
    elif (separator := _separator(text, varied)) and not _are_names(lines, text, separator, column, notes):
        lists = _separated(text, separator)
    else:
        return None
    notes.tell(f"Column {column!r} lists several products in a cell. Each counts as a row.")
    return lists


def _is_plural(column: str) -> bool:
    return simplify(column).endswith(("s", "list"))


def _separated(text: pa.Array, separator: str) -> ProductLists:
    """The "2 x" of "2 x tea" is a count if all products have one, or most such products also come in another."""
    items = {item for cell in text[:1000].to_pylist() for item in ProductLists(separator).items(cell) if item}
    spellings = Counter(_COUNT.sub("", item, 1) for item in items)
    recurring = [spellings[_COUNT.sub("", item, 1)] > 1 for item in items if _COUNT.search(item)]
    return ProductLists(separator, len(recurring) == len(items) or sum(recurring) > len(recurring) / 2)


def _separator(text: pa.Array, varied: bool) -> str | None:
    for separator in _SEPARATORS + (_IN_NAMES_TOO if varied else ()):
        if separator == " " and not cells.matches(text, r"(?:\S*\d\S* *)*").all():
            continue  # spaces separate only ids, which have digits
        if np.mean(cells.flags(pc.match_substring(text, separator))) > 0.3:
            lists = list(map(_separated(text, separator).items, text.to_pylist()))
            first, later = {items[0] for items in lists}, [item for items in lists for item in items[1:]]
            # In "Shirt, red, M" the later parts never lead a cell. A basket's products do.
            leading = [item for item in later if item in first]
            if len(set(leading)) >= 3 and len(leading) > len(later) / 2 and not _are_numbers(text):
                return separator
    return None


def _are_numbers(text: pa.Array) -> bool:
    """With a decimal comma, or in thousands. Some thousands begin with 0, which no id in "101,105,110" does."""
    thousands = cells.matches(text, r"\d+(,\d+)?|\d{1,3}(,\d{3})+").all() and cells.matches(text, ".*,0.*").any()
    return bool(thousands or cells.matches(text, r"\d+(,\d+)?").all())


def _are_names(lines: pd.DataFrame, text: pa.Array, separator: str, column: str, notes: Notes) -> bool:
    """Whether cells such as "Milk, chocolate" recur as a catalogue's names do. Baskets vary more."""
    if _is_plural(column) or len(lines) < _RECURRING * len(text):
        return False
    visit = ["order", "customer", "time"]
    if lines.dropna().drop_duplicates([*visit, "product"]).duplicated(visit).mean() > 0.3:
        return True  # a visit has several rows, so a cell is not its basket
    lists = [ProductLists(separator).items(cell) for cell in text.to_pylist()]
    if len(set(map(len, lists))) > 1 and len(lists) > 1.5 * len({item for items in lists for item in items}):
        return False
    example = next(cell for cell in text.to_pylist() if separator in cell)
    notes.warn(
        f"Column {column!r} has cells such as {example!r:.60}, and each counts as one product. "
        "If they are lists of products, name the column 'products'."
    )
    return True
