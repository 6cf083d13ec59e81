"""Twenty invented exports in the layouts and languages of different tills, each with what was paid for its goods."""

import contextlib
import sqlite3

import numpy as np
import pandas as pd

EXPORTS = {}


def sales(seed, scale=1.0, digits=2, rates=(0.2,), discounts=True, cancelled=0.0):
    """Order lines with every figure that a till may print. `net` is what was paid for the goods."""
    rng, lines = np.random.default_rng(seed), 400
    order, product = np.sort(rng.integers(170, size=lines)), rng.integers(25, size=lines)
    t = pd.DataFrame({"o": order, "p": product}).drop_duplicates().reset_index(drop=True)
    t["order"], t["customer"], t["sku"] = t.o + 10001, rng.integers(301, 340, 170)[t.o], "A" + (t.p + 100).astype(str)
    t["name"], t["who"] = "Model " + t.p.map(lambda at: chr(65 + at)), "c" + t.customer.astype(str) + "@example.com"
    t["time"] = pd.Timestamp("2025-01-13 09:00") + t.o * pd.Timedelta("31h 7min")
    t["line"], t["units"] = t.groupby("o").cumcount() + 1, rng.choice([1, 1, 1, 2, 2, 3, 6], len(t))
    prices = (rng.uniform(3, 90, 25) * scale).round(digits)
    t["price"], t["unit_cost"] = prices[t.p], (prices * rng.uniform(0.4, 0.7, 25)).round(digits)[t.p]
    t["gross"], t["cost"] = (t.units * t.price).round(2), (t.units * t.unit_cost).round(2)
    t["percent"] = rng.choice([0, 0, 0, 5, 10, 15, 25], len(t)) * discounts
    t["off"] = (t.gross * t.percent / 100).round(digits)
    t["net"], t["rate"] = (t.gross - t.off).round(2), rng.choice(rates, 25)[t.p]
    t["tax"] = (t.net * t.rate).round(max(digits, 0))
    t["total"], t["profit"] = (t.net + t.tax).round(2), (t.net - t.cost).round(2)
    t["shipping"] = (rng.choice([0, 4.9, 7.5], 170) * scale).round(digits)[t.o]
    t["void"] = (rng.random(170) < cancelled)[t.o]
    for name in ("gross", "off", "net", "tax"):
        t[f"order_{name}"] = t.groupby("o")[name].transform("sum").round(2)
    t["order_total"] = (t.order_net + t.order_tax + t.shipping).round(2)
    return t


def export(*roles):
    """Registers a writer. `roles` name the customer, product and time, for a reader who knows the language."""

    def register(write):
        EXPORTS[write.__name__] = write, dict(zip(("customer", "product", "time"), roles, strict=False))

    return register


def save(folder, t, header, values, name="export.csv", **options):
    frame = pd.concat([t[v] if isinstance(v, str) else pd.Series(v, t.index) for v in values], axis=1)
    frame = frame.set_axis(header.split("|"), axis=1)
    if name.endswith(".xlsx"):
        frame.to_excel(folder / name, index=False, **options)
    elif name.endswith(".jsonl"):
        frame.to_json(folder / name, orient="records", lines=True, date_format="iso")
    else:
        frame.to_csv(folder / name, index=False, **options)
    return t.net[~t.void].sum()


def day(t, pattern):
    return t.time.dt.strftime(pattern)


def state(t, sold, undone):
    return np.where(t.void, undone, sold)


EUROPEAN = {"sep": ";", "decimal": ","}


@export("Kundnr", "Artikelnr", "Fakturadatum")
def swedish_invoices(folder):
    t = sales(1, 10, rates=(0.25, 0.12))
    header = "Fakturanr|Fakturadatum|Kundnr|Artikelnr|Benämning|Antal|À-pris|Rabatt %|Belopp|Moms|Totalt"
    values = [
        "order",
        day(t, "%Y-%m-%d"),
        "customer",
        "sku",
        "name",
        "units",
        "price",
        "percent",
        "net",
        "tax",
        "total",
    ]
    return save(folder, t, header, values, encoding="cp1252", **EUROPEAN)


@export("Zákazník", "Kód zboží", "Datum")
def czech_shop(folder):
    t = sales(2, 25, rates=(0.21, 0.12), discounts=False, cancelled=0.1)
    header = "Číslo objednávky|Datum|Stav|Zákazník|Kód zboží|Množství|Cena za kus bez DPH|Sazba DPH|Celkem s DPH"
    values = ["order", day(t, "%d.%m.%Y %H:%M"), state(t, "Vyřízena", "Stornována"), "who", "sku", "units", "price"]
    return save(folder, t, header, [*values, (100 * t.rate).astype(int), "total"], **EUROPEAN)


@export("Πελάτης", "Κωδικός είδους", "Ημερομηνία")
def greek_ledger(folder):
    t = sales(3, rates=(0.24, 0.13))
    header = "Ημερομηνία|Παραστατικό|Πελάτης|Κωδικός είδους|Ποσότητα|Τιμή|Έκπτωση|Καθαρή αξία|ΦΠΑ|Σύνολο"
    values = ["time", "order", "customer", "sku", "units", "price", "off", "net", "tax", "total"]
    return save(folder, t, header, values, "export.xlsx", startrow=3)


@export("Mã khách hàng", "Mã hàng", "Thời gian")
def vietnamese_till(folder):
    t = sales(4, 20000, -3)
    header = "Mã hóa đơn|Thời gian|Mã khách hàng|Mã hàng|Số lượng|Đơn giá|Giảm giá|Thành tiền|Giá vốn"
    sums = [t[name].map("{:,.0f}".format).str.replace(",", ".") for name in ("price", "off", "net", "unit_cost")]
    return save(folder, t, header, ["order", day(t, "%d/%m/%Y %H:%M"), "customer", "sku", "units", *sums])


@export("รหัสลูกค้า", "รหัสสินค้า", "วันที่")
def thai_receipts(folder):
    t = sales(5, 30, 0, discounts=False)
    header = "เลขที่ใบเสร็จ|วันที่|รหัสลูกค้า|รหัสสินค้า|จำนวน|ราคาต่อหน่วย|ยอดรวม|ต้นทุน|กำไร"
    sums = [t[name].map("฿{:,.2f}".format) for name in ("price", "net", "cost", "profit")]
    return save(folder, t, header, ["order", day(t, "%d/%m/%Y"), "customer", "sku", "units", *sums])


@export("رقم العميل", "رمز المنتج", "تاريخ الطلب")
def arabic_shop(folder):
    t = sales(6, 4, rates=(0.15,), discounts=False, cancelled=0.1)
    header = "رقم الطلب|تاريخ الطلب|حالة الطلب|رقم العميل|رمز المنتج|الكمية|سعر الوحدة|الضريبة|الإجمالي"
    values = ["order", "time", state(t, "مكتمل", "ملغي"), "customer", "sku", "units", "price", "tax", "total"]
    return save(folder, t, header, values, encoding="utf-8-sig")


@export("Asiakasnumero", "Tuotekoodi", "Päivämäärä")
def finnish_margins(folder):
    t = sales(7)
    header = "Kuitti|Päivämäärä|Asiakasnumero|Tuotekoodi|Määrä|Myynti alv 0%|Ostohinta yht.|Kate|Kate-%"
    values = ["order", day(t, "%d.%m.%Y"), "customer", "sku", "units", "net", "cost", "profit"]
    return save(
        folder, t, header, [*values, (100 * t.profit / t.net).round(1)], encoding="utf-16", sep="\t", decimal=","
    )


@export("Vevő", "Cikkszám", "Kelt")
def hungarian_invoices(folder):
    t = sales(8, 400, 0, rates=(0.27, 0.05), discounts=False)
    header = "Számlaszám|Kelt|Vevő|Cikkszám|Mennyiség|Nettó egységár|Nettó érték|ÁFA érték|Bruttó érték"
    sums = [t[name].map("{:,.0f} Ft".format).str.replace(",", " ") for name in ("price", "net", "tax", "total")]
    return save(folder, t, header, ["order", day(t, "%Y.%m.%d."), "customer", "sku", "units", *sums], sep=";")


@export("Клієнт", "Артикул", "Дата")
def ukrainian_orders(folder):
    t = sales(9, 40, cancelled=0.1)
    header = "Номер замовлення|Дата|Статус|Клієнт|Артикул|Кількість|Ціна|Знижка, %|Сума"
    values = ["order", day(t, "%d.%m.%Y"), state(t, "Виконано", "Скасовано"), "customer", "sku", "units", "price"]
    return save(folder, t, header, [*values, "percent", "net"], **EUROPEAN)


@export("Client", "Cod produs", "Data")
def romanian_invoices(folder):
    t = sales(10, 5, rates=(0.19, 0.09), discounts=False)
    header = "Nr. factura|Data|Client|Cod produs|Cantitate|Pret unitar|Valoare|Valoare TVA|Moneda"
    values = ["order", day(t, "%d/%m/%Y"), "customer", "sku", "units", "price", "net", "tax", ["RON"] * len(t)]
    return save(folder, t, header, values)


@export("Kundenummer", "Varenummer", "Dato")
def danish_prices_with_tax(folder):
    t = sales(11, 8, rates=(0.25,), discounts=False)
    header = "Ordrenummer|Dato|Kundenummer|Varenummer|Antal|Stykpris inkl. moms|Heraf moms|I alt"
    values = ["order", day(t, "%d-%m-%Y"), "customer", "sku", "units", (1.25 * t.price).round(2), "tax", "total"]
    return save(folder, t, header, values, **EUROPEAN)


@export()
def auction_site(folder):
    t = sales(12, rates=(0.0825,), discounts=False)
    header = "Order Number|Buyer Username|Item Number|Item Title|Quantity|Sold For|Shipping And Handling"
    header += "|Seller Collected Tax|Total Price|Sale Date"
    t["paid"] = t.total + t.shipping
    sums = [t[name].map("${:,.2f}".format) for name in ("price", "shipping", "tax", "paid")]
    return save(folder, t, header, ["order", "who", t.p + 110552300, "name", "units", *sums, day(t, "%b-%d-%y")])


@export()
def restaurant_checks(folder):
    t = sales(13, 0.3, rates=(0.08875,), cancelled=0.08)
    header = "Order Id|Sent Date|Customer Id|Server|Table|Menu Item|Gross Price|Discnt|Net Price|Qty|Tax|Void?"
    values = ["order", day(t, "%m/%d/%y %I:%M %p"), "customer", "S" + (t.o % 4).astype(str), t.o % 14 + 1, "name"]
    return save(folder, t, header, [*values, "gross", "off", "net", "units", "tax", "void"])


@export()
def indian_tax_invoices(folder):
    t = sales(14, 60, rates=(0.05, 0.12, 0.18))
    half = (t.tax / 2).round(2)
    header = "Invoice No|Invoice Date|Customer Name|Item Code|HSN|Qty|Rate|Disc %|Taxable Value|CGST|SGST|Amount"
    values = ["order", day(t, "%d-%b-%Y"), "who", "sku", 6100 + t.p % 5, "units", "price", "percent", "net"]
    return save(folder, t, header, [*values, half, half, (t.net + 2 * half).round(2)], "export.xlsx")


@export()
def warehouse_facts(folder):
    t = sales(15, rates=(0.08,))
    header = "OrderDate|CustomerKey|ProductKey|SalesOrderNumber|SalesOrderLineNumber|OrderQuantity|UnitPrice"
    header += "|ExtendedAmount|UnitPriceDiscountPct|DiscountAmount|ProductStandardCost|TotalProductCost|SalesAmount"
    values = ["time", "customer", t.p + 200, "SO" + t.order.astype(str), "line", "units", "price", "gross"]
    values += [t.percent / 100, "off", "unit_cost", "cost", "net", "tax", (0.025 * t.net).round(4)]
    return save(folder, t, header + "|TaxAmt|Freight", values, sep="|")


@export()
def french_order_totals(folder):
    t = sales(16, discounts=False, cancelled=0.1)
    header = "Référence commande|Date|État|ID client|Référence produit|Qté|Prix unitaire TTC|Taux de TVA"
    header += "|Total produits HT|Frais de port|Total payé"
    values = ["order", "time", state(t, "Livré", "Annulé"), "customer", "sku", "units", (1.2 * t.price).round(2)]
    return save(folder, t, header, [*values, [20] * len(t), "order_net", "shipping", "order_total"], **EUROPEAN)


@export()
def api_in_cents(folder):
    t = sales(17, rates=(0.1,))
    header = "order_id|created_at|customer_id|variant_id|quantity|unit_price_cents|discount_cents|tax_cents|currency"
    sums = [(100 * t[name]).round().astype(int) for name in ("price", "off", "tax")]
    values = ["order", "time", "customer", t.p + 9000, "units", *sums, ["AUD"] * len(t)]
    return save(folder, t, header, values, "export.jsonl")


@export()
def trading_database(folder):
    t = sales(18)
    orders = t.drop_duplicates("o")
    tables = {
        "Orders": {"OrderID": orders.order, "CustomerID": orders.customer, "EmployeeID": orders.o % 5}
        | {"OrderDate": orders.time, "ShippedDate": orders.time + pd.Timedelta("3D"), "Freight": orders.shipping},
        "Order Details": {"OrderID": t.order, "ProductID": t.p + 1, "UnitPrice": t.price, "Quantity": t.units}
        | {"Discount": t.percent / 100},
        "Products": {"ProductID": t.p + 1, "ProductName": t.name, "CategoryID": t.p % 4, "UnitPrice": t.price + 1},
        "Categories": {"CategoryID": range(4), "CategoryName": list("WXYZ")},
        "Customers": {"CustomerID": t.customer, "CompanyName": t.who},
        "Employees": {"EmployeeID": range(5), "LastName": list("VWXYZ"), "HireDate": "2020-01-01"},
    }
    with contextlib.closing(sqlite3.connect(folder / "trade.db")) as database:
        for name, columns in tables.items():
            pd.DataFrame(columns).drop_duplicates().to_sql(name, database, index=False)
    return t.net.sum()


@export()
def german_tables(folder):
    t = sales(19, rates=(0.19, 0.07), cancelled=0.1)
    orders, products = t.drop_duplicates("o"), t.drop_duplicates("p")
    values = ["order", "customer", day(orders, "%d.%m.%Y"), state(orders, "Versendet", "Storniert"), "order_total"]
    save(folder, orders, "Auftragsnr|Kundennr|Auftragsdatum|Status|Gesamtbetrag", values, "Aufträge.csv", **EUROPEAN)
    save(folder, products, "Artikelnr|Bezeichnung|VK netto", ["sku", "name", "price"], "Artikel.csv", **EUROPEAN)
    values = ["order", "line", "sku", "units", "price", "percent"]
    return save(folder, t, "Auftragsnr|Pos|Artikelnr|Menge|Einzelpreis|Rabatt %", values, "Positionen.csv", **EUROPEAN)


@export()
def accounting_report(folder):
    t = sales(20, discounts=False)
    t.loc[t.index % 19 == 0, ["units", "net"]] *= -1
    header = "Date|Transaction Type|Num|Customer|Product/Service|Memo/Description|Qty|Sales Price|Amount|Balance"
    values = [day(t, "%m/%d/%Y"), np.where(t.units < 0, "Credit Memo", "Sales Receipt"), "order", "who", "sku", "name"]
    sums = [column.map("{:,.2f}".format) for column in (t.units, t.price, t.net, t.net.cumsum())]
    return save(folder, t, header, [*values, *sums])
