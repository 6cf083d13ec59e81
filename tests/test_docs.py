"""The examples in the docs run. Those that need S3, a cluster or minutes of work are left to other tests.

`make docs` runs the tutorial, and built_site.py checks its outputs.
"""

import doctest
import re
import shlex
from importlib import import_module
from pathlib import Path

import click
import pytest

from dfa_dask.cli import cli, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def test_the_tour_of_the_commands_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks(ROOT / "docs/cli.md", "sh")[0].splitlines():
        with pytest.raises(SystemExit, match=r"^0$"):
            main(shlex.split(line)[1:])
    assert {"next.csv", "changes.csv", "scores.json", "again", "tables"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("module", ["estimator", "cluster", "simulate.logs"])
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(import_module(f"dfa_dask.{module}"))
    assert tried > 0
    assert failed == 0


def test_every_recipe_is_a_valid_command():
    lines = re.findall(r"`dfa-dask (\w+) ([^`]*)`", (ROOT / "docs/recipes.md").read_text())
    assert len(lines) > 10
    for name, words in lines:
        cli.get_command(click.Context(cli), name).make_context(name, shlex.split(words))
