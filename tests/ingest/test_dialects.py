"""Seeded property tests: random dialects, cut at many places, give back the events that were written."""

import csv
import datetime
import gzip
import io
import random

import pandas as pd
import pyarrow as pa
import pytest

from dfa_dask.ingest import read_events
from dfa_dask.ingest.formats.quotes import last_record_end
from dfa_dask.runtime.runner import Runner

PRODUCTS = ["NA", "85123A", "007", '12" pizza', "Café, crème; brûlée|", "two\nlines", '"Best"\n1,2,3\n"buy"']
CUSTOMERS = ["0108775015", "17850", "9007199254740993123", "9007199254740993124", "O'Neil"]
NOTES = ["", "plain", "\n", '"', "a\r\nb", ',"\n",', "\t;|"]
NAMES = {
    "customer": ["household_key", "CustomerID", "Customer ID", "Member_number", "CUST_CODE", "user_id"],
    "product": ["PRODUCT_ID", "StockCode", "article_id", "sku", "PROD_CODE", "itemDescription"],
    "time": ["InvoiceDate", "t_dat", "SHOP_DATE", "DAY", "Order Date", "timestamp"],
    "quantity": ["Quantity", "qty"],
    "note": ["note"],
}
EPOCH = datetime.datetime(1970, 1, 1)
TIMES = [
    "{:%Y-%m-%d %H:%M:%S}".format,
    "{:%Y-%m-%dT%H:%M}".format,
    "{:%d-%m-%Y %H:%M}".format,
    "{:%d.%m.%Y %H:%M:%S}".format,
    "{0.month}/{0.day}/{0.year} {0.hour}:{0:%M}".format,
    "{:%m/%d/%Y %I:%M %p}".format,
    "{:%d %b %Y, %H:%M}".format,
    "{:%B %d, %Y %I:%M:%S %p}".format,
    "{:%Y%m%d%H%M%S}".format,
    lambda time: int((time - EPOCH).total_seconds()),
    lambda time: int((time - EPOCH).total_seconds()) * 1000,
    lambda time: (time - EPOCH).total_seconds() / 86400 + 25569,
]


def write_in_random_dialect(events, names, spell_time, chance):
    delimiter, newline = chance.choice(",;\t|"), chance.choice(["\n", "\r\n", "\r"])
    roles = chance.sample(list(names), len(names))
    text = io.StringIO()
    quoting = chance.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])

    def put(cells):
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(cells)
        text.write(line.getvalue()[:-2] + newline)

    for title in chance.choice([[], [["Sales report"], []], [["Store", "12", "", "", ""]]]):
        put(title)
    put([chance.choice([str, str.upper, " {} ".format])(names[role]) for role in roles])
    for customer, product, time, quantity in events:
        if chance.random() < 0.03:
            put(chance.choice([[], [""] * len(roles)]))
        cells = {
            "customer": chance.choice([customer, customer + ".0"]) if customer == "17850" else customer,
            "product": product,
            "time": spell_time(time),
            "quantity": str(quantity).replace(".", "," if delimiter == ";" else "."),
            "note": chance.choice(NOTES),
        }
        put([cells[role] for role in roles])
    if chance.random() < 0.5:
        put(["Total"] + [""] * (len(roles) - 1))
    data = text.getvalue().encode(chance.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return chance.choice([bytes, bytes, gzip.compress, lambda data: pa.compress(data, "zstd", asbytes=True)])(data)


@pytest.mark.parametrize("seed", range(40))
def test_one_log_in_random_dialects(seed, write, read, tmp_path, tiny_pieces):
    chance = random.Random(seed)
    events = [
        (
            chance.choice(CUSTOMERS),
            chance.choice(PRODUCTS),
            datetime.datetime(2019, 1, 1) + datetime.timedelta(minutes=chance.randrange(1_000_000)),
            chance.choice([1, 2, 0.5, 0, -1.5]),
        )
        for _ in range(120)
    ]
    names = {role: chance.choice(usual) for role, usual in NAMES.items()}
    spell_time, cut = TIMES[seed % len(TIMES)], chance.randrange(120)
    for number, some in enumerate([events[:cut], events[cut:]]):
        write(write_in_random_dialect(some, names, spell_time, chance), f"{number}.csv")

    frame = read(tmp_path)
    bought = [(customer, product, pd.Timestamp(time)) for customer, product, time, n in events if n > 0]
    assert list(frame.itertuples(index=False, name=None)) == bought
    assert frame.attrs["dropped"]["nonpositive_quantity"] == len(events) - len(bought)


def test_a_file_with_quoted_line_ends_is_still_read_in_parallel(write, read, tiny_pieces):
    """Inside the quotes are lines that look like rows, and inches outside them upset any count of quotes."""
    lines = (f'{n},12" pizza,{n},"{"9,fake,9,x" + chr(10)}' + "9,fake,9,x\n" * 9 + '"\n' for n in range(100))
    path = write("customer,product,day,note\n" + "".join(lines))
    assert len(read_events(path).open(Runner()).pieces) > 5
    assert list(read(path)["customer"]) == [str(n) for n in range(100)]


def test_record_ends_agree_with_the_csv_module(monkeypatch):
    monkeypatch.setattr("dfa_dask.ingest.formats.quotes._FIRST_LOOK", 2)
    chance = random.Random(0)
    for _ in range(1500):
        text = "".join(chance.choices('a,"\n', k=chance.randrange(60)))
        opener = chance.choice(["", '"\n'])
        lines = io.StringIO(opener + text + "end")
        ends = [lines.tell() - len(opener) for _ in csv.reader(lines)]
        assert last_record_end(text.encode(), b",", b"\n", bool(opener)) == [0, *ends][-2], repr(text)


@pytest.mark.parametrize("note", ['"a\n1,fake,1,x\n"', '"1,fake,1,x\n1,fake,1,"', '"a ""b""\nc"', '""'])
def test_a_range_finds_its_first_record_by_looking_back_only_so_far(note, write, read, tiny_pieces, monkeypatch):
    monkeypatch.setattr("dfa_dask.ingest.limits.LINE_BYTES", 211)
    path = write("customer,product,day,note\n" + "".join(f"{n + 3},tea,{n},{note}\n" for n in range(900)))
    assert list(read(path)["customer"]) == [str(n + 3) for n in range(900)]
