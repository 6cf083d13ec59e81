"""Rows are counted when they are left out, and malformed ones are found by file and line."""

import gzip

import pandas as pd
import pytest

from dfa_dask import InputError
from dfa_dask.ingest import limits

HEADER = "customer,product,date,quantity\n"
GOOD = "1,2,2020-01-01,1\n"


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_each_row_is_counted_once_by_reason(write, read):
    lines = {
        "blank_customer": [f"{guest},2,2020-01-01,-1" for guest in ("", " ", "NA", "NULL", "nan", "\\N")],
        "blank_product": ["1,,,1", "1,NULL,2020-01-01,1"],
        "blank_time": ["1,2,,1", "1,2,NaT,1", "1,2,0000-00-00,1"],
        "nonpositive_quantity": [f"1,2,2020-01-01,{n}" for n in ("0", "-1", '"-0,5"', "2-", "(2)", "−3", "-1 pcs")],
        "blank_row": [",,,"],
        "repeated_header": [HEADER.strip()],
        "totals_row": ["Subtotal,,,7", ",,Total,7"],
    }
    kept = [f"1,2,2020-01-01,{n}" for n in ("", "0.25", '"1,200"', "1e3", "+2", "3 Nos", "1.5kg")]
    frame = read(write(HEADER + "\n".join([line for some in lines.values() for line in some] + kept)))
    assert len(frame) == len(kept)
    assert frame.attrs["dropped"] == {reason: len(some) for reason, some in lines.items()}


def test_nulls_of_typed_columns(write, read):
    columns = {"user": [None, 1, 1, 1, 1], "sku": [2, None, 2, 2, 2], "day": [3, 3, None, 3, 3]}
    frame = pd.DataFrame(columns | {"qty": [1, 1, 1, 0, None]})
    meant = dict.fromkeys(["blank_customer", "blank_product", "blank_time", "nonpositive_quantity"], 1)
    as_json = write(frame.to_json(orient="records", lines=True), "json")
    for source in (frame, frame.astype("Int64"), frame.astype(object), write(frame.to_parquet()), as_json):
        assert read(source).attrs["dropped"] == meant


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_a_basket_is_the_same_in_any_file_and_type(write, read, tmp_path):
    write("user,sku,day,basket\n1,1,1,70\n1,1,1,\n1,1,1,71.0\n", "a.csv")
    write(pd.DataFrame({"user": 1, "sku": 2, "day": 1, "basket": [71, 70]}).to_parquet(), "b.parquet")
    assert list(read(tmp_path)["basket"]) == [1, 0, 2, 2, 1]


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
@pytest.mark.parametrize(
    ("bad", "shown"),
    [
        ("1,2,yesterday,1", "'yesterday'"),
        ("1,2,2020-01-01,many", "'many'"),
        ("1,2,2020-01-01", "3 fields"),
        ("1,salt, coarse,2020-01-01,1", "5 fields"),
        ('1,"unclosed,2020-01-01,1', "a quote opens"),
    ],
)
def test_a_malformed_row_far_into_a_file(bad, shown, pack, write, read, tiny_pieces):
    before = "Title\n\n" + HEADER + '1,"two\nlines",2020-01-01,1\n\n' + GOOD * 200
    path = write(pack(before + bad + "\n" + GOOD * 100))
    with pytest.raises(InputError, match=f"log.csv, line 207: .*{shown}.*skip_bad_rows=True"):
        read(path)
    frame = read(path, skip_bad_rows=True)
    assert (len(frame), frame.attrs["dropped"]) == (301, {"malformed": 1})


def test_two_stray_quotes_do_not_swallow_the_rows_between_them(write, read):
    stray = '1,"mug,2020-01-01,1\n'
    path = write(HEADER + stray + GOOD * 5 + stray + GOOD)
    with pytest.raises(InputError, match="line 2: a quote opens"):
        read(path)
    frame = read(path, skip_bad_rows=True)
    assert (len(frame), frame.attrs["dropped"]) == (6, {"malformed": 2})


def test_an_unclosed_quote_does_not_pull_the_file_into_memory(write, read, tiny_pieces, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 1000)
    assert len(read(write(HEADER + '1,"mug\n' + GOOD * 300), skip_bad_rows=True)) == 300


def test_a_file_cut_in_its_last_row_is_noticed(write, read):
    with pytest.raises(InputError, match="line 3"):
        read(write(HEADER + GOOD + "1785"))


@pytest.mark.parametrize("bad", ['{"user": 1, "sku"', '{"user": [1], "sku": 2, "day": 3}', "7", "null"])
def test_malformed_json(bad, write, read):
    good = '{"user": 1, "sku": 2, "day": 3}\n'
    path = write(good + "\n" + bad + "\n" + good)
    with pytest.raises(InputError, match="line 3"):
        read(path)
    assert read(path, skip_bad_rows=True).attrs["dropped"] == {"malformed": 1}


def test_parquet_and_frames_name_the_row(write, read, tiny_pieces):
    frame = pd.DataFrame({"user": 1, "sku": 2, "date": ["2020-01-01"] * 99 + ["soon"]}, index=range(500, 600))
    with pytest.raises(InputError, match="row 100: column 'date' holds 'soon'"):
        read(write(frame.to_parquet(row_group_size=15)))
    with pytest.raises(InputError, match="at index 599"):
        read(frame)


def test_nested_values_are_no_ids(write, read):
    frame = pd.DataFrame({"user": [1], "sku": [[1, 2]], "day": [1]})
    for source in (frame, write(frame.to_parquet())):
        with pytest.raises(InputError, match=r"'sku'.*one value"):
            read(source)
