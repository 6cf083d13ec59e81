"""Every container and dialect gives the events of the clean file."""

import bz2
import datetime
import gc
import gzip
import io
import json
import lzma
import os
import threading
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather, orc

from dfa_dask import DataWarning, InputError
from dfa_dask.ingest import limits, read_events
from dfa_dask.ingest.formats import list_blobs, read_head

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
ARRAY = FRAME.astype(str).to_json(orient="records")


def saved(save, **options):
    buffer = io.BytesIO()
    save(pa.Table.from_pandas(FRAME), buffer, **options)
    return buffer.getvalue()


def write_stream(table, file):
    table = table.cast(table.schema.set(1, pa.field("product", pa.string_view())))
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, 3)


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
    "json array": ARRAY,
    "json array, indented and packed": gzip.compress(json.dumps(json.loads(ARRAY), indent=1).encode("utf-16")),
    "json arrays in a row": ARRAY.replace("},{", "}]\n[{", 1),
    "feather": saved(feather.write_feather, chunksize=3),
    "arrow stream of views": saved(write_stream),
    "orc": saved(orc.write_table),
    "a header that starts like orc": FRAME.rename_axis("ORCID").to_csv(),
    "spaces": FRAME.to_csv(sep=" ", index=False),
    "aligned by spaces": FRAME.to_csv(sep="|", index=False, quoting=1).replace("|", "   ").replace("\n", " \n "),
    "backslash escapes": FRAME.assign(note='12", steel').to_csv(quoting=1, doublequote=False, escapechar="\\"),
    "a value that ends in a backslash": FRAME.assign(folder="C:\\").to_csv(quoting=1),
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
    filler = "1,milk,3\n" * 400
    text = f"customer,product,day\n{filler}1,£5 voucher,3\n{filler}1,crème brûlée,3\n"
    assert set(read(write(pack(text.encode("cp1252"))))["product"]) == {"milk", "£5 voucher", "crème brûlée"}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_the_first_accent_may_lie_at_the_edge_of_what_is_searched_at_once(encoding, write, read, tiny_pieces):
    for letters in range(1, 11):
        text = "customer,product,day\n" + "1,milk,3\n" * 130 + f"1,{'c' * letters}é,3\n1,milk,4\n"
        assert set(read(write(text.encode(encoding)))["product"]) == {"milk", "c" * letters + "é"}


def test_text_without_accents_is_taken_for_utf8():
    exports = sorted((Path(__file__).parent / "books").glob("*.csv"))
    plain = [path for path in exports if path.read_bytes().isascii()]
    assert len(plain) > 10
    assert {read_head(list_blobs([path])[0], None, 0).encoding for path in plain} == {"utf-8"}


def test_an_accent_beyond_the_search_stops_the_read_and_names_the_cure(write, read, tiny_pieces, monkeypatch):
    monkeypatch.setattr("dfa_dask.ingest.limits.ENCODING_BYTES", 1200)
    path = write(b"customer,product,day\n" + b"1,milk,3\n" * 400 + b"1,caf\xe9,4\n")
    with pytest.raises(InputError, match=r"line 402.*cp1252"):
        read(path)
    assert set(read(path, encoding="cp1252")["product"]) == {"milk", "café"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("product", ["Å", "É", "™", "½ kg", "año", "“x”"])
def test_one_odd_character_is_enough_to_tell_the_encoding(encoding, product, write, rows):
    assert rows(write(f"day,customer,product\n3,1,{product}", encoding=encoding)) == [("1", product, 3)]


def test_a_stray_byte_in_utf8_is_never_passed_in_silence(write, read, tiny_pieces):
    start = "customer,product,day\n1,crème brûlée,3\n".encode()
    assert "read as Windows-1252" in read_events(write(start + b"1,caf\xe9,4\n")).inspect().notices[0]
    with pytest.raises(InputError, match=r"line 403: the bytes b'\\xe9' are not utf-8"):
        read(write(start + b"1,milk,3\n" * 400 + b"1,caf\xe9,4\n"))


def test_totals_are_known_by_a_column_that_is_not_used(write, read):
    for content in (
        "store,customer,product,day\n1,2,3,4\nTotal,2,3,4\n",
        workbook(Log=[["store", "customer", "product", "day"], [1, 2, 3, 4], ["Total", 2, 3, 4]]),
    ):
        assert read(write(content)).attrs["dropped"] == {"totals_row": 1}


def test_an_opendocument_sheet_is_read(write, rows):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    lines = (["customer", "product", "day"], ["ann", "tea", "3"])
    table = "".join(f"<table:table-row>{''.join(map(cell, line))}</table:table-row>" for line in lines)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>")
        archive.writestr(
            "content.xml", f'<office:body><table:table table:name="Log">{table}</table:table></office:body>'
        )
    assert rows(write(content.getvalue())) == [("ann", "tea", 3)]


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
        ("<html><table>", "not in a format.*HTML.*save it as xlsx"),
        ("<table border=1><tr><td>customer", "HTML"),
        ('<?xml version="1.0"?><Workbook>', "it is XML"),
        (ARRAY[:-30], "array is cut short"),
        (ARRAY[:-1], "array is cut short"),
        ("[]", "empty"),
        (json.dumps({"orders": [{"customer": 1}]}), "inside 'orders'.*flatten"),
        (saved(feather.write_feather)[:-20], "damaged"),
        (saved(orc.write_table)[:-20], "damaged"),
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


def test_a_far_cell_that_is_only_styled_costs_nothing(write, rows):
    book, buffer = openpyxl.load_workbook(io.BytesIO(workbook(Log=[NAMES, *EVENTS]))), io.BytesIO()
    book["Log"]["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(buffer)
    assert rows(write(buffer.getvalue())) == EVENTS


def test_large_arrays_and_columnar_files_are_read_in_parts(write, read, tiny_pieces, tmp_path):
    log = pd.DataFrame({"customer": range(500), "product": "é]},{", "day": 1})
    log.to_feather(tmp_path / "feather", chunksize=50)
    log.to_orc(tmp_path / "orc", engine_kwargs={"stripe_size": 100, "batch_size": 50})
    for path in (tmp_path / "feather", tmp_path / "orc", write(log.to_json(orient="records", force_ascii=False))):
        assert list(read(path)["customer"]) == [str(n) for n in range(500)]


@pytest.mark.parametrize(
    "content",
    [BODY, BODY.replace(",", ";").replace("\n", ";\r\n"), BODY.encode("utf-16"), CSV, workbook(Log=EVENTS)],
    ids=range(5),
)
def test_names_stand_in_for_a_header(content, write, rows):
    path = write(content)
    assert rows(path, names=NAMES) == rows(path, names="user, sku, date") == EVENTS
    with pytest.raises(InputError, match=r"has \d columns, but `names` gives 5"):
        rows(path, names="user,sku,date,,qty")


def test_names_in_a_file_that_is_split(write, read, tiny_pieces):
    path = write("".join(f"x,{n},7,1\n" for n in range(900)) + "x,1,7,soon\n")
    with pytest.raises(InputError, match="line 901"):
        read(path, names=",who,sku,day", customer="who")
    assert len(read(path, names=",user,sku,day", skip_bad_rows=True)) == 900


@pytest.mark.parametrize("form", ["csv", "gzip", "parquet"])
def test_a_pipe_is_read_and_its_copy_removed(form, tmp_path, rows):
    os.mkfifo(pipe := tmp_path / "pipe")
    content = FORMS[form] if form != "csv" else CSV.encode()
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    events = read_events(pipe)
    (copy,) = events.paths
    assert len(events.to_pandas()) == len(events.to_pandas()) == len(EVENTS)
    del events
    gc.collect()
    assert not os.path.exists(copy)


@pytest.mark.parametrize(
    ("header", "encoding", "named"),
    [
        ("Клиент;Товар;Дата", "cp1251", False),
        ("顧客ID;商品コード;日付", "cp932", False),
        ("Πελάτης;Προϊόν;Ημερομηνία", "cp1253", True),
        ("Zákazník;Zboží;Čas", "cp1250", True),
    ],
)
def test_a_header_in_another_code_page_asks_for_it(header, encoding, named, write, rows):
    path = write(header + "\n1;2;3\n", encoding=encoding)
    options = dict(zip(NAMES, header.split(";"), strict=True)) if named else {}
    with pytest.raises(InputError, match=r"not UTF-8.*`encoding`"):
        rows(path, **options)
    assert rows(path, encoding=encoding, **options) == [("1", "2", 3)]


def test_an_escape_that_cannot_be_read_is_named(write, read):
    with pytest.raises(InputError, match=r"line 6.*backslash escape"):
        read(write(CSV + "1,salt\\, coarse,2021-01-01\n"))


def test_a_workbook_past_the_limits_is_refused(write, monkeypatch):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = "customer"
    book.save(buffer)
    with pytest.raises(InputError, match="reaches cell XFD1048576"):
        read_events(write(buffer.getvalue()))
    monkeypatch.setattr(limits, "IN_MEMORY_BYTES", 1000)
    with pytest.raises(InputError, match="expands past the limit"):
        read_events(write(FORMS["xlsx"]))
