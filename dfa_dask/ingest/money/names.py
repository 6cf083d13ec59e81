"""What a column's name says about the sums in it. Names only break the ties that arithmetic leaves."""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass

from dfa_dask.ingest.columns.vocabulary import known, says, short_names, simplify, words_of
from dfa_dask.ingest.money.spelling import CURRENCIES

WHOLE_NAME, ENDING, WORD, NO_NAME = range(4)  # what a column is known by, from the surest
_PARTS = ("refunded", "discount", "tax", "shipping", "commission", "profit", "cost")
_LISTS = {"amount": ("amount", "broad", "of_orders")}


@dataclass(frozen=True)
class Meaning:
    kind: str  # amount, price, returned (units), one of `_PARTS`, other (no money), or "" if the name is not known
    rank: tuple[int, int] = (NO_NAME, 0)
    net: bool = False  # after discounts, or without tax
    gross: bool = False  # the reverse


def _rank(role: str, name: str) -> tuple[int, int] | None:
    names = [word for key in _LISTS.get(role, (role,)) for word in known(key)]
    last = re.search(r"(?i)[\W_]+(?:in[\W_]+)?([a-z]+)\W*$", name)
    if last and (last[1].upper() in CURRENCIES or says(last[1], "minor")) and not says(last[1], "tax", "shipping"):
        name = name[: last.start()]
    forms = short_names(name, "money") if role != "store" else (simplify(name),)
    return min(((int(form != forms[0]), names.index(form)) for form in forms if form in names), default=None)


def named_like(role: str, names: Iterable[str]) -> list[str]:
    """The columns whose names are or end in one of the role's, from the surest."""
    ranks = {name: rank for name in names if (rank := _rank(role, name))}
    return sorted(ranks, key=ranks.__getitem__)


@functools.lru_cache(maxsize=4096)
def meaning(name: str) -> Meaning:
    net, gross = says(name, "net"), says(name, "gross")
    part = next((kind for kind in _PARTS if says(name, kind)), None)
    if part in ("tax", "discount", "shipping") and says(name, "with", "without"):  # as in "Total excl. VAT"
        net = says(name, "without") != (part == "discount")
        part, gross = None, not net
    if part == "discount" and says(name, "price"):  # a "discount price" is what is left
        part, net = None, True
    listed = [(rank, kind) for kind in ("amount", "price") if (rank := _rank(kind, name))]
    if listed and (not part or min(listed)[0][0] == WHOLE_NAME):
        return Meaning(min(listed)[1], min(listed)[0], net, gross)
    counts = says(name, "quantity") or not {"qty", "quantity", "units"}.isdisjoint(words_of(name))
    if says(name, "id") or (
        says(name, "other") and not (part and (says(name, "amount") or simplify(name) in known(part)))
    ):
        return Meaning("other")
    if part:
        return Meaning("returned" if counts and part == "refunded" else part, _rank(part, name) or (WORD, 0))
    if says(name, "price", "amount", "broad", "net", "gross") or net or gross:
        each = says(name, "each") or (says(name, "price") and not says(name, "total"))
        if each or not (counts or says(name, "counts")):
            return Meaning("price" if each else "amount", (WORD, 1 + gross - net), net, gross)
    return Meaning("")
