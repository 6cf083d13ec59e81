"""Imports point one way, and the reference pages keep up with the code."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from dataclasses import fields
from pathlib import Path

import click
import pytest

import dfa_dask
from dfa_dask.cli import cli
from dfa_dask.methods import METHODS

ROOT = Path(__file__).parent.parent
ORDER = [
    *(
        "version",
        "errors",
        "runtime",
        "core",
        "ledger",
        "cluster",
        "ingest",
        "numerics",
        "history",
        "methods",
        "settings",
    ),
    *(
        "store",
        "engine",
        "views",
        "forecast",
        "answers",
        "report",
        "publishing",
        "serve",
        "jobs",
        "model",
        "estimator",
        "workflow",
    ),
    *("transformer", "simulate", "cli", "scripting", "__main__"),
]
OUTSIDE_METHODS = [
    path
    for pattern in ("*.py", "*.html")
    for path in sorted((ROOT / "dfa_dask").rglob(pattern))
    if ROOT / "dfa_dask/methods" not in path.parents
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
    if layer in ("history", "methods"):
        assert ours <= {"methods", "history", "numerics", "core", "errors"}
    if layer in ("numerics", "history", "methods"):
        assert not {name[0] for name in used} & {"dask", "distributed", "fsspec"}


def questions_about_the_method(path):
    """The lines that test for a method: by its name, or by a term that only some methods have."""
    text = path.read_text()
    if path.suffix == ".html":
        tags = re.findall(r"{[{%].*?[}%]}", text, re.DOTALL)
        return [
            tag for tag in tags if re.search(rf"method\s*(==|!=|in|not|is)(?!\w)|[\"']({'|'.join(METHODS)})[\"']", tag)
        ]
    asked = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Compare | ast.MatchValue | ast.Subscript):
            constants = {inner.value for inner in ast.walk(node) if isinstance(inner, ast.Constant)}
            if constants & set(METHODS):
                asked.append(ast.unparse(node))
        elif isinstance(node, ast.Name) and node.id in set(METHODS) - {"kernel"}:  # a flag such as `pooled`
            asked.append(node.id)
    inside = [name for name in imports_of(path) if name[:2] == ["dfa_dask", "methods"]]
    return asked + [
        ".".join(name)
        for name in inside
        if name[2:3] not in (["interface"], ["engine_interface"], ["METHODS"], ["method_named"])
    ]


def test_nothing_outside_methods_asks_which_method_it_has():
    asked = {path.name: lines for path in OUTSIDE_METHODS if (lines := questions_about_the_method(path))}
    assert asked == {}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.py", 'if settings.method == "pooled": pass'),
        ("a.py", 'moves = name not in ("static",)'),
        ("a.py", "pooled = shared.intercept is not None"),
        ("a.py", "from dfa_dask.methods.kernel import solver"),
        ("a.html", '{% if model.method == "kernel" %}'),
    ],
)
def test_that_check_sees_such_questions(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert questions_about_the_method(tmp_path / name)


def asks_for_a_calendar(source):
    """Whether it branches on, compares or hands back the presence of one. An assertion decides nothing."""
    tree = ast.parse(source)
    asserted = {inner for node in ast.walk(tree) if isinstance(node, ast.Assert) for inner in ast.walk(node)}
    for node in set(ast.walk(tree)) - asserted:
        match node:
            case ast.Attribute(attr="calendar") if ast.unparse(node.value).endswith("layout"):
                return True
            case ast.Compare(left=asked) | ast.If(test=asked) | ast.IfExp(test=asked) | ast.UnaryOp(operand=asked):
                operands = [asked]
            case ast.BoolOp(values=operands):
                pass
            case _:
                continue
        if any(re.fullmatch(r"([\w.]+\.)?calendar", ast.unparse(operand)) for operand in operands):
            return True
    return False


def test_only_code_that_reads_or_writes_the_calendar_asks_whether_there_is_one():
    """Other code asks the method what it can do, or the layout what the model holds."""
    sources = [path for path in OUTSIDE_METHODS if path.suffix == ".py"]
    askers = {f"{path.parent.name}/{path.stem}" for path in sources if asks_for_a_calendar(path.read_text())}
    assert askers <= {
        "core/model_data",
        "store/reading",
        "store/writing",
        "answers/diagnostics",
        "forecast/horizon",
    } | {"views/categories"}


@pytest.mark.parametrize(
    "source",
    ["a = shared.layout.calendar", "a = m.calendar is None", "a = 1 if calendar else 2", "a = b and m.calendar"],
)
def test_that_check_sees_a_question_for_a_calendar(source):
    assert asks_for_a_calendar(source)
    assert not asks_for_a_calendar("assert m.calendar is not None; tick = m.calendar.tick")


def test_only_rates_and_tables_read_the_intercept():
    readers = {path.name for path in OUTSIDE_METHODS if "shared.intercept" in path.read_text()}
    assert readers == {"rates.py", "tables.py", "findings.py"}


def test_help_loads_nothing_heavy():
    code = "import sys, dfa_dask.cli.fit; print(*{'numpy', 'pandas', 'dask', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_every_module_has_a_layer():
    modules = {
        path.stem for path in (ROOT / "dfa_dask").iterdir() if path.suffix == ".py" or (path / "__init__.py").exists()
    }
    assert modules - {"__init__"} == set(ORDER)


def test_no_class_name_means_two_things():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "dfa_dask").rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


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
