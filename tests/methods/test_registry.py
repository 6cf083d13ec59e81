"""What holds for every method, and for the folder that they share."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dfa_dask import InputError, methods
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods import METHODS, method_named

LIGHT = """
import sys
from dfa_dask.methods import METHODS, method_named
assert not {"numba", "pandas", "dask"} & set(sys.modules)
from dfa_dask.core.options import Options
for name in METHODS:
    method_named(name).check(Options(method=name, **method_named(name).defaults))
assert not {"numba", "scipy.interpolate"} & set(sys.modules)
"""
STORED = {
    "kernel": "loadings",
    "static": "loadings",
    "pooled": "loadings intercept mean activity_curves taste_curves popularity_variance dispersion",
}


def test_naming_and_checking_methods_loads_nothing_heavy():
    subprocess.run([sys.executable, "-c", LIGHT], check=True, cwd=Path(__file__).parents[2])


def test_an_unknown_name_lists_the_known():
    with pytest.raises(InputError, match=", ".join(METHODS)):
        method_named("magic")


def test_no_method_imports_another():
    for path in Path(methods.__file__).parent.glob("*/*.py"):
        used = set(re.findall(r"dfa_dask\.methods\.(\w+)", path.read_text()))
        assert {name for name in used if (path.parents[1] / name).is_dir()} <= {path.parent.name}, path


@pytest.mark.parametrize("name", STORED)
def test_parameters_keep_their_stored_names_and_paths_match_the_layout(name):
    rng, method = np.random.default_rng(0), method_named(name)
    t, basket = np.sort(rng.random((20, 30))).ravel(), np.tile(np.arange(30, dtype=np.int32), 20)
    names = np.arange(20).astype(str).astype(object)
    sample = Purchases(names, np.arange(21) * 30, rng.integers(8, size=600, dtype=np.int32), t, basket)
    solver = method.solver(Options(method=name), 20, 8)
    arrays = solver.start(sample, 2).as_arrays()
    assert (method.name, list(arrays)) == (name, STORED[name].split())
    parameters = method.parameters(arrays)
    paths, _ = solver.paths(solver.encode(sample), solver.prepare(parameters), None, np.eye(2))
    assert paths.factors.shape == (20, len(solver.grid), 2)
    held = [part is not None for part in (method.intercept(parameters), paths.activity, paths.errors)]
    assert held == [method.layout.intercept, method.layout.activity, method.layout.errors]
    assert (solver.bandwidth is not None) == (name == "kernel")
