"""Kernels that were compiled before their first use, as when an image is built.

numba's own cache does not serve there: it is for one model of processor, and must be writable. This store is only read,
and has a folder for each level of x86-64, which any processor of that level can run at about full speed.
"""

import hashlib
import sys
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba

STORE = Path(sys.prefix, "share/dfa-dask/kernels")
_V3 = {"avx", "avx2", "bmi", "bmi2", "cx16", "f16c", "fma", "lzcnt", "movbe", "popcnt", "sahf", "sse4.2", "xsave"}
LEVELS = {"x86-64-v4": _V3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}, "x86-64-v3": _V3}


@cache
def host_level() -> str | None:
    """The best that this processor has. A lower one would run too, but a long fit would lose more than it saved."""
    features = {name for name, present in llvmlite.binding.get_host_cpu_features().items() if present}
    return next((level for level, needed in LEVELS.items() if needed <= features), None)


def file_name(*identity: object) -> str:
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    return hashlib.sha256(repr((*versions, *identity)).encode()).hexdigest()


def read(name: str) -> bytes | None:
    level = host_level()
    return path.read_bytes() if level and (path := STORE / level / name).is_file() else None
