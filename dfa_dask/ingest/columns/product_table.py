"""Which columns of a table of products give the name, the category, the levels and the details."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from dfa_dask.core.catalogue import LEVEL
from dfa_dask.errors import InputError
from dfa_dask.ingest.cells import strings
from dfa_dask.ingest.columns.vocabulary import LABELS, names_a_level, simplify
from dfa_dask.ingest.money.names import named_like
from dfa_dask.ingest.money.spelling import decimal_mark, read_sums

# Best first. A header matches if it ends in one, so product_category and ItemName do.
_CATEGORIES = ("category", "categoryname", "commoditydesc", "commodity", "group", "aisle", "department", "type")
_NAMES = ("name", "description", "title", "label", "subcommoditydesc", "desc", "type")
_NOT_NAMES = ("brand", "manufacturer", "supplier", "vendor", "department", "category", "aisle", "group")
DETAILS = {  # what tells products of one name apart
    "brand": ("brand", "brandname", "manufacturer", "manufacturername", "vendor"),
    "size": ("size", "sizeofproduct", "pack", "volume"),
    "colour": ("colour", "color", "colourname", "colorname"),
}


def product_labels(table: pd.DataFrame, levels: Sequence[str] | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """A column of text for each role, and what the table calls it. `levels` are those that the user named."""
    chosen = _label_columns(table)
    if levels is None:
        found = [column for column in table if column == chosen.get("category") or names_a_level(str(column))]
    else:
        found = [column for name in levels for column in table if simplify(str(column)) == simplify(name)]
    if found:
        chosen.setdefault("category", found[len(found) // 2])
    prices = next(filter(lambda name: _prices(table[name]).notna().any(), named_like("price", map(str, table))), None)
    chosen = {role: column for role, column in chosen.items() if column != prices}
    if not (chosen or prices):
        raise InputError("The product table has no text to show. Give it a column called name, or category, or both.")
    rest = [column for column in table if column not in chosen.values()]
    details = {role: _called(endings, rest) for role, endings in DETAILS.items()}
    chosen |= {role: column for role, column in details.items() if column is not None}
    chosen |= {f"{LEVEL}{column}": column for column in found}
    labels = pd.DataFrame({role: _as_text(table[column]) for role, column in chosen.items()})
    if prices:
        labels, chosen = labels.reindex(table.index).assign(price=_prices(table[prices])), chosen | {"price": prices}
    return labels, {role: str(column) for role, column in chosen.items()}


def _label_columns(table: pd.DataFrame) -> dict[str, Any]:
    """By their headers, or else by their values: categories repeat, and names hardly do."""
    headers = {column: simplify(str(column)) for column in table.columns}
    category = _called(_CATEGORIES, list(headers))
    if category is None:  # department_name, Category Description
        category = _called(
            tuple(stem + end for stem in _CATEGORIES for end in ("name", "description", "desc")), list(headers)
        )
    rest = [column for column in headers if column != category and not any(w in headers[column] for w in _NOT_NAMES)]
    name = _called(LABELS["name"], rest) or _called(_NAMES, rest)
    if name is None or category is None:
        texts = [column for column in rest if column != name and table[column].dtype.kind in "OU"]
        distinct = {column: count for column in texts if (count := _as_text(table[column]).nunique()) > 1}
        varied = [column for column, count in distinct.items() if count > len(table) / 2]
        repeated = [column for column in distinct if column not in varied]
        if category is None and name is None:  # beside a known header, a brand or a colour would be a wild guess
            category = max(repeated, key=distinct.__getitem__, default=None)
        if name is None:
            name = max(varied, key=distinct.__getitem__, default=None)
    return {role: column for role, column in (("name", name), ("category", category)) if column is not None}


def _called(endings: tuple[str, ...], among: list[Any]) -> Any:
    """The column with the shortest header that has the first of these endings, or None."""
    headers = sorted(((simplify(str(column)), column) for column in among), key=lambda pair: len(pair[0]))
    return next((column for end in endings for header, column in headers if header.endswith(end)), None)


def _prices(column: pd.Series) -> pd.Series:
    """NaN where there is none, and throughout if they are in several currencies."""
    text = strings(_as_text(column)).fill_null("")
    sums = read_sums(text, decimal_mark(text) or ".")
    several = sums.marks is not None and len(set(sums.marks) - {""}) > 1
    return pd.Series(sums.numbers, column.index).mask(several | (sums.numbers < 0))


def _as_text(column: pd.Series) -> pd.Series:
    text = column.convert_dtypes().astype("str").str.strip()
    return text.mask(text == "")
