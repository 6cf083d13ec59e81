"""Things in an export that look like something else."""

import gzip

import pandas as pd
import pytest

from dfa_dask import read_events
from dfa_dask.ingest import read_side_table


@pytest.mark.parametrize("form", ["frame", "typed frame", "csv", "parquet"])
@pytest.mark.parametrize("dummy", [False, True])
def test_a_time_of_day_on_a_dummy_date_does_not_beat_the_date(tmp_path, form, dummy):
    dates = ["2020-01-13", "2020-06-14"]
    times = [f"{'1899-12-30' if dummy else date} 08:26:00" for date in dates]
    source = pd.DataFrame({"customer": [1, 2], "product": [1, 2], "Date": dates, "Time": times})
    if form in ("typed frame", "parquet"):
        source["Time"] = pd.to_datetime(source["Time"])
    if form in ("csv", "parquet"):
        getattr(source, f"to_{form}")(source := tmp_path / f"log.{form}", index=False)
    assert read_events(source).columns["time"] == ("Date" if dummy else "Time")


def test_a_header_with_a_blank_index_cell_beats_a_row_that_says_customer(tmp_path):
    pd.DataFrame({"customer_id": [1, 2, 3], "segment": ["Consumer", "Member", "Member"]}).to_csv(tmp_path / "c.csv")
    assert read_side_table(tmp_path / "c.csv", "customer")["segment"].tolist() == ["Consumer", "Member", "Member"]


def test_an_archive_beside_its_content_counts_once(tmp_path):
    text = b"customer,product,time\n1,2,3\n"
    (tmp_path / "export.csv").write_bytes(text)
    (tmp_path / "export.csv.gz").write_bytes(gzip.compress(text))
    assert len(read_events(tmp_path).to_pandas()) == 1
