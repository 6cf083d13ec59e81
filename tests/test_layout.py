"""Imports point one way, and the reference pages keep up with the code."""

import ast
import inspect
import re
from dataclasses import fields
from pathlib import Path

import click
import pytest

import dfa_dask
from dfa_dask.cli import cli

ROOT = Path(__file__).parent.parent
ORDER = [
    *("version", "errors", "secrets", "progress", "settings", "files", "window", "spreadsheet", "runner", "cluster"),
    *("ingest", "numerics", "fitted", "store", "engine", "analysis", "report", "forecast", "model", "estimator"),
    *("simulate", "cli", "__main__"),
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", ORDER)
def test_imports_point_one_way(layer):
    home = ROOT / "dfa_dask" / layer
    used = [
        name
        for path in (home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")])
        for name in imports_of(path)
    ]
    ours = {name[1] for name in used if name[0] == "dfa_dask"} & set(ORDER)
    assert ours <= set(ORDER[: ORDER.index(layer) + 1])
    if layer == "numerics":
        assert ours <= {"numerics", "errors"}
        assert not {name[0] for name in used} & {"dask", "distributed", "fsspec"}


def test_every_module_has_a_layer():
    found = {
        path.stem for path in (ROOT / "dfa_dask").iterdir() if path.suffix == ".py" or (path / "__init__.py").exists()
    }
    assert found - {"__init__"} == set(ORDER)


def test_the_reference_names_every_flag_and_public_member():
    page, context = (ROOT / "docs/cli.md").read_text(), click.Context(cli)
    for name in cli.list_commands(context):
        flags = [flag for option in cli.get_command(context, name).params for flag in option.opts if flag[:2] == "--"]
        assert [flag for flag in flags if not re.search(f"{flag}(?![a-z-])", page)] == []
    page, estimator = (ROOT / "docs/api.md").read_text(), dfa_dask.DynamicFactorAnalysis
    members = [name for name, _ in inspect.getmembers(dfa_dask.Model) if name[0] != "_"]
    names = [*dfa_dask.__all__, *members, *(field.name for field in fields(estimator))]
    assert [name for name in names if not re.search(f"`[\\w.]*{name}\\b", page)] == []


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
