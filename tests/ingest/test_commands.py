"""`inspect`, and what a real process prints about bad input."""

import json
import subprocess
import sys

import dask.dataframe as dd
import pandas as pd
import pytest

from dfa_dask import InputError, read_events
from dfa_dask.cli import main
from dfa_dask.ingest import limits

GOOD = "customer,sku,date,quantity\n" + "".join(f"{n % 3 + 5},{n % 4},2024-01-{n % 28 + 1:02},1\n" for n in range(60))
# Most of these are met by a worker, and not by the process that reports them.
BAD = {
    "not a number": GOOD + "1,2,2024-01-01,many\n",
    "does not fit": GOOD + "1,2,soon,1\n",
    "has rounded": GOOD + "9.94E+14,2,2024-01-01,1\n",
    "5 fields": GOOD + "1,2,3,4,5\n",
    "a quote opens": GOOD + '1,"2\n',
    "name their zone": GOOD + "1,2,2024-01-01 10:00Z,1\n",
    "not utf-16": GOOD.encode("utf-16")[:-1],
    "not a JSON object": '{"user": 1, "sku": 2, "day": 3}\n7\n',
    "Flatten the file": '[{"user": 1, "items": [{"sku": 2}], "day": 3}]',
    "cut short": '[{"user": 1, "sku": 2, "day": 3}, {',
    "cannot be told apart": "user,sku,date\n1,2,1/2/2024\n",
    "Nothing is left": "user,sku,day\n1,2,3\n1,2,4\n",
    "No product column": "user,thing,day\n1,2,3\n",
    "it is HTML": "<html>",
}
SEVERAL_FITS = """
import json, sys
from dfa_dask.cli import main

for args in json.loads(sys.argv[1]):
    try:
        main(args)
    except SystemExit as stop:
        print(f"<exit {stop.code}>", file=sys.stderr, flush=True)
"""


@pytest.mark.parametrize(("flags", "count"), [([], len(BAD)), (["--workers", "1"], 1)], ids=["threads", "processes"])
def test_bad_input_gets_one_message_and_no_traceback(flags, count, write, tmp_path):
    causes = list(BAD)[:count]
    logs = [str(write(BAD[cause], f"{at}.csv")) for at, cause in enumerate(causes)]
    fits = [["fit", log, "--out", str(tmp_path / "model"), "--rank", "1", *flags] for log in logs]
    command = [sys.executable, "-c", SEVERAL_FITS, json.dumps(fits)]
    *outputs, rest = subprocess.run(command, capture_output=True, text=True).stderr.split("<exit 2>\n")
    assert rest == ""
    progress = ("Columns guessed", "Dask dashboard", "Waiting for", "Reading the log", "Times such", "Partitioning")
    for cause, output in zip(causes, outputs, strict=True):
        message, *more = (line for line in output.splitlines() if not line.startswith(progress))
        assert not more, output
        assert message.startswith("Error: ")
        assert cause in message


def test_standard_input_is_read_and_named():
    fits = json.dumps([["inspect", "-"], ["inspect", "/dev/stdin"]])
    done = subprocess.run([sys.executable, "-c", SEVERAL_FITS, fits], input=GOOD, capture_output=True, text=True)
    assert "60 events of 3 customers" in done.stdout
    assert (
        done.stderr == "<exit 0>\nError: Nothing to read in standard input: it is empty. Check the export.\n<exit 2>\n"
    )


def test_inspect_shows_columns_events_drops_and_warnings(sales, write, capsys):
    log = sales.assign(user_id=sales["order_id"] % 5, status=(sales.index % 3).map({0: "paid", 1: "void", 2: "Q"}))
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["inspect", str(write(log.to_csv())), "--product", "sku", "--where", "sku!=P0", "--where", "sku!=P1"])
    shown, said = capsys.readouterr()
    for part in ("'user_id' has 5 values", "given", "2024-01-04 09:04:00", "dropped: not a purchase", "'Q' ("):
        assert part in shown
    assert f"{sales['sku'].isin(['P0', 'P1']).sum()} dropped: filtered out" in shown
    assert said == ""


def test_inspect_samples_all_over_a_large_log(write, monkeypatch):
    monkeypatch.setattr(limits, "INSPECTED_ROWS", 2000)
    monkeypatch.setattr(limits, "INSPECTED_PLACES", 4)
    log = pd.DataFrame({"user": range(1, 200_001), "sku": 1, "date": "1/2/2024"})
    for source in (log, write(log.to_csv()), dd.from_pandas(log, 2)):
        inspection = read_events(source).inspect()
        assert not inspection.complete
        assert inspection.rows_read == len(inspection.events) < 20_000
        assert inspection.events["customer"].iloc[0] == "1"
        assert isinstance(source, dd.DataFrame) or int(inspection.events["customer"].iloc[-1]) > 150_000
        assert "cannot tell day from month" in inspection.warnings[0]
    with pytest.raises(InputError, match="cannot be told apart"):
        read_events(log[:100]).inspect()
