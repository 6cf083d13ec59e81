"""Replacing a folder's model and its answers together, so that a writer who dies leaves the old ones or the new.

S3 has no rename, but one upload is atomic. So model.json is the switch: what changes is written into a staging
folder, model.json is pointed at that, and only then are the files put in place.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import generations
from dfa_dask.store.claim import check_claim, fence_for, fenced
from dfa_dask.store.folder import MANIFEST, SCRATCH, read_manifest_json, remove_answers, remove_forecasters
from dfa_dask.store.reading import read_draft

# Writes a model's page and answers into a folder, and returns the `analysis` that they are for.
Publish = Callable[[ModelData, str], Mapping[str, Any]]
# A server trusts a look at a remote model.json for so long, and so no switch there ends sooner.
REMOTE_LEASE_SECONDS = 0.25


@contextmanager
def staging_folder(folder: str, runner: Runner) -> Iterator[str]:
    """Its name inside the folder. It is removed afterwards, unless model.json still points there."""
    settle(folder, runner)
    staging = f"{SCRATCH}/next-{os.urandom(4).hex()}"
    try:
        yield staging
    finally:
        with suppress(OSError, InputError, ClusterError):
            fence_for(folder)()
            if (read_manifest_json(folder) or {}).get("data_folder") != staging:
                files.tidy(f"{folder}/{staging}")
                os.rmdir(f"{folder}/{SCRATCH}")  # if it is local, and was made for this alone


def switch(
    folder: str,
    manifest: Manifest,
    shared: Shared,
    runner: Runner,
    publish: Publish | None,
    before: Callable[[], None] = lambda: None,
) -> None:
    """To the model that is staged in the manifest's `data_folder`. Nothing changes until its answers are written."""
    if publish is not None:
        draft = read_draft(folder, manifest, runner, shared)
        manifest = replace(manifest, analysis=publish(draft, f"{folder}/{manifest.data_folder}"))
    check_claim(folder)
    before()
    remove_answers(folder, but=files.list_files(f"{folder}/{manifest.data_folder}"))  # those that no new one replaces
    write_manifest(folder, manifest.as_json())
    seen_by_all = time.monotonic() + REMOTE_LEASE_SECONDS * ("://" in folder)
    settle(folder, runner)
    time.sleep(max(seen_by_all - time.monotonic(), 0))


def retire(folder: str, manifest: Manifest, keep_previous: bool, runner: Runner) -> None:
    """Prepare to replace the model that is there by another."""
    if keep_previous:
        staged = set(files.list_files(f"{folder}/{manifest.data_folder}"))
        generations.keep_current(folder, (manifest.files or {}).keys() - staged, runner)
    else:  # before the switch, so that no crash leaves a model beside purchases that it was to forget
        generations.drop_previous(folder)
    fence_for(folder)()
    remove_forecasters(folder)


def settle(folder: str, runner: Runner) -> None:
    """The last step of a switch, which can be repeated after a crash: the staged files in place, and no others."""
    manifest = read_manifest_json(folder) or {}
    if (staging := manifest.pop("data_folder", None)) is None:
        return
    names = [name for name in files.list_files(f"{folder}/{staging}") if not name.endswith(".partial")]
    generations.copy_files(fenced(folder, names), f"{folder}/{staging}", folder, runner)
    check_claim(folder)
    generations.remove_model_files(folder, but=manifest.get("files", ()))
    write_manifest(folder, manifest)


def write_manifest(folder: str, manifest: Mapping[str, Any]) -> None:
    check_claim(folder)
    files.write_bytes(f"{folder}/{MANIFEST}", json.dumps(manifest, indent=1, allow_nan=False).encode(), durable=True)


def as_in_folder(draft: ModelData) -> ModelData:
    """For `read_published` to give what the folder holds while this model is still aside: last night's files."""
    return replace(draft, manifest=replace(draft.manifest, data_folder=None))


def read_published(model: ModelData, name: str) -> bytes | None:
    """A file that was published with this model, such as its page, also in the middle of a switch."""
    if model.folder is None:
        return None
    if (staging := model.manifest.data_folder) is not None:
        with suppress(FileNotFoundError):
            return files.read_bytes(f"{model.folder}/{staging}/{name}")
        # Until the switch is settled, any in the folder itself is the last model's. Then the staged ones go in turn.
        was_switched_to = model.manifest.stored.get("data_folder") == staging
        is_settled = was_switched_to and (read_manifest_json(model.folder) or {}).get("data_folder") != staging
        if not is_settled and files.exists(f"{model.folder}/{staging}"):
            return None
    with suppress(FileNotFoundError, NotADirectoryError):
        return files.read_bytes(f"{model.folder}/{name}")
    return None
