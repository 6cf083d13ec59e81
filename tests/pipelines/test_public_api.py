"""The pipelines use only what the docs make public."""

import ast
import re
from pathlib import Path

import pytest

import dfa_dask
from dfa_dask import scripting, simulate

ROOT = Path(__file__).parents[2]
PUBLIC = {
    "dfa_dask": dfa_dask.__all__,
    "dfa_dask.cluster": ["connect"],
    "dfa_dask.scripting": scripting.__all__,
    "dfa_dask.simulate": simulate.__all__,
    "dfa_dask.version": ["identity"],
}
DOCUMENTED = re.findall(r"^\.\. \w+:: (?:\w+\.)*(\w+)", (ROOT / "docs/reference/python.rst").read_text(), re.MULTILINE)


def private_uses(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):  # it would put every submodule within reach
            yield from (alias.name for alias in node.names if alias.name.startswith("dfa_dask"))
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("dfa_dask"):
            for name in (alias.name for alias in node.names):
                if name not in PUBLIC.get(node.module, ()) or name not in DOCUMENTED:
                    yield name
        elif isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and ast.unparse(node.value) != "self":
            yield node.attr


def test_the_pipelines_use_nothing_private():
    uses = {path: list(private_uses(path.read_text("utf-8"))) for path in (ROOT / "pipelines").rglob("*.py")}
    assert uses
    assert {path: names for path, names in uses.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    ["from dfa_dask.runtime import files", "from dfa_dask import engine", "import dfa_dask.store", "model._fitted"],
)
def test_a_private_use_is_seen(source):
    assert list(private_uses(source))
