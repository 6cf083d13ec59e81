"""One message, read with keywords in Python and with flags on the command line."""

import ast
import inspect
import pickle
import re
from pathlib import Path

import click
import pytest

import dfa_dask
from dfa_dask import ClusterError, DynamicFactorAnalysis, InputError, Model, errors, read_events
from dfa_dask.cluster import connect
from dfa_dask.errors import with_flags
from dfa_dask.forecast import Forecast
from dfa_dask.scripting import run


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("Lower --min-events, or --top-products.", "Lower `min_events`, or `top_products`."),
        ("--burn-in cannot be 'x'.", "`burn_in` cannot be 'x'."),
        ("Use --rank 3 or lower, or --rank 1-5.", "Use rank=3 or lower, or rank='1-5'."),
        ("Drop --link, or use --method kernel or static.", "Drop `link`, or use method='kernel' or 'static'."),
        ("Lower --grid or --rank.", "Lower `grid` or `rank`."),
        ("Use --end '2025-01-01 10:00'.", "Use end='2025-01-01 10:00'."),
        ("--holdout 1.5w leaves nothing.", "holdout='1.5w' leaves nothing."),
        ("Pass --reuse --overwrite to go on.", "Pass reuse=True overwrite=True to go on."),
        ("Choose another --out, or a folder for --out.", "Choose another output path, or a folder for the output."),
        ("The log's odd. Pass --basket none.", "The log's odd. Pass basket=False. (read_events takes `basket`.)"),
        ("Pass --timezone Etc/GMT+2.", "Pass timezone='Etc/GMT+2'. (read_events takes `timezone`.)"),
        ("Raise --memory-limit.", "Raise `memory_limit`. (dfa_dask.cluster.connect takes `memory_limit`.)"),
    ],
)
def test_flags_are_read_as_keywords(written, read):
    assert (str(InputError(written)), with_flags(InputError(written))) == (read, written)


@pytest.mark.parametrize(
    "text",
    [
        repr("a --rank 3 b"),
        repr("it's --top 5"),
        repr("both ' and \" --seed 1"),
        "/data/sales --top 5/log --end.csv",
        "s3://bucket/a --rank 3",
        "log--rank.csv",
        "`dfa-dask report m --customers c`",
        "--tables",
    ],
)
def test_the_users_own_text_is_untouched(text):
    assert str(InputError(f"Cannot use {text}. Lower --rank.")) == f"Cannot use {text}. Lower `rank`."


def test_a_cure_works_as_it_is_written(tmp_path):
    log = tmp_path / "sales --top 5.csv"
    log.write_text("customer,product,time\n1,2,2025-01-01\n1,2,see --end 3\n1,3,2025-01-20\n")
    with pytest.raises(InputError, match=r"sales --top 5\.csv.*'see --end 3'.*skip_bad_rows=True.*read_events takes"):
        DynamicFactorAnalysis().fit(log, client="serial")
    assert len(read_events(log, skip_bad_rows=True).to_pandas()) == 2


def test_every_keyword_exists():
    def keywords(*functions):
        return {name.replace("_", "-") for function in functions for name in inspect.signature(function).parameters}

    assert set(errors._READING) <= keywords(read_events)
    assert set(errors._CLUSTER) <= keywords(connect)
    fitting = DynamicFactorAnalysis, DynamicFactorAnalysis.fit, DynamicFactorAnalysis.evaluate
    assert set(errors._KEYWORDS) <= keywords(
        read_events,
        connect,
        *fitting,
        Model.forecast,
        Model.outlook,
        Model.predict,
        Model.report,
        Model.update,
        Forecast.save,
        Forecast.audience,
        Model.features,
        Model.holdout,
        Model.effect,
        dfa_dask.analyze,
    )


def test_no_error_of_the_library_shows_python_users_a_flag():
    package = Path(dfa_dask.__file__).parent
    texts = [
        node.value
        for path in package.rglob("*.py")
        if "cli" not in path.relative_to(package).parts
        for statement in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(statement, ast.Raise)
        for node in ast.walk(statement)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert sum("--" in text for text in texts) > 30
    assert [text for text in texts if re.search("--[a-z]", str(InputError(text)))] == []


@pytest.mark.parametrize("kind", [InputError, ClusterError])
def test_both_wordings_come_back_from_a_worker(client, kind):
    def fail():
        raise kind("Raise --blocks.")

    for error in (client.submit(fail, pure=False).exception(), pickle.loads(pickle.dumps(kind("Raise --blocks.")))):
        assert (type(error), str(error), with_flags(error)) == (kind, "Raise `blocks`.", "Raise --blocks.")


def test_the_command_line_shows_the_flags_of_a_quoted_error(capsys):
    @click.command()
    def command():
        try:
            raise InputError("Pass --quantity none.")
        except ValueError as error:
            raise InputError(f"Cannot read it ({error}) Check --product.") from None

    with pytest.raises(SystemExit, match=r"^2$"):
        run(command, [])
    assert capsys.readouterr().err == "Error: Cannot read it (Pass --quantity none.) Check --product.\n"
