"""Compile the kernels into this Python environment, so that no process of it waits for them. The image's build runs it.

Each method is used once, which shows the kernels and their argument types. A process for each level of x86-64 then
compiles those without running them, so the machine that builds need not have that level.
"""

import logging
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from dfa_dask import DynamicFactorAnalysis, analyze
from dfa_dask.numerics import jit, precompiled
from dfa_dask.simulate import RetailDesign, simulate

Use = tuple[str, str, Any]  # a kernel's module and name, and its argument types


def use_every_method() -> None:
    log, _ = simulate(RetailDesign(customers=300, products=60, separable=True, habit=0.5))
    late = log["time"] >= log["time"].quantile(0.95)
    with tempfile.TemporaryDirectory() as folder:
        models = [analyze(log[~late], out=folder, client="serial")]
        models[0].update(log[late], client="serial")
        models[0].features(log["time"].max()).compute(scheduler="sync")
        wide, _ = simulate(RetailDesign(customers=400, products=1500))  # enough for the spline table to be used
        for method, rank, rows in (("kernel", "3-4", wide), ("static", "1", log), ("pooled", "1-2", log)):
            models.append(DynamicFactorAnalysis(method=method, rank=rank, tolerance=0.01).fit(rows, client="serial"))
        for model in models:
            model.forecast("28d").top_products(3).compute(scheduler="sync")
            model.rate(model.customers[:1], model.loadings.index[:1], model.times[:1])
            if len(model.grid) > 1:
                model.changes().compute(scheduler="sync")


def kernels_used() -> list[Use]:
    return [
        (module, name, signature)
        for module in [name for name in sys.modules if name.startswith("dfa_dask.")]
        for name, value in vars(sys.modules[module]).items()
        if isinstance(getattr(value, "_cache", None), jit.KernelCache) and value.__module__ == module
        for signature in value.signatures
    ]


def compile_for_every_level(uses: list[Use], store: Path) -> None:
    for level in precompiled.LEVELS:
        with tempfile.TemporaryDirectory() as cache:
            target = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, __file__, str(store / level)]
            subprocess.run(command, input=pickle.dumps(uses), env=os.environ | target, check=True)


def compile_into(folder: Path, uses: list[Use]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for module, name, signature in uses:
        jit.precompile(getattr(import_module(module), name), signature, folder)


if __name__ == "__main__":
    if sys.argv[1:]:
        compile_into(Path(sys.argv[1]), pickle.load(sys.stdin.buffer))
    elif precompiled.host_level() is None:
        print("Not an x86-64 processor with AVX2: the kernels will be compiled at their first use.")
    else:
        logging.getLogger("dfa_dask").setLevel(logging.ERROR)
        warnings.simplefilter("ignore")
        use_every_method()
        compile_for_every_level(uses := kernels_used(), precompiled.STORE)
        print(f"Compiled {len(uses)} kernels into {precompiled.STORE}.")
