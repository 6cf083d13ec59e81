"""The manual is true to the product: its examples run, its commands parse, and its links lead somewhere.

Examples that need S3, a cluster or minutes of work are left to other tests. `make docs` runs the tutorial and
generates the reference, and built_site.py checks both.
"""

import doctest
import inspect
import re
import runpy
import shlex
import sys
import textwrap
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import click
import pytest

import dfa_dask
from dfa_dask.cli import cli, main

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_REFERENCE = ROOT / "docs/reference/python.rst"
COMMANDS = {name: cli.get_command(click.Context(cli), name) for name in cli.list_commands(click.Context(cli))}


def blocks(page, language):
    text = page.read_text("utf-8")
    if page.suffix == ".rst":
        return [textwrap.dedent(code) for code in re.findall(f"code-block:: {language}\n((?:\n|   .*\n)+)", text)]
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def parsed(words):
    """The values of a command line's flags, as the command would get them."""
    return COMMANDS[words[0]].make_context(words[0], words[1:]).params


@pytest.mark.parametrize(
    "page", [*(page for page in PAGES if blocks(page, "python")), PYTHON_REFERENCE], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def test_the_tour_of_the_commands_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks(ROOT / "docs/methods.md", "sh")[0].splitlines():
        with pytest.raises(SystemExit, match=r"^0$"):
            main(shlex.split(line)[1:])
    assert {"next.csv", "changes.csv", "scores.json", "again", "tables"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("module", ["estimator", "cluster", "simulate.logs"])
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(import_module(f"dfa_dask.{module}"))
    assert tried > 0
    assert failed == 0


def test_every_command_line_is_valid_and_every_command_has_one():
    text = "\n".join(block for page in PAGES for block in blocks(page, "(?:sh|console)"))
    lines = [shlex.split(line, comments=True) for line in re.findall(r'(?m)^(?:\$ )?dfa-dask ((?:"[^"]*"|.)*)', text)]
    for words in lines:
        parsed(words)
    assert {words[0] for words in lines} == set(COMMANDS)


def test_the_demo_analyses_the_packaged_files_and_takes_further_flags(monkeypatch):
    seen = []
    monkeypatch.setattr("dfa_dask.cli.main", lambda: seen.append(sys.argv[1:]))
    monkeypatch.setattr(sys, "argv", ["demo", "--out", "elsewhere"])
    runpy.run_module("pipelines.demo", run_name="__main__")
    [words] = seen
    flags = parsed(words)
    assert (words[0], flags["out"]) == ("analyze", "elsewhere")
    assert all(Path(path).is_file() for path in (*flags["logs"], flags["products"], flags["customers"]))


def test_every_flag_has_help_for_the_reference():
    options = [(name, each) for name, command in COMMANDS.items() for each in command.params]
    assert [(name, each.name) for name, each in options if isinstance(each, click.Option) and not each.help] == []


def test_every_public_member_and_setting_is_described_for_the_reference():
    reference, estimator = PYTHON_REFERENCE.read_text("utf-8"), dfa_dask.DynamicFactorAnalysis
    assert [name for name in dfa_dask.__all__ if not re.search(rf"dfa_dask\.{name}\b", reference)] == []
    members = [(name, member) for name, member in inspect.getmembers(dfa_dask.Model) if name[0] != "_"]
    assert [name for name, member in members if not member.__doc__] == []
    assert [field.name for field in fields(estimator) if f" {field.name}: " not in estimator.__doc__] == []


def broken_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor and path.exists() else []
        anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
        if not path.exists() or (anchor and anchor not in anchors):
            yield f"{target}#{anchor}"


def test_links_between_pages_lead_somewhere():
    pages = [*PAGES, ROOT / "docs/tutorial.ipynb"]
    assert [(page.name, link) for page in pages for link in broken_links(page)] == []


def test_a_broken_link_is_seen(tmp_path):
    (page := tmp_path / "page.md").write_text("# A `title`\n[a](#a-title) [b](#other) [c](gone.md) [d](page.md)")
    assert list(broken_links(page)) == ["#other", "gone.md#"]


def test_pages_that_the_source_points_to_exist():
    sources = [path for folder in ("dfa_dask", "benchmarks", "pipelines") for path in (ROOT / folder).rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"docs/[\w-]+\.md", path.read_text("utf-8"))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
