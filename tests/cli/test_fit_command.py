import re
import subprocess
import sys

import pytest

from dfa_dask import load_model
from dfa_dask.cli import main


def run(capsys, *args):
    with pytest.raises(SystemExit) as ended:
        main([str(arg) for arg in args])
    return ended.value.code, *capsys.readouterr()


@pytest.fixture(scope="module")
def logs(retail, tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("logs"), retail[0]
    log.to_csv(folder / "good.csv", index=False)
    log.iloc[:0].to_csv(folder / "header.csv", index=False)
    log.assign(time=log["time"].iloc[0]).to_csv(folder / "instant.csv", index=False)
    (folder / "empty.csv").touch()
    return folder


def test_fit_reuse_overwrite_and_transform(logs, tmp_path, capsys):
    fit = ["fit", logs / "good.csv", "--out", tmp_path / "m", "--rank", "2-3", "--grid", 11]
    code, out, err = run(capsys, *fit)
    assert code == 0
    assert "<- chosen" in out
    assert (tmp_path / "m/report.html").exists()
    stamp = (tmp_path / "m/model.json").stat().st_mtime_ns
    for more, expected in [([], 2), (["--reuse"], 0), (["--reuse", "--seed", 1], 2)]:
        code, _, err = run(capsys, *fit, *more)
        assert (code, "--overwrite" in err) == (expected, expected == 2)
        assert (tmp_path / "m/model.json").stat().st_mtime_ns == stamp
        assert not (tmp_path / "m/_scratch").exists()
    assert run(capsys, *fit, "--overwrite", "--rank", 1)[0] == 0
    assert run(capsys, "transform", tmp_path / "m", logs / "good.csv", "--out", tmp_path / "t")[0] == 0
    assert load_model(tmp_path / "t").loadings.equals(load_model(tmp_path / "m").loadings)


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("empty.csv", [], "empty"),
        ("header.csv", [], "no rows|empty"),
        ("absent.csv", [], "absent.csv"),
        ("good.csv", ["--customer", "shopper"], "shopper"),
        ("instant.csv", [], "same time"),
        ("good.csv", ["--min-events", 10**6], "--min-events"),
        ("good.csv", ["--start", "2031-01-01"], "outside_window"),
        ("good.csv", ["--start", "soon"], "dates such as"),
        ("good.csv", ["--rank", 81], "Rank 81"),
        ("good.csv", ["--rank", "1-999999999"], "128"),
        ("good.csv", ["--rank", "5-1"], "--rank"),
        ("good.csv", ["--grid", 10**6], "1,001"),
        ("good.csv", ["--bandwidth", "wide"], "--bandwidth"),
        ("good.csv", ["--bound", "nan"], "--bound"),
        ("good.csv", ["--method", "magic"], "--method"),
        ("good.csv", ["--memory-limit", "10MB"], "--memory-limit"),
    ],
)
def test_impossible_requests_exit_2_with_one_message_and_write_nothing(logs, tmp_path, capsys, name, flags, cause):
    code, out, err = run(capsys, "fit", logs / name, "--out", tmp_path / "new" / "m", *flags)
    assert (code, out, err.count("Error:")) == (2, "", 1)
    assert "Traceback" not in err
    assert re.search(cause, err.splitlines()[-1])
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dfa_dask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "forecast" in done.stdout
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "dask", "numba", "pyarrow", "matplotlib"}


def test_evaluate_spares_models_and_doubts_days_past_the_log(logs, tmp_path, capsys):
    evaluate = ["evaluate", logs / "good.csv", "--holdout", "56d", "--rank", 1, "--method", "static", "--out"]
    code, _, err = run(capsys, *evaluate, tmp_path / "model.json")
    assert (code, "would replace" in err) == (2, True)
    assert "past the log's last event" in run(capsys, *evaluate, tmp_path / "s.json", "--end", "2026-01-28")[2]


def test_report_reads_side_tables_in_a_named_encoding(retail_model, tmp_path, capsys):
    retail_model.save(tmp_path / "m", report=False)
    rows = "".join(f"{product},хлеб {product},Выпечка\n" for product in retail_model.loadings.index)
    (tmp_path / "p.csv").write_text(f"product_id,product_name,department_name\n{rows}", encoding="cp1251")
    assert run(capsys, "report", tmp_path / "m", "--products", tmp_path / "p.csv", "--encoding", "cp1251")[0] == 0
    assert "Выпечка" in (tmp_path / "m/report.html").read_text()
