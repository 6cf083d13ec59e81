"""The simulation study: its plan, its published figures, and a short run of it."""

import re
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from dfa_dask import DynamicFactorAnalysis, __version__
from dfa_dask.simulate import PaperDesign, simulate
from pipelines.simulation import runs, study
from pipelines.simulation.__main__ import command
from pipelines.simulation.study import SETTINGS, TABLES, Fit
from pipelines.simulation.tables import HEADING, LEGEND, markdown, summarise


def test_every_cell_has_a_published_figure():
    published = study.published()
    for name, table in TABLES.items():
        rows = ["over", "under"] if table.measure == "rank" else ["kernel", "static"]
        assert list(published.loc[name].index) == [(row, size) for row in rows for size in table.sizes]
    assert published.notna().all(axis=None)
    assert published.loc["dependent-low-rank", "over", 100].sum() == 229


def test_the_full_plan_has_fifty_distinct_logs_a_cell_and_no_fit_twice():
    work = study.plan(list(TABLES.values()), (100, 200, 400, 800, 1600), SETTINGS, ("kernel", "static"), 50, False)
    assert len({design.seed for design in work}) == len(work) == (4 * 4 + 4) * 6 * 50
    assert all(len(set(fits)) == len(fits) for fits in work.values())
    assert set(work[TABLES["dependent"].design(800, "S2 C3", 49)]) == {
        Fit(),
        Fit("static"),
        Fit(grid=121),
        Fit(select=True),
    }


def test_the_tour_stays_small_and_filters_replace_it():
    def sizes(*options):
        return {design.products for design in study.plan([TABLES["dependent"]], *options)}

    assert sizes((), SETTINGS, ("kernel",), None, True) == {100, 200, 400}
    assert sizes((800,), SETTINGS, ("pooled",), 1, False) == {800}
    assert sizes((), SETTINGS, ("kernel",), 0, False) == set()


def test_a_run_matches_the_paper_and_a_second_only_adds(tmp_path):
    def invoke(replications):
        flags = f"--out {tmp_path} --tables independent --sizes 100 --settings S1-C1,S2-C3 --replications"
        result = CliRunner().invoke(command, [*flags.split(), replications], catch_exceptions=False)
        assert result.exit_code == 0
        return result.stdout, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}

    _, first = invoke("1")
    text, second = invoke("3")
    assert (len(first), len(second)) == (4, 12)
    assert first.items() <= second.items()
    assert invoke("0") == (text, second)
    assert "/ 0.0714 = " in text
    assert "not run" in text
    summary = pd.read_csv(tmp_path / "tables.csv")
    assert list(summary["replications"]) == [3] * 4
    assert summary["ratio"].between(0.8, 1.2).all()
    assert (tmp_path / "error.png").read_bytes().startswith(b"\x89PNG")


def test_each_penalty_makes_its_own_choice():
    (record,) = runs.replicate(TABLES["dependent-low-rank"].design(100, "S1 C1", 0), [Fit(select=True)])
    assert record["calibrated"] == 3
    assert min(record["gains"]) > 0.128  # the paper's penalty for a factor, at J = 100
    assert record["paper"] == 5


def test_tables_count_misses_and_name_unconverged_fits(tmp_path):
    results, table = runs.Results(str(tmp_path)), TABLES["dependent-rank"]
    for replication, (paper, calibrated) in enumerate([(5, 3), (4, 2), (3, 3)]):
        record = {"paper": paper, "calibrated": calibrated, "converged": replication > 0}
        results.put(table.design(100, "S2 C2", replication), Fit(select=True), record)
    text = markdown(summarise(results, [table]))
    for line in ("published | 100 | 50", "paper's penalty | 100 | 3", "`calibrated` | 100 | 3"):
        assert line in text
    assert [line.split(" | ")[7] for line in text.splitlines()[4:7]] == ["0 : 29", "0 : 2", "1 : 0"]
    assert "counted above: 1." in text


@pytest.mark.parametrize("flags", ["--tables nonsense", "--sizes 150", "--replications 51"])
def test_bad_flags_are_usage_errors(flags):
    assert CliRunner().invoke(command, flags.split()).exit_code == 2


def test_results_of_other_source_are_not_reused(tmp_path, monkeypatch):
    design = TABLES["dependent"].design(100, "S1 C1", 0)
    runs.Results(str(tmp_path)).put(design, Fit(), {})
    assert runs.Results(str(tmp_path)).has(design, Fit())
    monkeypatch.setattr(runs, "identity", lambda: f"{__version__}+edited")
    assert not runs.Results(str(tmp_path)).has(design, Fit())


@pytest.mark.parametrize("rule", ["dependent", "independent"])
@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_the_studys_bandwidth_is_the_estimators_rule(rule):
    design = PaperDesign(customers=24, products=12, dependent=rule == "dependent")
    model = DynamicFactorAnalysis(rank=1, bandwidth=rule, tolerance=0.1).fit(simulate(design)[0], client="serial")
    assert model.info["bandwidth"] == study.bandwidth(design)


def test_the_page_of_tables_is_in_the_form_that_the_pipeline_writes():
    page = (Path(__file__).parents[2] / "docs/simulation-tables.md").read_text("utf-8")
    assert page.startswith(f"{HEADING}\n{LEGEND}\n## ")
    assert re.findall("^## (.*)", page, re.MULTILINE) == [f"{each.title} (`{name}`)" for name, each in TABLES.items()]
