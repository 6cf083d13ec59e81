"""The cache of compiled kernels is never stale, and never the cause of a failure."""

import importlib
import os
import shutil
import sys

import numba
import pytest

from deploy.precompile import compile_for_every_level
from dfa_dask.numerics import precompiled

SOURCES = {
    "__init__": "",
    "limits": "OFFSET = 1",
    "deep": "from dfa_dask.numerics.jit import inlined\n@inlined\ndef scale(x): return 2 * x",
    "helper": "from dfa_dask.numerics.jit import inlined\nfrom toy import deep\n"
    "@inlined\ndef twice(x): return deep.scale(x)",
    "main": "from dfa_dask.numerics.jit import kernel\nfrom toy.helper import twice\nfrom toy.limits import OFFSET\n"
    "@kernel\ndef answer(x): return twice(x) + OFFSET",
}


def forget_toy():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def fresh_kernel():
    forget_toy()
    return importlib.import_module("toy.main").answer


def run():
    """The result in a new process's place, and whether it came from the cache."""
    answer = fresh_kernel()
    return answer(10), bool(answer.stats.cache_hits)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"toy/{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield tmp_path
    forget_toy()


def test_editing_an_inlined_function_or_a_constant_compiles_anew(toy):
    assert [run(), run()] == [(21, False), (21, True)]
    (toy / "toy/deep.py").write_text(SOURCES["deep"].replace("2", "3"))
    assert run() == (31, False)
    (toy / "toy/limits.py").write_text("OFFSET = 2")
    assert [run(), run()] == [(32, False), (32, True)]


def test_the_packages_kernels_depend_on_the_simd_layer():
    from dfa_dask.numerics import exp_sums, jit, simd

    inputs = list(jit._inputs(exp_sums.__name__, {"dfa_dask"}, set()))
    for module in (jit, simd):
        with open(module.__file__, "rb") as source:
            assert source.read() in inputs


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_cache_is_rebuilt(toy, suffix, kept):
    run()
    (path,) = (toy / "cache").rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert [run(), run()] == [(21, False), (21, True)]


def test_a_cache_that_stops_being_writable_is_done_without(toy):
    answer = fresh_kernel()
    shutil.rmtree(toy / "cache")
    (toy / "cache").touch()  # a file in a folder's place stops even root
    assert answer(10) == 21


def test_no_writable_folder_at_all(toy, monkeypatch):
    for blocked in ("cache", "toy/__pycache__"):
        (toy / blocked).touch()
    for variable in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(variable, str(toy / "cache"))
    assert [run(), run()] == [(21, False), (21, False)]


@pytest.fixture
def store(toy, monkeypatch):
    """The image's step, on the toy kernel."""
    if precompiled.host_level() is None:
        pytest.skip("kernels are precompiled for x86-64 with AVX2")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setattr(precompiled, "STORE", toy / "store")
    compile_for_every_level([("toy.main", "answer", (numba.int64,))], precompiled.STORE)
    return precompiled.STORE


def test_a_precompiled_kernel_serves_only_its_own_source_types_and_level(toy, store, monkeypatch):
    assert sorted(path.parent.name for path in store.glob("*/*")) == sorted(precompiled.LEVELS)
    assert run() == (21, True)
    assert not list((toy / "cache").rglob("*.nbc"))
    assert fresh_kernel()(0.25) == 1.5
    with monkeypatch.context() as older:
        older.setattr(precompiled, "host_level", lambda: None)
        assert run() == (21, False)
    for path in store.glob("*/*"):
        path.write_bytes((whole := path.read_bytes())[:100])
        assert run()[0] == 21
        path.write_bytes(whole)
    (toy / "toy/deep.py").write_text(SOURCES["deep"].replace("2", "3"))
    assert run() == (31, False)
