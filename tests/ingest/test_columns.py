import logging

import pandas as pd
import pytest

from dfa_dask import InputError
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
    assert list(guess(header).values()) == meant.split(",")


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
