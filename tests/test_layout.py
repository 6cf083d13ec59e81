"""The rules of the source's layout. Each holds for the package, and is shown to fail on planted code."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

from dfa_dask.methods import METHODS

PACKAGE = Path(__file__).parent.parent / "dfa_dask"
LAYERS = """
    version errors runtime core ledger cluster ingest numerics history methods settings store engine views forecast
    answers report publishing serve jobs model estimator workflow transformer simulate cli scripting __main__
""".split()  # noqa: SIM905
PURE = {"numerics": {"numerics", "errors"}} | dict.fromkeys(
    ("history", "methods"), frozenset({"methods", "history", "numerics", "core", "errors"})
)
METHODS_DOOR = {"interface", "engine_interface", "METHODS", "method_named"}
CALENDAR_READERS = {
    *("core/model_data.py", "store/reading.py", "store/writing.py"),
    *("answers/diagnostics.py", "forecast/horizon.py", "views/categories.py"),
}
INTERCEPT_READERS = {"rates.py", "tables.py", "findings.py"}


@cache
def nodes_of(text):
    return list(ast.walk(ast.parse(text)))


def modules(sources):
    return {name: nodes_of(text) for name, text in sources.items() if name.endswith(".py")}


def outside_methods(sources):
    return {name: text for name, text in sources.items() if not name.startswith("methods/")}


def layer_of(name):
    return name.partition("/")[0].removesuffix(".py")


def imports_of(name, nodes):
    """Each imported name as the parts of its absolute path."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            home = ["dfa_dask", *name.split("/")][: -node.level] if node.level else []
            yield from ([*home, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def every_module_has_a_layer(sources):
    return {layer_of(name) for name in modules(sources)} - {"__init__", *LAYERS}


def imports_point_one_way(sources):
    for name, nodes in modules(sources).items():
        if (layer := layer_of(name)) in LAYERS:
            barred = set(LAYERS) - set(PURE.get(layer, LAYERS)).intersection(LAYERS[: LAYERS.index(layer) + 1])
            for path in imports_of(name, nodes):
                if path[0] == "dfa_dask" and barred.intersection(path[1:2]):
                    yield name, path


def mathematics_knows_no_cluster_or_file(sources):
    for name, nodes in modules(sources).items():
        if layer_of(name) in PURE:
            yield from (
                (name, path) for path in imports_of(name, nodes) if path[0] in ("dask", "distributed", "fsspec")
            )


def nothing_outside_methods_asks_which_method_it_has(sources):
    asking = re.compile(rf"method\s*(==|!=|in|not|is)(?!\w)|[\"']({'|'.join(METHODS)})[\"']")
    for name, text in outside_methods(sources).items():
        if name.endswith(".html"):
            yield from ((name, tag) for tag in re.findall(r"{[{%].*?[}%]}", text, re.DOTALL) if asking.search(tag))
    for name, nodes in modules(outside_methods(sources)).items():
        for node in nodes:
            if isinstance(node, ast.Compare | ast.MatchValue | ast.Subscript):
                if {inner.value for inner in ast.walk(node) if isinstance(inner, ast.Constant)} & set(METHODS):
                    yield name, ast.unparse(node)
            elif isinstance(node, ast.Name) and node.id in set(METHODS) - {"kernel"}:  # a flag such as `pooled`
                yield name, node.id
        for path in imports_of(name, nodes):
            if path[:2] == ["dfa_dask", "methods"] and not METHODS_DOOR.intersection(path[2:3]):
                yield name, path


def conditions_of(node):
    """The expressions whose truth or value a node looks at."""
    match node:
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.If(test=test) | ast.IfExp(test=test) | ast.While(test=test) | ast.UnaryOp(operand=test):
            return [test]
        case ast.Match(subject=test) | ast.Call(func=ast.Name(id="bool" | "isinstance"), args=[test, *_]):
            return [test]
        case ast.BoolOp(values=tests) | ast.comprehension(ifs=tests):
            return tests
    return []


def is_calendar(node):
    if isinstance(node, ast.NamedExpr):
        return is_calendar(node.value)
    return getattr(node, "attr", getattr(node, "id", None)) == "calendar"


def only_the_calendars_readers_ask_whether_there_is_one(sources):
    """Other code asks the method what it can do, or the layout what the model holds. An assertion decides nothing."""
    for name, nodes in modules(outside_methods(sources)).items():
        asserted = {inner for node in nodes if isinstance(node, ast.Assert) for inner in ast.walk(node)}
        for node in () if name in CALENDAR_READERS else set(nodes) - asserted:
            of_layout = (
                isinstance(node, ast.Attribute) and is_calendar(node) and ast.unparse(node.value).endswith("layout")
            )
            if of_layout or any(map(is_calendar, conditions_of(node))):
                yield name, ast.unparse(node)[:80]


def only_rates_and_tables_read_the_intercept(sources):
    readers = (name for name, text in outside_methods(sources).items() if "shared.intercept" in text)
    return [name for name in readers if Path(name).name not in INTERCEPT_READERS]


def no_class_name_means_two_things(sources):
    classes = (node for nodes in modules(sources).values() for node in nodes[0].body if isinstance(node, ast.ClassDef))
    return [name for name, count in Counter(node.name for node in classes).items() if count > 1 and name[0] != "_"]


BREACHES = {
    every_module_has_a_layer: [{"extras.py": ""}, {"extras/a.py": ""}],
    imports_point_one_way: [
        {"core/a.py": "from dfa_dask.engine.fit import fit"},
        {"core/a.py": "def late():\n    import dfa_dask.model"},
        {"core/a.py": "from dfa_dask import store"},
        {"core/a.py": "from ..store import folder"},
        {"model.py": "from . import estimator"},
        {"numerics/a.py": "from dfa_dask.core import window"},
        {"methods/a.py": "from dfa_dask.ingest import read_events"},
    ],
    mathematics_knows_no_cluster_or_file: [
        {"methods/a.py": "import dask.array"},
        {"history/a.py": "from fsspec import open"},
    ],
    nothing_outside_methods_asks_which_method_it_has: [
        {"a.py": 'if settings.method == "pooled": pass'},
        {"a.py": 'moves = name not in ("static",)'},
        {"a.py": 'match name:\n    case "retail": pass'},
        {"a.py": "pooled = shared.intercept is not None"},
        {"a.py": "from dfa_dask.methods.kernel import solver"},
        {"engine/a.py": "from ..methods.kernel import solver"},
        {"a.html": '{% if model.method == "kernel" %}'},
    ],
    only_the_calendars_readers_ask_whether_there_is_one: [
        {"a.py": text}
        for text in (
            "a = shared.layout.calendar",
            "a = m.calendar is None",
            "a = None is not m.calendar",
            "a = 1 if calendar else 2",
            "a = b and m.calendar",
            "a = bool(m.calendar)",
            "a = [m for m in models if m.calendar]",
            "a = open_model(path).calendar is None",
            "if (found := m.calendar) is None: pass",
            "if found := m.calendar: pass",
        )
    ],
    only_rates_and_tables_read_the_intercept: [{"a.py": "b = model.shared.intercept"}],
    no_class_name_means_two_things: [{"a.py": "class Sales: pass", "b.py": "class Sales: pass"}],
}
HARMLESS = {
    "store/a.py": "from dfa_dask.core import window\nfrom ..methods.interface import Method\nclass _Row: pass",
    "core/a.py": "assert m.calendar is not None; tick = m.calendar.tick\nclass _Row: pass",
}


@pytest.fixture(scope="module")
def sources():
    paths = [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.html")]
    return {path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8") for path in paths}


@pytest.mark.parametrize("rule", BREACHES)
def test_the_package_keeps_the_rule(rule, sources):
    assert list(rule(sources)) == []


@pytest.mark.parametrize(("rule", "planted"), [(rule, each) for rule, planted in BREACHES.items() for each in planted])
def test_the_rule_can_fail(rule, planted):
    assert list(rule(planted))
    assert not list(rule(HARMLESS))


def test_the_rules_name_only_what_exists(sources):
    assert {layer_of(name) for name in modules(sources)} >= set(LAYERS)
    assert set(sources) >= CALENDAR_READERS
    assert {Path(name).name for name, text in sources.items() if "shared.intercept" in text} >= INTERCEPT_READERS


@pytest.mark.parametrize(("module", "light"), [("dfa_dask.cli.fit", True), ("dfa_dask.core.window", False)])
def test_help_loads_nothing_heavy(module, light):
    code = f"import sys, {module}; print(*{{'numpy', 'pandas', 'dask', 'numba'}} & set(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert (loaded == []) == light
