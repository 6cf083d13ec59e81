"""What exports call their columns and values: the words of words.toml, and the rules that combine and match them."""

import functools
import itertools
import re
import tomllib
import unicodedata
from importlib.resources import files

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_TABLE = tomllib.loads((files(__package__) / "words.toml").read_text("utf-8"))
_LANGUAGES = {name: section for name, section in _TABLE.items() if len(name) == 2}
PATTERNS: dict[str, str] = {key: text.replace("\n", "") for key, text in _TABLE["patterns"].items()}
ENGLISH, ZONES = _TABLE["en"], _TABLE["zones"]
_UNSPACED = re.compile(r"[\u3040-\ud7a3]")  # Chinese, Japanese and Korean
_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")
_SUFFIX = re.compile(r" ?[(\[][^(\[]*[)\]]$|[/.](?:display.?name|name|id)$", re.IGNORECASE)


def _without_accents(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)))


@functools.lru_cache(maxsize=16384)
def simplify(name: str) -> str:
    """A name without case, accents, padding or punctuation."""
    folded = _without_accents(name).casefold().replace("ı", "i")
    return re.sub(r"[\W_]+", "", folded) or folded.strip()


def words_of(text: str) -> list[str]:
    """The simplified words of snake_case, camelCase or prose."""
    return [simplify(word) for word in _WORD.findall(_without_accents(text))]


def entries(key: str) -> list[str]:
    """The table's words for something, in all languages and as they are written there."""
    return [word for language in _LANGUAGES.values() for word in language.get(key, "").split()]


@functools.cache
def known(key: str) -> tuple[str, ...]:
    """The same words simplified, from the surest."""
    return tuple(dict.fromkeys(map(simplify, entries(key))))


@functools.lru_cache(maxsize=65536)
def says(text: str, *keys: str) -> bool:
    """Whether a name or a value is or has a word for any of these."""
    short, parts = simplify(text), words_of(text)
    return any(not {short, *parts}.isdisjoint(known(key)) or any(stem in short for stem in _stems(key)) for key in keys)


@functools.cache
def _stems(key: str) -> list[str]:
    return [simplify(word) for word in entries(key) if word.endswith("*") or _UNSPACED.match(word)]


def are_fees(names: pd.Series) -> NDArray[np.bool_]:
    """Whether each name says nothing but that its line is postage, insurance, a deposit or the like."""
    fee, beside = ("|".join(entries(key)).replace("_", " ") for key in ("fee", "beside_fee"))
    other = rf"(?:{fee}|{beside}|\d+\w?|[€£¥]\d*)"
    pattern = _without_accents(f"(?:{other} )*(?:{fee})(?: {other})*")
    plain = names.str.lower().str.normalize("NFKD").str.replace("[\u0300-\u036f]", "", regex=True).str.normalize("NFC")
    plain = plain.str.replace(r"[\s!-/:-@\[-`{-~–—]+", " ", regex=True).str.strip()
    return plain.str.fullmatch(pattern, na=False).to_numpy(bool, copy=True)


@functools.lru_cache(maxsize=4096)
def short_names(name: str, kind: str) -> tuple[str, ...]:
    """The simplified name, and then what remains as its leading words are dropped one by one.

    So `order_line/product_uom_qty` is also `qty`. A unit in brackets is dropped too, and so is the attribute that
    ends a path, as in `partner_id/display_name`. Dropping stops at a word that makes the column something else
    than this kind, such as `stock` in `stock_quantity`.
    """
    bare = _SUFFIX.sub("", name)
    forms = [simplify(name)]
    if fits(name[len(bare) :], f"not_{kind}"):
        return tuple(forms)
    for word in _WORD.finditer(bare):
        prefix = bare[: word.start()]
        if fits(prefix, f"not_{kind}") or NAMES["never_dropped"].intersection(words_of(prefix)):
            break
        if kind in USUAL and says(prefix, "of", "status", "total"):  # as in "Estado del pedido"
            break
        if kind != "bought" or prefix[-1:] in "/.":  # no word may go from is_repeat_purchase
            forms += [simplify(name[word.start() :]), simplify(bare[word.start() :])]
    return tuple(dict.fromkeys(forms))


def fits(text: str, pattern: str) -> bool:
    """Whether one of the table's patterns is found in a simplified name or value."""
    return bool(re.search(PATTERNS[pattern], simplify(text)))


def _words(text: str) -> tuple[str, ...]:
    """A list of the table, simplified and in its order, with the products such as `order|sale+date` written out."""
    products = (part.format_map(_TABLE["stems"]).split("+") for part in text.split())
    choices = (itertools.product(*(factor.split("|") for factor in factors)) for factors in products)
    return tuple(simplify("".join(parts)) for parts in itertools.chain(*choices))


def _phrases(noun: str, word: str | None = None) -> list[str]:
    """A noun in all languages but English, alone or beside a word such as `id`: KundenID, ID do Cliente."""
    found: list[str] = []
    for name, language in _LANGUAGES.items():
        nouns, links = _words(language.get(noun, "") * (name != "en")), ("", *_words(language.get("of", "")))
        others = _words(f"{language.get(word, '')} {ENGLISH.get(word, '')}") if word else ()
        pairs = [(one + other, *(other + link + one for link in links)) for one in nouns for other in others]
        found += [phrase for some in pairs for phrase in some] if word else nouns
    return found


def _further(role: str, *ranked: tuple[float, list[str]]) -> dict[str, tuple[float, int]]:
    names = [(name, rank) for rank, some in ((20, _words(_TABLE["further"][role])), *ranked) for name in some]
    return {name: (20 if name in known("ambiguous") else rank, at) for at, (name, rank) in [*enumerate(names)][::-1]}


OPTIONAL_ROLES = ("quantity", "basket")
NAMES = {key: frozenset(_words(text)) for key, text in _TABLE["names"].items()}
USUAL = {role: [set(_words(text)) for text in levels] for role, levels in _TABLE["usual"].items()}
# The rank of each other name among the usual levels, and its place, so that these never tie.
FURTHER = {
    role: _further(role, (0.75, _phrases(role, "id")), (1.5, _phrases(role)), (3.5, _phrases(role, "name")))
    for role in ("customer", "product")
} | {
    "time": _further("time", (1.25, _phrases("order", "date")), (1.5, _phrases("date"))),
    "quantity": _further("quantity", (1.5, _phrases("quantity"))),
    "basket": _further("basket", (4, _phrases("order", "id")), (20, _phrases("order"))),
}
SYSTEMS = {name: {role: _words(text) for role, text in own.items()} for name, own in _TABLE["systems"].items()}
LABELS = {
    role: (*_words(text), *_phrases("product", "name") * (role == "name")) for role, text in _TABLE["labels"].items()
}
DOUBTFUL_LABELS = {role: _words(text) for role, text in _TABLE["doubtful_labels"].items()}
PATTERNS["not_bought"] = PATTERNS["not_status"]
PATTERNS["time"] += "|" + "|".join(_phrases("date"))


def names_a_level(name: str) -> bool:
    """Whether a header is like that of a level of the products' categories."""
    return fits(name, "level") and not fits(name, "not_level")
