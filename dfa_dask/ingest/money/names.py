"""What exports call their columns of money. In each list, the surer names come first."""

import re
from collections.abc import Iterable

from dfa_dask.ingest.columns.vocabulary import short_names, simplify

CODES = (
    "usd eur gbp jpy cny rmb inr aud cad chf sek nok dkk pln czk huf ron brl mxn ars clp cop rub uah try zar ngn kes "
    "egp aed sar ils krw twd hkd sgd myr idr php thb vnd pkr nzd"
)
_OF_ORDERS = """order_total order_amount order_value order_subtotal order_total_amount invoice_total invoice_amount
    receipt_total basket_total basket_value transaction_total grand_total purchase_revenue"""
_GROSS = "gross_sales gross_amount gross_revenue gross_value gross_total"
_NAMES = {
    "amount": f"""converted_amount net_sales net_amount net_revenue net_value net_total line_total line_amount
        line_value line_price row_total price_subtotal item_total item_revenue item_subtotal extended_price ext_price
        extended_amount sales_value sale_value sales_amount sale_amount purchase_amount purchase_value
        transaction_amount transaction_value dollar_value total_price price_total total_sales total_spent total_spend
        amount_paid amount_spent revenue turnover sales spend spent amount amounts amt netwr nettobetrag umsatz betrag
        gesamtpreis importe importo montant valor bedrag сумма 金額 売上 金额 금액 {_GROSS} total_amount total_value
        subtotal total {_OF_ORDERS}""",
    "price": """unit_price price_unit price_per_unit purchase_price_per_unit price_each lineitem_price item_price
        selling_price sales_price sale_price purchase_price product_price item_cost price prices netpr einzelpreis preis
        precio_unitario precio prezzo prix_unitaire prix preço prijs цена 単価 单价 단가""",
    "discount": """discount_amount discount_value discounts discount discount_percent discount_percentage discount_pct
        discount_rate lineitem_discount rabatt descuento remise sconto korting скидка 値引""",
    "refunded": "converted_amount_refunded amount_refunded refunded_amount refund_amount",
    "currency": """converted_currency currency currency_code currency_iso_code iso_currency_code waerk währung moneda
        devise""",
    "store": """store_id store_code store_no store_nbr store_number store store_name shop_id shop shop_name branch_id
        branch branch_name outlet_id outlet location_id location_name filiale tienda magasin 店舗 店舗コード""",
}
_RANKS = {role: {simplify(name): at for at, name in enumerate(names.split())} for role, names in _NAMES.items()}
_CODE_AT_END = re.compile(rf"(?i)[\W_]+(?:in[\W_]+)?(?:{'|'.join(CODES.split())})$")
OF_ORDERS = frozenset(map(simplify, f"{_OF_ORDERS} total subtotal total_amount".split()))
GROSS = frozenset(map(simplify, _GROSS.split()))
MAY_COUNT = frozenset(("amount", "amounts", "amt", "sales"))  # some exports count units under these
RATE = re.compile(r"(?i)%|pct|percent|rate|ratio")


def named_like(role: str, names: Iterable[str]) -> list[str]:
    """The columns whose names suit the role, from the surest. A whole name beats one that lost its first words."""
    ranks, known = {}, _RANKS[role]
    for name in names:
        bare = _CODE_AT_END.sub("", name)
        forms = short_names(bare, "money") if role != "store" else (simplify(name),)
        if found := [(form != forms[0], known[form]) for form in forms if form in known]:
            ranks[name] = min(found)
    return sorted(ranks, key=ranks.__getitem__)
