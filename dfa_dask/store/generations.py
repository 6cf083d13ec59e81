"""Moving and removing a model's files as a set, and keeping the last set for those who still have it open."""

import re
from collections.abc import Container, Iterable

from dfa_dask.runtime import copying, files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store.claim import fence_for, fenced
from dfa_dask.store.folder import is_model_data

PREVIOUS = "_previous"


def keep_current(folder: str, staying: Container[str], runner: Runner) -> None:
    """Make the current model's files, but for those that are `staying` in place, the one generation that is kept."""
    names = [name for name in files.list_files(folder) if is_model_data(name) and not name.endswith(".partial")]
    names = [name for name in names if name not in staying]
    copy_files(fenced(folder, names), folder, f"{folder}/{PREVIOUS}", runner)
    remove_model_files(f"{folder}/{PREVIOUS}", but=names)


def drop_previous(folder: str) -> None:
    """Raises unless they are gone. A stranger's files there stay."""
    place = f"{folder}/{PREVIOUS}"
    if not files.is_folder(place):
        return
    fence_for(folder)()
    if all(map(_is_ours, files.list_files(place))):
        files.remove(place)
    else:
        remove_model_files(place)


def copy_files(names: Iterable[str], source: str, target: str, runner: Runner) -> None:
    for _ in runner.stream(_copy, names, (source, target)):
        pass


def remove_model_files(place: str, but: Container[str] = ()) -> None:
    for name in files.list_files(place):
        if _is_ours(name) and name not in but:
            files.remove(f"{place}/{name}")


def remove_leftovers(folder: str) -> None:
    """Every file that a killed writer left half written, but for the claim's, which may be in use."""
    for name in files.list_files(folder):
        if re.fullmatch(r"(.*/)?\.(?!_claim)[^/]+\.\w+\.partial", name):
            files.remove(f"{folder}/{name}")


def _is_ours(name: str) -> bool:
    """Also what a killed writer left half written."""
    return is_model_data(re.sub(r"^\.(.+)\.\w+\.partial$", r"\1", name))


def _copy(name: str, folders: tuple[str, str]) -> None:
    copying.duplicate(f"{folders[0]}/{name}", f"{folders[1]}/{name}")
