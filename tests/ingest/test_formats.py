"""Every container and dialect gives the events of the clean file."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dfa_dask import DataWarning, InputError
from dfa_dask.ingest import limits, read_events

EVENTS = [
    ("0108775015", "Café crème", pd.Timestamp("2021-03-01 08:26:00")),
    ("17850", "85123A", pd.Timestamp("2021-03-14 00:00:00")),
    ("17850", "NA", pd.Timestamp("2021-11-25 23:59:59")),
    ("9007199254740993123", "€5 voucher", pd.Timestamp("2021-04-02 12:00:00")),
]
NAMES = ["customer", "product", "time"]
FRAME = pd.DataFrame(EVENTS, columns=NAMES)
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
JSONL = FRAME.astype(str).to_json(orient="records", lines=True)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    "csv": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CSV).encode("utf-16-be"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "cp1252": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("é", "e\u0301"),
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "declared delimiter": "sep=^\r\n" + CSV.replace(",", "^"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "crcrlf": CSV.replace("\n", "\r\r\n"),
    "no last line end": CSV.rstrip(),
    "end-of-file mark": CSV + "\x1a",
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "spaces before quotes": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "padded": CSV.replace(",", " ,\xa0"),
    "title rows": "Sales by customer, 2021\nCustomer,All,\n\n" + CSV,
    "blank rows": HEADER + "\n\n,,\n   \n" + BODY + ",,\n\n",
    "rule": HEADER + "\n--------,-------,----\n" + BODY,
    "totals": CSV + "Total,4,\n",
    "short totals": CSV + "Grand total: 4\n",
    "notes": CSV + "\n(4 rows affected)\nExported by the till\n",
    "header case": " CUSTOMER ,Product ,  tIME\n" + BODY,
    "delimiter ends rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "delimiter ends some rows": HEADER + "\n" + BODY.replace("\n", ",\n", 2),
    "delimiter ends header": HEADER + ",\n" + BODY,
    "index column": FRAME.to_csv(),
    "files joined": FRAME[:2].to_csv(index=False) + "\ufeff" + FRAME[2:].to_csv(index=False),
    "json lines": JSONL,
    "json lines in utf-16": JSONL.encode("utf-16"),
    "json lines of mixed types": JSONL.replace('"17850"', "17850.0").replace('"9007199254740993123"', EVENTS[3][0]),
    "json lines in mixed case": JSONL.replace('"customer"', '"Customer"', 1),
    "json lines below a comment": "# Sales\n\n" + JSONL,
    "a null character in another column": FRAME.assign(note=["a\0b", "", "", ""]).to_csv(),
    "parquet with dotted names": FRAME.rename(columns={"customer": "Customer.ID"}).to_parquet(),
    "parquet": FRAME.to_parquet(),
    "parquet of categories": FRAME.astype("category").to_parquet(),
    "gzip": gzip.compress(CSV.encode()),
    "gzip in two members": gzip.compress(CSV[:50].encode()) + gzip.compress(CSV[50:].encode()),
    "gzip of utf-16": gzip.compress(CSV.encode("utf-16")),
    "gzip of parquet": gzip.compress(FRAME.to_parquet()),
    "zstd": pa.compress(JSONL.encode(), "zstd", asbytes=True),
    "bzip2": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(CSV.encode(), preset=0),
    "zip": zipped(
        {
            "articles.csv": "sku,colour\n1,red\n",
            "log/a.csv": FRAME[:1].to_csv().encode("cp1252"),
            "log/b.parquet": FRAME[1:].to_parquet(),
            "README.txt": "Hello",
            "__MACOSX/._a.csv": b"\0\5",
        }
    ),
    "xlsx": workbook(
        Notes=[["Exported in May"]],
        Spring=[["Sales"], [], NAMES, EVENTS[0], [], [17850, *EVENTS[1][1:]], ["Total", 2]],
        Autumn=[[None, *NAMES[::-1]], *([None, *event[::-1]] for event in EVENTS[2:])],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_events(form, write, rows):
    assert rows(write(FORMS[form], "export")) == EVENTS


def test_files_may_differ_in_format_order_and_types(write, rows, tmp_path):
    write("TIME;Product;Customer\n01.03.2021 08:26;Café crème;0108775015\n25.11.2021 23:59:59;NA;17850,0\n")
    day = pa.table({"product": ["85123A"], "time": [datetime.date(2021, 3, 14)], "customer": [17850.0]})
    pq.write_table(day, tmp_path / "b.parquet")
    write(FRAME[3:].astype({"customer": "uint64"}).to_parquet(), "deep/c.parquet")
    write(b"", "empty.csv")
    write(HEADER, "header.csv")
    assert rows(tmp_path) == EVENTS


def test_another_code_page_can_be_named(write, rows):
    path = write("customer,product,day\n1,Żubrówka,3\n", encoding="cp1250")
    assert rows(path, encoding="windows-1250") == [("1", "Żubrówka", 3)]
    with pytest.raises(InputError, match=r"line 2.*`encoding`"):
        rows(path, encoding="utf-8")
    with pytest.raises(InputError, match="Unknown encoding="):
        rows(path, encoding="klingon")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_cp1252_is_settled_by_a_byte_far_into_the_file(pack, write, read, tiny_pieces):
    """The bytes of É® are also well-formed UTF-8, so only the whole file can tell."""
    filler = "1,milk,3\n" * 400
    text = f"customer,product,day\n{filler}1,NESCAFÉ®,3\n{filler}1,crème brûlée,3\n"
    assert set(read(write(pack(text.encode("cp1252"))))["product"]) == {"milk", "NESCAFÉ®", "crème brûlée"}


def test_a_stray_byte_does_not_garble_utf8(write, read):
    path = write("customer,product,day\n1,crème brûlée,3\n".encode() + b"1,caf\xe9,4\n")
    with pytest.warns(DataWarning, match="mostly UTF-8"):
        assert list(read(path)["product"]) == ["crème brûlée", "café"]


def test_totals_are_known_by_a_column_that_is_not_used(write, read):
    for content in (
        "store,customer,product,day\n1,2,3,4\nTotal,2,3,4\n",
        workbook(Log=[["store", "customer", "product", "day"], [1, 2, 3, 4], ["Total", 2, 3, 4]]),
    ):
        assert read(write(content)).attrs["dropped"] == {"totals_row": 1}


def test_a_product_may_be_called_total(write, rows):
    assert rows(write("product,customer,day\nTotal,7,4\n")) == [("7", "Total", 4)]


def test_a_sheet_that_nearly_fits_is_not_left_out_in_silence(write, rows):
    path = write(workbook(A=[NAMES, *EVENTS], B=[["customer", "product", "when"], EVENTS[0]]))
    with pytest.warns(DataWarning, match=r"sheet 'B' is left out.*'time'"):
        assert rows(path) == EVENTS


def test_a_workbook_names_the_row_of_a_rounded_id(write, read):
    path = write(workbook(Log=[[], ["Title"], NAMES, EVENTS[0], [1234567890123456789, *EVENTS[1][1:]]]))
    with pytest.raises(InputError, match=r"sheet 'Log', row 5: column 'customer' holds '1.23456789012346E\+18'"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        ("\n \n", "empty"),
        (HEADER + "\n", "no rows"),
        (FRAME[:0].to_parquet(), "no rows"),
        (workbook(Log=[NAMES]), "no rows"),
        (zipped({}), "empty"),
        (BODY, "add a header row"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not in a format"),
        ("<html><table>", "not in a format"),
        (json.dumps([{"customer": 1}], indent=1), "not JSON Lines"),
        (json.dumps({"customer": 1}, indent=1), "not JSON Lines"),
        (FRAME.to_parquet()[:-20], "damaged"),
        (gzip.compress(CSV.encode())[:-20], "damaged"),
        (pa.compress(CSV.encode(), "zstd", asbytes=True)[:-20], "damaged"),
        (FORMS["xlsx"][:-200], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "cannot be opened as a workbook"),
        (zipped({"inner.zip": FORMS["zip"]}), "inside an archive"),
        (CSV.encode("utf-16")[:-1], "line 5"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_unreadable_files_are_refused_by_name(content, message, write, read):
    with pytest.raises(InputError, match=message) as refusal:
        read(write(content, "export"))
    assert "export" in str(refusal.value)


@pytest.mark.parametrize("start", ["", CSV, JSONL])
def test_a_line_past_the_limit_is_refused(start, write, read):
    with pytest.raises(InputError, match=f"line {start.count(chr(10)) + 1}: the line is longer"):
        read(write(start + "x" * 4 * limits.LINE_BYTES + "\n"), skip_bad_rows=True)


def test_a_long_line_within_the_limit_is_read(write, rows):
    path = write(f"customer,product,day,note\n1,2,3,{'x' * (limits.LINE_BYTES - 10)}\n4,5,6,\n")
    assert rows(path) == [("1", "2", 3), ("4", "5", 6)]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"log.csv": data})])
def test_an_archive_past_the_limit_is_refused(pack, write, read, monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_FREE_BYTES", 100_000)
    with pytest.raises(InputError, match="expands to over 200 times"):
        read(write(pack(CSV.encode() + b"\n" * 1_000_000)))


def test_a_workbook_past_the_limits_is_refused(write, monkeypatch):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = "customer"
    book.save(buffer)
    with pytest.raises(InputError, match="reaches cell XFD1048576"):
        read_events(write(buffer.getvalue()))
    monkeypatch.setattr(limits, "IN_MEMORY_BYTES", 1000)
    with pytest.raises(InputError, match="expands past the limit"):
        read_events(write(FORMS["xlsx"]))
