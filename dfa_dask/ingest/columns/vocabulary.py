"""What exports call their columns and values: the words of words.toml, and the rules that combine and match them."""

import functools
import re
import tomllib
import unicodedata
from importlib.resources import files

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_TABLE = tomllib.loads((files(__package__) / "words.toml").read_text("utf-8"))
_LANGUAGES = {name: section for name, section in _TABLE.items() if name not in ("further", "systems")}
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
    if _OTHER_MEANING[kind].search(simplify(name[len(bare) :])):
        return tuple(forms)
    for word in _WORD.finditer(bare):
        prefix = bare[: word.start()]
        if _OTHER_MEANING[kind].search(simplify(prefix)) or _NEVER_DROPPED.intersection(words_of(prefix)):
            break
        if kind in USUAL and says(prefix, "of", "status", "total"):  # as in "Estado del pedido"
            break
        if kind != "bought" or prefix[-1:] in "/.":  # no word may go from is_repeat_purchase
            forms += [simplify(name[word.start() :]), simplify(bare[word.start() :])]
    return tuple(dict.fromkeys(forms))


def _join(stems: str, endings: str) -> set[str]:
    return {stem.strip("-") + ending.strip("-") for stem in stems.split() for ending in endings.split()}


def _words(text: str) -> tuple[str, ...]:
    return tuple(map(simplify, text.split()))


def _by_role(**names: str) -> dict[str, tuple[str, ...]]:
    return {role: _words(text) for role, text in names.items()}


# Names of columns

OPTIONAL_ROLES = ("quantity", "basket")
_ID = _LANGUAGES["en"]["id"]
_PEOPLE = "customer cust household hshd hh member user client shopper buyer consumer loyalty loyaltycard"
_GOODS = "product prod item article sku stock"
_SALES = "invoice order transaction trans txn tx purchase sale sales shop receipt event basket visit"
CLOCK_NAMES = _join(_SALES, "time") | {"time"}
STAFF_NAMES = _join("user", _ID + " - name email")  # a till's user is its cashier
DATE_PARTS = _join("year yr month mon mth", "- no number name") | {"yearmonth", "period"}
LINE_NAMES = _join("item", _ID + " -")

# For each role, names from the surest to the least sure. Only names of one level can tie.
USUAL = {
    "customer": (
        _join(_PEOPLE, _ID) | {"customeruniqueid"},
        _join(_PEOPLE, "-") | _join("visitor account card", _ID),
        _join(_PEOPLE, "name email"),
    ),
    "product": (
        _join(_GOODS, _ID) | {"sku"},
        {"product", "item", "article", "upc", "ean", "gtin", "barcode", "asin", "plu"},
        _join("listing", _ID),
        _join(_GOODS, "name description desc title"),
        {"description"},
    ),
    "time": (
        _join(_SALES, "date datetime timestamp ts dt")
        | _join("sold ordered purchased", "at on")
        | {"timestamp", "datetime", "tdat", "orderpurchasetimestamp", "dateofpurchase"},
        {"date", "createdat", "ts", "dt"},
        _join("day", "- no number index") | {"time"},
        CLOCK_NAMES,
        _join("week", "- no number") | {"t"},
    ),
    "quantity": (
        _join("quantity qty", "- sold ordered purchased") | _join("order sales item", "quantity qty"),
        {"units", "unitssold"},
    ),
    "basket": (
        _join("basket", _ID + " -"),
        _join("invoice receipt ticket", _ID) | {"invoice", "receipt"},
        _join("order", _ID),
        _join("transaction trans txn trip", _ID),
    ),
}


def _phrases(noun: str, word: str | None = None) -> list[str]:
    """A noun in all languages but English, alone or beside a word such as `id`: KundenID, ID do Cliente."""
    found = []
    for name, language in _LANGUAGES.items():
        nouns, links = _words(language.get(noun, "") * (name != "en")), ("", *_words(language.get("of", "")))
        others = _words(f"{language.get(word, '')} {_LANGUAGES['en'].get(word, '')}") if word else ()
        pairs = [(one + other, *(other + link + one for link in links)) for one in nouns for other in others]
        found += [phrase for some in pairs for phrase in some] if word else nouns
    return found


def _further(role: str, *ranked: tuple[float, list[str]]) -> dict[str, tuple[float, int]]:
    names = [(name, rank) for rank, some in ((20, _words(_TABLE["further"][role])), *ranked) for name in some]
    return {name: (20 if name in known("ambiguous") else rank, at) for at, (name, rank) in [*enumerate(names)][::-1]}


# The rank of each other name among the levels above, and its place, so that these never tie.
FURTHER = {
    role: _further(role, (0.75, _phrases(role, "id")), (1.5, _phrases(role)), (3.5, _phrases(role, "name")))
    for role in ("customer", "product")
} | {
    "time": _further("time", (1.25, _phrases("order", "date")), (1.5, _phrases("date"))),
    "quantity": _further("quantity", (1.5, _phrases("quantity"))),
    "basket": _further("basket", (4, _phrases("order", "id")), (20, _phrases("order"))),
}
SYSTEMS = {name: _by_role(**roles) for name, roles in _TABLE["systems"].items()}

# Columns that describe the product, from the surest. The doubtful could be the customer's or the order's.
_OWNERS = "product prod item article sku stock lineitem items.item material"
LABELS = {
    "name": (
        *(simplify(owner + end) for end in ("name", "title", "description", "desc") for owner in _OWNERS.split()),
        *_words("order_item_name maktx arktx"),
        *_phrases("product", "name"),
    ),
    "category": (
        *(
            simplify(owner + end)
            for end in ("category", "categoryname", "type", "typename", "group", "groupname", "subcategory", "family")
            for owner in _OWNERS.split()
        ),
        *_words("product_class product_subclass commodity_desc commodity aisle warengruppe artikelgruppe"),
    ),
}
DOUBTFUL_LABELS = _by_role(
    name="""description desc product item article artikel bezeichnung descripcion descripción descrizione désignation
        libellé producto produit produkt наименование title name""",
    category="""category category_name category_description category_code subcategory kategorie categoria categoría
        catégorie категория department department_name""",
)

_LEVEL_NAME = re.compile(
    "categor|kategori|категори|department|dept|aisle|commodity|class|group|grupp|famil|section|division|type"
    "|segment|rayon|reparto|settore|seccion|sezione|分類|カテゴリ|类别|品类|분류"
)
_OTHER_LEVEL_NAME = re.compile(
    "custom|member|client|user|household|account|agegroup|colou?r|size|price|tax|vat(?!e)|pay|card|event|action|order"
    "|trans|txn|sale|ship|deliver|store|channel|source|device|discount|promo|pack|unit|vendor|supplier|brand|record"
)


def names_a_level(name: str) -> bool:
    """Whether a header is like that of a level of the products' categories."""
    return bool(_LEVEL_NAME.search(simplify(name)) and not _OTHER_LEVEL_NAME.search(simplify(name)))


DATE_NAME = re.compile(r"date|time|day|when|^data|(?:ed|paid)(?:at|on)$|" + "|".join(_phrases("date")))
OTHER_DATE_NAME = re.compile(  # of a date that is not the sale's
    "birth|dob|sign|regist|join|since|first|last|expir|valid|due|ship|deliver|updat|modif|export|load|print|report"
    "|geburt|liefer|naissance|livraison|nacimiento|nasci|entrega|consegna|cancel|refund|return|launch|releas|customer|member|account|product|start|^end|enddate"
)

# Columns that may tell purchases from other rows. Those that are not sure must also hold the words below.
SURE_STATUS_NAMES = (
    _join("event action behavior behaviour interaction", "type")
    | _join("- order financial payment transaction", "status")
    | {"event", "eventname", "eventaction", "orderstate", "bestellstatus"}
    | _join("transaction trans txn", "type")
)
STATUS_NAMES = _join(
    """- order sale sales transaction trans txn purchase invoice receipt document doc record row entry line item
    lineitem orderitem orderline event action activity interaction behavior fulfillment fulfilment delivery post""",
    "status state type kind",
) | {*_words("action activity behavior behaviour interaction btag stage funnelstage evt"), *known("status")}
STATUS_NAME = re.compile(
    r"(?:status|event|action|activity|behaviou?r)(?:name|type|text|desc|description|code)?$|orderstage"
)
OTHER_STATUS_NAME = re.compile(
    "customer|member|userstatus|account|subscri|product|stock|loyalty|card|mail|refund|return|sync|review|promo"
    "|coupon|last|first|next|prev|transaction$"
)
OF_A_SALE = re.compile("order|sale|purchase|invoice|receipt|financial|payment|trans|txn|deliver|fulfil|bestell")
CHANNEL_NAMES = _join("order sale sales purchase delivery fulfillment fulfilment", "type kind")
# Columns that say yes, or hold a date, on the rows that were undone.
UNDONE_NAMES = _join(
    "cancelled canceled voided void refunded returned iscancelled iscanceled isvoid isvoided isrefunded isrefund "
    "isreturn isreturned",
    "- flag",
) | _join("cancelled canceled voided refunded", "at on date")
# Columns that say no on the rows that were only looked at.
BOUGHT_NAMES = _join("purchase purchased bought ispurchase ispurchased isbought waspurchased", "- flag")

# Words before a known name that give it another meaning: any of the first, and the patterns for each kind of column.
_NEVER_DROPPED = frozenset(
    _words(
        """by of per has not non no never ever partial partially part min max avg mean first last next prev previous
        old original parent related recommended"""
    )
)
_OTHER_MEANING = {
    "customer": re.compile("cashier|staff|employee|seller|vendor|supplier|referr|admin|rep$|bank|tax|ledger|gift|^is"),
    "product": re.compile("total|count|num|supplier|vendor|^is"),
    "time": OTHER_DATE_NAME,
    "quantity": re.compile(
        "stock|invent|avail|onhand|remain|refund|return|cancel|ship|deliver|fulfil|back|reorder|free|bonus|promo|discount"
    ),
    "basket": re.compile("refund|return|supplier|vendor|sort|display"),
    "money": re.compile(
        "tax|vat|ship|freight|deliver|fee|tip|refund|return|discount|coupon|promo|cost|list|compare|regular|budget"
        "|balance|lifetime|margin|profit|gift|point|customer|member|annual|credit|weight|stock|quantity|qty|^is|num|count"
    ),
    "status": OTHER_STATUS_NAME,
    "bought": OTHER_STATUS_NAME,
}

# Values

RETURNING = re.compile(r"return(?:customer|client|buyer|guest|visit|trip|ticket|journey|flight)")  # and not of goods

# Patterns for whole ids. These stand for nobody, or for nothing.
NO_ID = {
    "customer": r"(?i)[(<\[]?(?:not[ _-]?(?:set|provided|specified|available)|not logged in|undefined|unknown"
    r"|unregistered|unidentified|anonym(?:ous)?|anon|guest|gast|walk[ _-]?in|cash|no[ _-]?(?:customer|name|card|email)"
    r"|non[ _-]?member|laufkund(?:e|schaft))"
    r"(?:[ _-]?(?:customer|user|checkout|sale|kunde))?[)>\]]?",
    "product": r"\(not set\)",
    "basket": r"\(not set\)",
}
# A column whose values are all like these is as good as empty.
MISSING = (
    r"(?i)[-(<\[#?]*(?:n[./]?a|nan|nil|null|none|empty|blank|missing|unknown|undefined|unspecified|unassigned|default"
    r"|not\W?(?:set|provided|specified|available|applicable|assigned)|no\W?(?:sku|value|data)|)[-)>\].]*"
)
# These often stand for guests, but can be somebody's.
DOUBTFUL_CUSTOMER = (
    r"(?i)[a-z]{0,4}-?(?:0+|9{4,})|[0-]+|-1|-9+|(?:guest|no-?email|no-?reply|none|anonymous|pos)@.*"
    r"|[(<\[]?(?:default|deleted|redacted|generic|general|misc|counter|retail|one[ _-]?time|pos)"
    r"(?:[ _-]?(?:customer|client|user|sale)s?)?[)>\]]?"
    r"|consumidor final|p[uú]blico (?:en )?general|cliente (?:gen[eé]rico|general|de contado)"
    r"|clients? (?:de passage|divers|comptoir)|barverkauf|diverse(?: kunden)?|гость|散客|非会員|ゲスト|비회원"
)

HALVES_OF_DAY = {"AM": "오전|上午|午前|早上|凌晨", "PM": "오후|下午|午後|晚上"}
ZONES_NAMED = {
    "CST": "America/Chicago or Asia/Shanghai",
    "CDT": "America/Chicago",
    "BST": "Europe/London",
    "IST": "Asia/Kolkata or Europe/Dublin",
    "AST": "America/Halifax",
    "AEST": "Australia/Sydney",
    "AEDT": "Australia/Sydney",
    "KST": "Asia/Seoul",
    "MSK": "Europe/Moscow",
}
