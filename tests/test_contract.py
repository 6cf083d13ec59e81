"""What was released stays: names, signatures, flags, defaults, columns and keys. Additions are free."""

from pathlib import Path

import pytest

from tests.contract import surface

RELEASED = surface.read(Path(surface.__file__).with_name("released.txt"))

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def test_the_python_api_is_as_released():
    assert surface.breaches(RELEASED["python"], dict(surface.python_facts())) == []


def test_commands_and_flags_are_as_released():
    assert surface.breaches(RELEASED["commands"], dict(surface.command_facts())) == []


@pytest.mark.parametrize("method", [method for method in surface.METHODS if method in RELEASED])
def test_columns_and_keys_are_as_released(method, tmp_path):
    assert surface.breaches(RELEASED[method], dict(surface.output_facts(method, tmp_path))) == []


def test_a_shops_answers_and_routes_are_as_released(tmp_path):
    assert surface.breaches(RELEASED["shop"], dict(surface.shop_facts(tmp_path / "shop"))) == []


class Marked(int):
    pass


@pytest.mark.parametrize(
    ("fact", "released", "compatible", "broken"),
    [
        ("fit(grid)", 31, Marked(31), 30),
        ("fit(rank)", (1, 2), (1, 2), (1, 2, 3)),
        ("--method choices", {"a", "b"}, {"a", "b", "c"}, {"a", "c"}),
        ("fit positional", ["a"], ["a", "b"], ["b", "a"]),
        ("fit required", {"a"}, set(), {"a", "b"}),
        ("loadings columns", ["a", "b"], ["a", "c", "b"], ["b", "a"]),
        ("loadings columns", ["a", "b"], ["a", "b", "c"], ["a"]),
    ],
)
def test_additions_pass_and_changes_do_not(fact, released, compatible, broken):
    assert not surface.breaches({fact: released}, {fact: compatible, "new": 1})
    assert surface.breaches({fact: released}, {fact: broken})
    assert surface.breaches({fact: released}, {})
