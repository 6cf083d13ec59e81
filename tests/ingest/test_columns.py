import logging

import pandas as pd
import pytest

from dfa_dask import DataWarning, InputError
from dfa_dask.ingest import read_events


def guess(header, row=None, **options):
    names = header.split(",")
    return read_events(pd.DataFrame([row or [1] * len(names)], columns=names), **options).columns


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        (
            "household_key,BASKET_ID,DAY,PRODUCT_ID,QUANTITY,SALES_VALUE,STORE_ID,TRANS_TIME,WEEK_NO",
            "household_key,PRODUCT_ID,DAY,QUANTITY,BASKET_ID",
        ),
        (
            "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country",
            "CustomerID,StockCode,InvoiceDate,Quantity,InvoiceNo",
        ),
        ("Member_number,Date,itemDescription", "Member_number,itemDescription,Date"),
        ("t_dat,customer_id,article_id,price,sales_channel_id", "customer_id,article_id,t_dat"),
        (
            "SHOP_WEEK,SHOP_DATE,SHOP_HOUR,QUANTITY,PROD_CODE,PROD_CODE_10,CUST_CODE,BASKET_ID,BASKET_SIZE",
            "CUST_CODE,PROD_CODE,SHOP_DATE,QUANTITY,BASKET_ID",
        ),
        (
            "Order ID,Order Date,Ship Date,Customer ID,Customer Name,Product ID,Product Name",
            "Customer ID,Product ID,Order Date,Order ID",
        ),
        ("user_id,sku,timestamp,date,week", "user_id,sku,timestamp"),
        ("user_id,sku,date,time", "user_id,sku,date"),
    ],
)
def test_usual_layouts(header, meant):
    columns = guess(header)
    assert [columns[role] for role in columns if role not in ("amount", "price", "store")] == meant.split(",")


def test_a_time_with_its_date_beats_the_date_alone():
    assert guess("user,sku,date,time", [1, 2, "2020-01-01", "2020-01-01 10:00"])["time"] == "time"


def test_a_day_of_the_month_is_not_taken_for_the_time():
    with pytest.raises(InputError, match=r"No time column.*`time`"):
        guess("user,sku,year,month,day")


def test_the_guess_is_printed(caplog):
    with caplog.at_level(logging.INFO, "dfa_dask"):
        guess("user_id,sku,day", customer="user_id")
    assert "Columns guessed: product='sku', time='day'" in caplog.text


def test_a_tie_lists_the_candidates_and_a_flag_settles_it():
    with pytest.raises(InputError, match=r"'customer_id', 'user_id'.*`customer`"):
        guess("customer_id,user_id,sku,day")
    assert guess("customer_id,user_id,sku,day", customer="USER ID")["customer"] == "user_id"


def test_a_flag_beats_a_guess_and_takes_its_column_out_of_the_others():
    meant = {"customer": "order_id", "product": "aisle", "time": "day"}
    assert guess("user_id,order_id,sku,aisle,day", customer="order_id", product="aisle") == meant


@pytest.mark.parametrize("off", [False, "none"])
def test_optional_columns_can_be_switched_off(off):
    assert list(guess("user,sku,day,qty,basket", quantity=off, basket=off)) == ["customer", "product", "time"]


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("who,sku,day", {}, "No customer column.*'who', 'sku', 'day'.*`customer`"),
        ("user,sku,day", {"basket": "trip"}, "no column 'trip'"),
        ("user,sku,day", {"customer": "sku", "product": "sku"}, "both customer and product"),
        ("user,sku,sku,day", {}, "2 columns named 'sku'"),
    ],
)
def test_refusals(header, options, message):
    with pytest.raises(InputError, match=message):
        guess(header, **options)


@pytest.mark.parametrize("poorer", ["a.csv", "z.csv"])
def test_a_file_that_lacks_a_column_is_named(poorer, write, tmp_path):
    write("user,sku,day,qty\n1,2,3,4\n", "m.csv")
    write("user,sku,day\n1,2,3\n", poorer)
    with pytest.raises(InputError, match=f"{poorer} has no column 'qty'.*quantity=False"):
        read_events(tmp_path)


def test_named_columns_find_their_header_below_a_title(write, rows):
    path = write("Report,for,the,month,of,May\nwer;was;wann\n1;2;3\n")
    assert rows(path, customer="wer", product="was", time="wann") == [("1", "2", 3)]


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        (
            "Name,Email,Paid at,Created at,Lineitem quantity,Lineitem name,Lineitem sku,Receipt Number",
            "Email,Lineitem sku,Created at,Lineitem quantity,Name",
        ),
        (
            "Order Number,Order Status,Order Date,Email (Billing),SKU,Item #,Item Name,Quantity (- Refund)",
            "Email (Billing),SKU,Order Date,Quantity (- Refund),Order Number",
        ),
        (
            "increment_id,status,created_at,customer_id,customer_email,item_id,product_id,sku,name,qty_ordered",
            "customer_id,sku,created_at,qty_ordered,increment_id",
        ),
        (
            "Date,Time,Item,Qty,Price Point Name,SKU,Transaction ID,Payment ID,Event Type,Customer ID,Customer Name",
            "Customer ID,SKU,Date,Qty,Transaction ID",
        ),
        (
            "event_date,event_timestamp,event_name,user_pseudo_id,ecommerce.transaction_id,items.item_id,items.quantity",
            "user_pseudo_id,items.item_id,event_timestamp,items.quantity,ecommerce.transaction_id",
        ),
        (
            "Order Reference,Customer,Order Date,Order Lines/Product,Order Lines/Quantity,Status",
            "Customer,Order Lines/Product,Order Date,Order Lines/Quantity,Order Reference",
        ),
        ("VBELN,POSNR,KUNNR,MATNR,ERDAT,KWMENG", "KUNNR,MATNR,ERDAT,KWMENG,VBELN"),
        (
            "Sales Document,Item,Sold-To Party,Material,Description,Document Date,Order Quantity",
            "Sold-To Party,Material,Document Date,Order Quantity,Sales Document",
        ),
        ("customer_id,email,article,material,date,created_on,name", "customer_id,article,date"),
    ],
)
def test_the_headers_of_shop_systems(header, meant):
    assert list(guess(header).values()) == meant.split(",")


def line_numbers(log):
    return log.groupby("order_id").cumcount() + 1


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("role", "true", "name", "values"),
    [
        ("customer", "Customer", "User ID", lambda log: log["order_id"] % 5),
        ("customer", "customer_id", "user_id", lambda log: log["order_id"] % 5),
        ("customer", "Email", "Customer ID", lambda log: log["customer"].where(log.index < 3, "(not set)")),
        ("product", "Material", "Item", lambda log: 10 * line_numbers(log)),
        ("product", "Description", "Item No", line_numbers),
        ("product", "sku", "item_id", lambda log: 700 + log.index),
        ("product", "Item", "SKU", lambda log: log["sku"].where(log["sku"] < "P3")),
        ("time", "Business Date", "Time", lambda log: log["date"].dt.strftime("%H%M")),
        ("time", "Posting Date", "Time", lambda log: log["date"].dt.time),
        ("time", "Trading Date", "Day", lambda log: log["date"].dt.day),
        ("time", "Booked on", "Day", lambda log: log["date"].dt.day_name()),
        ("time", "Date", "Order Date", lambda log: None),
        ("basket", "order_id", "Receipt No", lambda log: None),
    ],
)
def test_values_overrule_a_name(role, true, name, values, shuffled, sales, write, no_warning):
    own = {"customer": "customer", "product": "sku", "time": "date", "basket": "order_id"}[role]
    log = sales.assign(**{name: values(sales)}).rename(columns={own: true})
    log = log.sample(frac=1, random_state=0) if shuffled else log
    for source in (log, write(log.to_csv()), write(log.to_parquet(), "log.parquet")):
        assert read_events(source).columns[role] == true


@pytest.mark.parametrize(
    ("role", "meant", "change"),
    [
        ("customer", "user_id", lambda log: log.assign(user_id=log["customer"].str[1:])),
        ("customer", "customer_id", lambda log: log.assign(customer_id=log["customer"].where(log["customer"] < "c2"))),
        ("product", "item_id", lambda log: log.assign(item_id=log["sku"].str[1:]).rename(columns={"sku": "product"})),
        ("time", "day", lambda log: log.assign(day=log.index % 30).rename(columns={"date": "signup_date"})),
    ],
)
def test_values_leave_a_sound_name_alone(role, meant, change, sales, no_warning):
    assert read_events(change(sales)).columns[role] == meant


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.assign(Item=line_numbers(log)).drop(columns="sku"), "'Item'.*numbers the lines.*--product"),
        (lambda log: log.assign(Item=log["sku"], sku=log["sku"].where(log["sku"] < "P7")), "'sku'.*blank.*'Item'"),
        (lambda log: log.assign(time=log["date"].dt.strftime("%H%M")).drop(columns="date"), "times of day.*--time"),
        (lambda log: log.assign(day=log["date"].dt.day, Year=2024).drop(columns="date"), "'day'.*part of the date"),
        (
            lambda log: (
                pd.concat([log] * 9)
                .assign(customer=lambda log: log["order_id"] % 3)
                .rename(columns={"customer": "User"})
            ),
            "cashiers",
        ),
    ],
)
def test_a_doubtful_column_without_a_better_one_warns(change, message, sales):
    with pytest.warns(DataWarning, match=message):
        read_events(change(sales))


def test_an_unusual_name_needs_the_right_values(sales):
    assert read_events(sales.rename(columns={"order_id": "Order"})).columns["basket"] == "Order"
    assert "basket" not in read_events(sales.assign(Order=line_numbers(sales)).drop(columns="order_id")).columns
    with pytest.raises(InputError, match="No product column"):
        read_events(sales.assign(Items=3).drop(columns="sku"))


def test_values_never_get_a_log_refused(sales, write, tmp_path):
    log = sales.assign(Item=sales["sku"], UPC=sales["sku"], sku=sales["sku"].where(sales.index < 9))
    with pytest.warns(DataWarning, match="'Item' is read as the product, but 'UPC' could be too"):
        read_events(write(log.to_csv(), "a.csv"))
    write(sales.to_csv(), "b.csv")
    assert read_events(tmp_path).columns["product"] == "sku"


def test_a_newly_known_optional_column_refuses_nothing(write, read, tmp_path):
    write("user,sku,day,Line Qty\n1,2,3,1\n1,2,3,-1\n1,2,3,2\n1,2,3,some\n", "a.csv")
    assert read(tmp_path).attrs["dropped"] == {"nonpositive_quantity": 1}
    write("user,sku,day\n1,2,4\n", "b.csv")
    assert len(read(tmp_path)) == 5


@pytest.mark.parametrize("options", [{}, {"product": "sku"}])
def test_orders_and_lines_in_two_tables_are_joined(options, sales, write, rows, tmp_path):
    write(sales[["order_id", "customer", "date"]].drop_duplicates().to_csv(index=False), "orders.csv")
    write(sales[["order_id", "sku"]].to_parquet(), "lines.parquet")
    assert rows(tmp_path, **options) == rows(sales)


def test_a_date_that_is_split_over_columns_is_named(sales):
    parts = {"Day": sales["date"].dt.day, "Month": sales["date"].dt.month, "Year": 2024}
    log = sales.drop(columns="date").assign(**parts)
    with pytest.raises(InputError, match="split over 'Day', 'Month', 'Year', first join them"):
        read_events(log)
    with pytest.warns(DataWarning, match="'Date' is read as the time, but it holds only a part of the date"):
        read_events(log.rename(columns={"Day": "Date"}))


def test_the_quantity_of_shopifys_sales_report():
    assert guess("Customer email,Product title,Day,Net items sold")["quantity"] == "Net items sold"
