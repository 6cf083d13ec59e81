"""Keeping freed memory for the next array. By default glibc returns it, and then has to map and zero it again."""

import ctypes
import os
import platform

ENVIRONMENT = {"MALLOC_MMAP_THRESHOLD_": "16777216", "MALLOC_TRIM_THRESHOLD_": "134217728"}  # for a new process
_PARAMETERS = {"MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_TRIM_THRESHOLD_": -1}  # their numbers for mallopt(3)
_IS_GLIBC = platform.libc_ver()[0] == "glibc"


def keep_freed_memory() -> None:
    """In this whole process, so it is for commands and not for the library. The user's own settings stay."""
    if _IS_GLIBC and not ENVIRONMENT.keys() & os.environ.keys():
        for name, size in ENVIRONMENT.items():
            ctypes.CDLL(None).mallopt(_PARAMETERS[name], int(size))


def release_freed_memory() -> None:
    """After a large job in a process that lives on."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    if _IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(0)
