import inspect
import pickle
from copy import deepcopy
from dataclasses import replace

import click
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.cli import fit, options
from dfa_dask.methods import METHODS, method_named

OWN = {"rank": 4, "top_products": 0, "min_events": 1, "tolerance": 1e-4}
RELEASED = {"rank": (1, 2, 3, 4, 5), "top_products": 2000, "min_events": 10, "tolerance": 1e-6}


@pytest.fixture(autouse=True)
def own_defaults(monkeypatch):
    monkeypatch.setattr(type(method_named("pooled")), "defaults", OWN)


def values(estimator):
    return {name: getattr(estimator, name) for name in OWN}


def from_flags(*flags):
    with fit.command.make_context("fit", ["log.csv", "--out", "m", *flags]):
        return DynamicFactorAnalysis(**options.settings_from(click.get_current_context().params))


def test_a_methods_defaults_apply_only_to_options_not_given():
    assert values(DynamicFactorAnalysis(method="pooled")) == OWN | {"rank": (4,)}
    assert values(DynamicFactorAnalysis(method="pooled", **RELEASED)) == RELEASED
    assert values(DynamicFactorAnalysis()) == RELEASED


@pytest.mark.parametrize("before", METHODS)
@pytest.mark.parametrize("after", METHODS)
def test_replacing_the_method_replaces_its_defaults_and_nothing_that_was_given(before, after):
    for given in ({}, RELEASED, {"min_events": 10}):
        estimator = replace(DynamicFactorAnalysis(method=before, **given), seed=3)
        for copy in (estimator, deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
            assert replace(copy, method=after) == DynamicFactorAnalysis(method=after, seed=3, **given)
    assert replace(DynamicFactorAnalysis(method=before), method=after, min_events=10).min_events == 10


def test_flags_behave_alike():
    assert from_flags("--method", "pooled") == DynamicFactorAnalysis(method="pooled")
    given = from_flags("--method", "pooled", "--top-products", "2000", "--rank", "1-5")
    assert values(given) == OWN | {"top_products": 2000, "rank": RELEASED["rank"]}
    assert from_flags() == DynamicFactorAnalysis()


def test_marks_stay_in_the_signature():
    parameters = inspect.signature(DynamicFactorAnalysis).parameters
    assert {name: parameters[name].default for name in RELEASED} == RELEASED
    assert b"core.options" not in pickle.dumps(DynamicFactorAnalysis())
