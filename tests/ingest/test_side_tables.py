import io

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, InputError
from dfa_dask.ingest import read_pairs, read_side_table

TABLE = pd.DataFrame(
    {
        "kids": ["None/Unknown", "NA", "2"],
        "spend": [1234.5, np.nan, 0.25],
        "size": [1, 2, 3],
        "zip": ["01234", "10001", "94110"],
    },
    index=pd.Index(["007", "17850", "A1"], name="customer"),
)
PLAIN = TABLE.rename_axis("household_key").reset_index()


def xlsx():
    buffer = io.BytesIO()
    PLAIN.to_excel(buffer, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.to_csv(index=False, na_rep="NA"),
        ("Households\n\n" + PLAIN.to_csv(index=False, sep=";", decimal=",") + "Total;;1234,75;6;\n").encode("utf-16"),
        PLAIN.to_csv(index=False).replace("17850", "17850.0").replace("1234.5", '"1,234.50"') + ",,,,\n",
        PLAIN.rename(columns={"household_key": "ID"}).to_csv(index=False),
        PLAIN.to_json(orient="records", lines=True),
        TABLE.to_parquet(),
        xlsx(),
    ],
    ids=["csv", "european", "formatted", "plain id", "json", "parquet", "xlsx"],
)
def test_files(content, write):
    pd.testing.assert_frame_equal(read_side_table(write(content), "customer"), TABLE)


@pytest.mark.parametrize("frame", [PLAIN, TABLE, TABLE.rename_axis(None), TABLE.rename_axis("who")])
def test_frames_with_ids_in_a_column_or_the_index(frame):
    pd.testing.assert_frame_equal(read_side_table(frame, "customer"), TABLE)


def test_an_index_of_ids_beats_a_column_of_names():
    frame = pd.DataFrame({"description": ["milk", "eggs"]}, index=[12, 7])
    assert read_side_table(frame, "product")["description"].to_dict() == {"12": "milk", "7": "eggs"}


def test_unknown_id_column(write):
    path = write("who,age\n1,30\n")
    for source in (path, pd.read_csv(path)):
        with pytest.raises(InputError, match=r"No customer column.*'who', 'age'.*customer_id"):
            read_side_table(source, "customer")


def test_repeated_ids_that_differ_are_named(write):
    assert len(read_side_table(write("sku,brand\n1,a\n1.0,a\n2,b\n"), "product")) == 2
    with pytest.raises(InputError, match="customer '1' has several rows that differ"):
        read_side_table(write("customer,town\n1,a\n1,b\n"), "customer")
    with pytest.warns(DataWarning, match="product '1' has several rows that differ. The first is used"):
        assert read_side_table(write("sku,brand\n1,a\n1,b\n"), "product")["brand"].tolist() == ["a"]


def test_variants_take_the_title_and_type_of_their_handle(write):
    rows = ["tea,Green tea,Drinks,TEA,4.5", "tea,,,JAR,", "tea,,,,", "ware,Stoneware,,MUG,12", "ware,,,POT,30"]
    table = read_side_table(write("\n".join(["Handle,Title,Type,Variant SKU,Variant Price", *rows])), "product")
    assert table["Title"].to_dict() == {"TEA": "Green tea", "JAR": "Green tea", "MUG": "Stoneware", "POT": "Stoneware"}
    assert table["Type"].dropna().to_dict() == {"TEA": "Drinks", "JAR": "Drinks"}
    assert np.isnan(table["Variant Price"]["JAR"])


def test_rounded_ids_are_refused(write):
    with pytest.raises(InputError, match=r"line 3.*9.94E\+14"):
        read_side_table(write("sku,brand\n1,a\n9.94E+14,b\n"), "product")


def test_a_number_with_two_readings_warns(write):
    with pytest.warns(DataWarning, match=r"1,250 is read as 1.25"):
        assert read_side_table(write("sku;kg\n1;1,250\n"), "product")["kg"].tolist() == [1.25]


def test_pairs(write):
    pairs = read_pairs(write("SKU;Customer ID\n007;1.0\n007;1\nNA;2\n;3\n"))
    assert pairs.to_dict("list") == {"customer": ["1", "2"], "product": ["007", "NA"]}
    assert read_pairs(write("customer,product\n")).empty
