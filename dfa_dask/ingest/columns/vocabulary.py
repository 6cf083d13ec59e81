"""What exports call their columns, and the words that they use for values. All are in the form of `simplify`."""

import functools
import re
import unicodedata

_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")
_SUFFIX = re.compile(r" ?[(\[][^(\[]*[)\]]$|[/.](?:display.?name|name|id)$", re.IGNORECASE)


def simplify(name: str) -> str:
    """A name without case, padding or punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded.strip()


def words_of(text: str) -> list[str]:
    """The simplified words of snake_case, camelCase or prose."""
    return [simplify(word) for word in _WORD.findall(text)]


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
_ID = "id key code no nr num number"
ID_WORDS = frozenset(_ID.split())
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
        _join(_PEOPLE, _ID) | {"customeruniqueid", "kundennummer", "kundennr"},
        _join(_PEOPLE, "-") | _join("visitor account card", _ID) | {"kunde"},
        _join(_PEOPLE, "name email"),
    ),
    "product": (
        _join(_GOODS, _ID) | {"sku", "artikelnummer", "artikelnr"},
        {"product", "item", "article", "artikel", "upc", "ean", "gtin", "barcode", "asin", "plu"},
        _join("listing", _ID),
        _join(_GOODS, "name description desc title"),
        {"description"},
    ),
    "time": (
        _join(_SALES, "date datetime timestamp ts dt")
        | _join("sold ordered purchased", "at on")
        | {"timestamp", "datetime", "tdat", "orderpurchasetimestamp", "dateofpurchase"},
        {"date", "datum", "fecha", "createdat", "ts", "dt"},
        _join("day", "- no number index") | {"time"},
        CLOCK_NAMES,
        _join("week", "- no number") | {"t"},
    ),
    "quantity": (
        _join("quantity qty", "- sold ordered purchased") | _join("order sales item", "quantity qty"),
        {"units", "unitssold", "menge"},
    ),
    "basket": (
        _join("basket", _ID + " -"),
        _join("invoice receipt ticket", _ID) | {"invoice", "receipt"},
        _join("order", _ID),
        _join("transaction trans txn trip", _ID),
    ),
}

# Less sure than any of the above, and each surer than the next, so these never tie.
FURTHER = _by_role(
    customer="""customer_reference_id customer_ref customer_account partner_id partner user_pseudo_id sold_to_party
        sold_to kunnr kunag email email_address customer_email_address billing_email email_billing contact_email
        customer_phone customer_mobile customer_user_id customer_user cliente id_cliente klant клиент покупатель 顧客
        顧客id 客户 고객""",
    product="""lineitem_sku variant_sku product_variant_sku product_sku item_sku variant_id material material_number
        material_no material_code matnr lineitem_name product_variant material_description products items producto
        produit produkt prodotto produto товар артикул 商品 商品id 商品コード 상품 part_number part_no line_name""",
    time="""business_date posting_date document_date billing_date date_order date_created created_date created_on
        creation_date order_created_at processed_at paid_at date_paid paid_date payment_date bill_date bestelldatum
        belegdatum rechnungsdatum дата 日付 日期 날짜""",
    quantity="""lineitem_quantity line_quantity line_qty product_quantity product_qty net_quantity ordered_quantity
        ordered_qty billed_quantity invoiced_quantity qty_invoiced items_purchased anzahl cantidad quantité
        количество 数量 수량 net_items_sold""",
    basket="""order_reference order_ref order_name sales_order order bill_no bill_number bill_id document_no
        document_number doc_no transaction bestellnummer belegnummer""",
)

# A system is known by any of its marks. Its names then rank just below the surest usual ones, and break their ties.
SYSTEMS = {
    "Shopify": _by_role(
        marks="lineitem_sku lineitem_name lineitem_quantity",
        customer="customer_id email",
        product="lineitem_sku lineitem_name",
        time="created_at",
        quantity="lineitem_quantity",
        basket="name",
    ),
    "WooCommerce": _by_role(
        marks="email_billing billing_email customer_user customer_user_id quantity_refund",
        customer="customer_id",
        product="sku product_id",
        time="order_date",
        quantity="quantity quantity_refund",
        basket="order_id order_number",
    ),
    "Magento": _by_role(
        marks="increment_id order_increment_id qty_ordered",
        customer="customer_id",
        product="sku product_id",
        time="created_at",
        quantity="qty_ordered",
        basket="increment_id order_increment_id",
    ),
    "Square": _by_role(
        marks="price_point_name modifiers_applied customer_reference_id",
        customer="customer_id",
        product="sku item",
        quantity="qty",
        basket="transaction_id",
    ),
    "GA4": _by_role(
        marks="user_pseudo_id items.item_id ecommerce.transaction_id items_purchased",
        customer="user_id user_pseudo_id",
        product="item_id items.item_id items.item_name",
        time="event_timestamp event_date",
        quantity="quantity items.quantity items_purchased",
        basket="transaction_id ecommerce.transaction_id",
    ),
    "Odoo": _by_role(
        marks="""order_lines/product order_line/product_id order_lines/product/internal_reference date_order
            product_uom_qty invoice_lines/product invoice_line_ids/product_id order_reference""",
        customer="customer partner_id partner_id/id partner",
        product="""order_lines/product/internal_reference order_lines/product order_line/product_id
            order_line/product_id/id order_lines/product/name invoice_lines/product invoice_line_ids/product_id""",
        time="order_date date_order invoice/bill_date",
        quantity="""order_lines/quantity order_line/product_uom_qty product_uom_qty invoice_lines/quantity
            invoice_line_ids/quantity""",
        basket="order_reference order_ref",
    ),
    "SAP": _by_role(
        marks="vbeln matnr sales_document sales_doc billing_document sold_to_party sold_to_pt",
        customer="kunnr kunag sold_to_party sold_to_pt",
        product="matnr material material_number",
        time="audat fkdat erdat budat",
        quantity="kwmeng fkimg order_quantity order_quantity_item billed_quantity",
        basket="vbeln sales_document sales_doc billing_document",
    ),
}

# Columns that describe the product, from the surest. The doubtful could be the customer's or the order's.
_OWNERS = "product prod item article sku stock lineitem items.item material"
LABELS = {
    "name": (
        *(simplify(owner + end) for end in ("name", "title", "description", "desc") for owner in _OWNERS.split()),
        *_words("order_item_name artikelname artikelbezeichnung produktname maktx arktx 商品名 商品名称 상품명"),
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
    "categor|catégor|kategori|категори|department|dept|aisle|commodity|class|group|grupp|famil|section|division|type"
    "|segment|rayon|reparto|settore|sección|sezione|分類|カテゴリ|类别|品类|분류"
)
_OTHER_LEVEL_NAME = re.compile(
    "custom|member|client|user|household|account|agegroup|colou?r|size|price|tax|vat(?!e)|pay|card|event|action|order"
    "|trans|txn|sale|ship|deliver|store|channel|source|device|discount|promo|pack|unit|vendor|supplier|brand|record"
)


def names_a_level(name: str) -> bool:
    """Whether a header is like that of a level of the products' categories."""
    return bool(_LEVEL_NAME.search(simplify(name)) and not _OTHER_LEVEL_NAME.search(simplify(name)))


DATE_NAME = re.compile(r"date|datum|fecha|time|day|when|^data|(?:ed|paid)(?:at|on)$")
OTHER_DATE_NAME = re.compile(  # of a date that is not the sale's
    "birth|dob|sign|regist|join|since|first|last|expir|valid|due|ship|deliver|updat|modif|export|load|print|report"
    "|cancel|refund|return|launch|releas|customer|member|account|product|start|^end|enddate"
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
) | set(
    _words("action activity behavior behaviour interaction btag stage funnelstage evt estado statut stato typ статус")
)
STATUS_NAME = re.compile(
    r"(?:status|event|action|activity|behaviou?r)(?:name|type|text|desc|description|code)?$|orderstage"
    r"|^(?:status|statut|estado|stato|etat|état|статус).*(?:order|commande|pedido|ordine|bestellung|заказа)$"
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

# No customer or product is described by one of these alone.
SALE_WORDS = frozenset(
    _words(
        """purchase purchased buy bought order ordered sale transaction invoice invoiced paid complete completed done
        success shipped delivered fulfilled"""
    )
)
PURCHASE_WORDS = SALE_WORDS | frozenset(
    _words(
        """purchases orders sales sold payment locked successful succeeded ok approved authorized captured settled
        confirmed accepted placed created new open pending process processing processed hold holded shipping shipment
        packed dispatched sent transit received unfulfilled posted finished partial partially pickup picked collected
        cash card debit online store retail regular normal bezahlt versendet abgeschlossen geliefert verkauf pagado
        entregado enviado completado venta payé payée livré livrée expédié expédiée vente"""
    )
)
UNDONE_WORDS = frozenset(
    _words(
        """cancel cancelled canceled cancellation refund refunded return returned void voided failed failure declined
        rejected denied expired reversed reversal chargeback fraud restocked abandoned draft quotation quote trash
        deleted unavailable creditnote creditmemo storno storniert retoure erstattet gutschrift cancelado anulado
        devuelto reembolsado annulé annulée remboursé remboursée annullato отменен отменён возврат"""
    )
)
BROWSING_WORDS = frozenset(
    _words(
        """view viewed views pageview pv click clicks clicked impression browse search searched cart carts addtocart
        removefromcart addtobasket addtobag wishlist fav favorite favourite like share detail scroll visit login signup
        selectitem selectpromotion begincheckout checkoutstarted initiatecheckout addpaymentinfo addshippinginfo
        sessionstart userengagement productadded productremoved"""
    )
)
BUYING_WORDS = frozenset(_words("purchase purchased buy bought collect"))  # so a "one-click purchase" is no click
# One of each, as in "refund denied" or "return requested", leaves open whether the purchase stands.
UNDOING_WORDS = frozenset(_words("refund return cancel cancellation"))
CREDIT_WORDS = frozenset(_words("refund return creditnote creditmemo retoure gutschrift возврат"))  # a row of its own
UNSETTLED_WORDS = frozenset(_words("request requested pending rejected denied declined failed"))
RETURNING = re.compile(r"return(?:customer|client|buyer|guest|visit|trip|ticket|journey|flight)")  # and not of goods
NEGATING_WORDS = frozenset(_words("not no non partial partially part partly"))
YES_WORDS = frozenset(_words("true t yes y 1 x ja oui si"))
NO_WORDS = frozenset(_words("false f no n 0 nein non"))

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
