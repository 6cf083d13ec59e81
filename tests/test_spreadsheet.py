import csv
import io
import weakref

import pandas as pd
import pytest

from dfa_dask import InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.spreadsheet import check_ending, write_table

EMPTY = pd.DataFrame({"id": pd.Series(dtype=object), "n": pd.Series(dtype=float)})


def pieces():
    yield pd.DataFrame({"id": [None, None], "n": [1.5, -2.0]})
    yield pd.DataFrame({"id": [], "n": []})
    yield pd.DataFrame({"id": pd.Categorical(["牛乳", 'a,"b"\nc']), "n": [3, 4]}, index=[7, 8])


def check(read):
    assert read.columns.tolist() == ["id", "n"]
    assert read["id"].fillna("").tolist() == ["", "", "牛乳", 'a,"b"\nc']
    assert read["n"].tolist() == [1.5, -2, 3, 4]


@pytest.mark.parametrize(("name", "read"), [("t.CSV", pd.read_csv), ("t.parquet", pd.read_parquet)])
def test_frames_become_one_file(tmp_path, name, read):
    assert write_table(pieces(), tmp_path / "new" / name) == 4
    check(read(tmp_path / "new" / name))
    assert write_table([], tmp_path / name, EMPTY) == 0
    assert read(tmp_path / name).columns.tolist() == ["id", "n"]


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    risky = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", "  =1", "＝1+1"]
    harmless = ["-12", "a=b", "$5 off$", "молоко"]
    write_table([pd.DataFrame({"=name": risky + harmless, "n": -1.5})], tmp_path / "t.csv")
    data = (tmp_path / "t.csv").read_bytes()
    assert data.startswith(b"\xef\xbb\xbf")
    header, *rows = csv.reader(io.StringIO(data.decode("utf-8-sig")))
    assert header == ["'=name", "n"]
    assert rows == [[text, "-1.5"] for text in [f"'{text}" for text in risky] + harmless]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_failure_leaves_the_earlier_file(tmp_path, name):
    def failing():
        yield from pieces()
        raise RuntimeError("lost")

    (tmp_path / name).write_text("earlier")
    with pytest.raises(RuntimeError, match="lost"):
        write_table(failing(), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_frames_are_let_go_once_written(tmp_path):
    seen = []

    def many():
        for _ in range(10):
            frame = pd.DataFrame({"n": [1.0]})
            seen.append(weakref.ref(frame))
            assert sum(ref() is not None for ref in seen) <= 2
            yield frame

    assert write_table(many(), tmp_path / "t.parquet") == 10


def test_unusable_names_are_refused(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"\.parquet or \.csv"):
        check_ending("out.xlsx")
    with pytest.raises(InputError, match="is a folder"):
        check_ending(tmp_path / "folder.csv")
    with pytest.raises(InputError, match="Cannot write"):
        write_table(pieces(), tmp_path / "file" / "t.csv")


def test_s3(s3):
    write_table(pieces(), "s3://logs/sheets/t.parquet")
    check(pd.read_parquet(io.BytesIO(files.read_bytes("s3://logs/sheets/t.parquet"))))
    with pytest.raises(InputError, match="bucket"):
        write_table(pieces(), "s3://absent/t.csv")
