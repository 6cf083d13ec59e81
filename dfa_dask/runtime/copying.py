"""Giving a file a second name without passing its bytes through this process."""

import os
import uuid
from contextlib import suppress

from dfa_dask.errors import InputError
from dfa_dask.runtime import files


def duplicate(source: str, target: str) -> None:
    """Replace `target` at one stroke, by a hard link or a copy inside S3, or else by reading and writing."""
    if not (_copy_in_s3(source, target) if files.is_s3(source) else "://" not in source and _link(source, target)):
        files.write_bytes(target, files.read_bytes(source), durable=True)


def _link(source: str, target: str) -> bool:
    folder, name = os.path.split(target)
    unfinished = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        os.makedirs(folder, exist_ok=True)
        os.link(source, unfinished)
        os.replace(unfinished, target)
    except OSError:  # not every file system has links, and the plain copy explains any other failure
        return False
    finally:
        with suppress(OSError):  # it also outlives a rename onto another link of the same file
            os.remove(unfinished)
    return True


def _copy_in_s3(source: str, target: str) -> bool:
    try:
        files.request(source, lambda fs, path: fs.cp_file(path, files.locate(target)[1]))
    except InputError:  # a store without copies, or a policy that wants more for them, such as the right to tag
        return False
    return files.size_of(target) == files.size_of(source)  # a gateway may take a copy for an empty upload
