"""Which files of a folder are a model's, and whether a model may be written there."""

import json
import os
import re
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dfa_dask.errors import InputError, with_flags
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner

FORMAT_VERSION = 4  # the newest that is read
MANIFEST, REPORT, SCRATCH = "model.json", "report.html", "_scratch"
FORECAST = "forecast"  # holds the forecasters that have been learned
CLAIM = re.compile(r"_claim-([1-9]\d*)")
_MARK = f"{SCRATCH}/dfa-dask"  # tells the leavings of an unfinished job from a stranger's files
_OF_PARTS = ("factors", "history", "ledger")
_ANSWERS = (
    *("customers", "products", "categories", "next_purchases", "totals", "sales", "lapsing", "shifts"),
    *("outlook", "bridge", "cohorts", "track_record"),
    *("tastes", "taste_leaders", "segments", "segment_favourites", "segment_opposites", "segment_shares"),
)
ANSWERS = {name: f"answers/{name}.csv" for name in _ANSWERS}
EXACT = {name: f"answers/parquet/{name}.parquet" for name in (*_ANSWERS, "product_sales") if name != "next_purchases"}
BACKTEST = "answers/backtest.json"
LISTS = "answers/_lists"  # each part's lists of next purchases, with the evidence for their reasons
KEPT_ROWS = "answers/_kept"  # of a large shop: what its next night need not work out again
PIECES = "_pieces"  # of large tables, in a staging folder
_DATA = re.compile(
    r"(loadings|arrays|calendar|product_labels)\.parquet|(factors|history|ledger)/\.?part-[\d-]+\.parquet(\.\w+\.partial)?"
    r"|side_tables/\.?(products|customers|erasures)-[0-9a-f]{8}\.parquet(\.\w+\.partial)?"
)
_FORECASTER = re.compile(r"\.?([0-9a-f]{16})-[\d.e+-]+\.parquet(\.\w+\.partial)?")
_CLUTTER = re.compile(r"(.*/)?(\.DS_Store|Thumbs\.db|\.gitkeep|\.keep)|")


def is_model_data(name: str) -> bool:
    return bool(_DATA.fullmatch(name))


def remove_forecasters(folder: str, but: str | None = None) -> None:
    """All that forecasts have stored, but for the forecasters with this digest."""
    for name in files.list_files(f"{folder}/{FORECAST}"):
        if (match := _FORECASTER.fullmatch(name)) and match[1] != but:
            files.remove(f"{folder}/{FORECAST}/{name}")


def remove_answers(folder: str, but: Container[str] = ()) -> None:
    """The page and what `analyze` keeps with it, also where a killed writer left one half written."""
    ours = {REPORT, BACKTEST, *ANSWERS.values(), *EXACT.values()}
    for name in [*files.top_names(folder), *(f"answers/{name}" for name in files.list_files(f"{folder}/answers"))]:
        whole = re.sub(r"(^|/)\.([^/]+)\.\w+\.partial$", r"\1\2", name)
        if (whole in ours or name.startswith((f"{KEPT_ROWS}/", f"{LISTS}/"))) and name not in but:
            files.remove(f"{folder}/{name}")
    if "://" not in folder:
        for name in (KEPT_ROWS, LISTS, "answers/parquet", "answers"):
            with suppress(OSError):  # unless it has a stranger's files
                os.rmdir(f"{folder}/{name}")


def read_manifest_json(folder: str) -> dict[str, Any] | None:
    """model.json, if it is there and looks like one of ours. It is unchecked, as it may be damaged or newer."""
    try:
        manifest = json.loads(files.read_bytes(f"{folder}/{MANIFEST}"))
    except InputError:  # a refusal says nothing about the file
        raise
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return manifest if isinstance(manifest, dict) and "format_version" in manifest else None


def check_destination(folder: str, overwrite: bool, reuse: bool = False) -> None:
    """Refuse, before any work, a place where a model would destroy something, or could not replace another.

    With `reuse` a model there may be kept, so the job asks again if it is not.
    """
    files.check_bucket(folder)
    where = redact(folder)
    if (files.details_of(folder) or {}).get("type") == "file":
        raise InputError(f"{where} is a file, and a model is a folder. Choose another --out.")
    names = [name for name in files.top_names(folder) if not (_CLUTTER.fullmatch(name) or CLAIM.fullmatch(name))]
    damaged = MANIFEST in names and {"loadings.parquet", "arrays.parquet"} <= set(names)
    if damaged or {"method", "selection"} <= (read_manifest_json(folder) or {}).keys():
        if reuse:
            return
        if not overwrite:
            raise InputError(f"{where} already holds a model. Pass --overwrite to replace it, or choose another --out.")
        files.check_deletable([folder, *(f"{folder}/{name}" for name in (SCRATCH, *_OF_PARTS))])
    elif names and (MANIFEST in names or not files.exists(f"{folder}/{_MARK}")):
        raise InputError(
            f"{where} holds files that are not a model, such as {names[0]}, and is left as it is. "
            "Choose a new or empty folder for --out."
        )


def open_scratch(folder: str, runner: Runner) -> str:
    """Make the scratch folder, and check that every worker sees the same one."""
    token = os.urandom(8).hex().encode()
    try:
        files.write_bytes(f"{folder}/{_MARK}", token)
    except OSError as error:
        raise InputError(
            f"Cannot write to {redact(folder)} ({error.strerror or error}). Choose another --out."
        ) from None
    for worker, seen in runner.on_each_worker(_read_mark, folder).items():
        if seen != token:
            raise InputError(
                f"Worker {worker} cannot see {redact(folder)}. Write to storage that the driver and all workers "
                "share, such as an s3:// URL, and give them the same AWS_ENDPOINT_URL."
            )
    return f"{folder}/{SCRATCH}"


def close_scratch(folder: str) -> None:
    """Remove the scratch folder, unless a crash left the current model's data in it."""
    manifest = read_manifest_json(folder)
    if manifest is None and files.exists(f"{folder}/{_MARK}") and not files.exists(f"{folder}/{MANIFEST}"):
        # Without the mark, the files of an unfinished first write would pass for a stranger's.
        for name in filter(is_model_data, files.list_files(folder)):
            files.remove(f"{folder}/{name}")
        for name in _OF_PARTS:
            if not files.list_files(f"{folder}/{name}"):
                files.remove(f"{folder}/{name}")
    if manifest is None or "data_folder" not in manifest:
        files.remove(f"{folder}/{SCRATCH}")


@contextmanager
def or_left_behind(path: str, holding: str = "can hold customers' purchases") -> Iterator[None]:
    """Around the removal of a finished job's scratch: the result is whole, so a refusal is only a warning."""
    try:
        yield
    except InputError as refusal:
        message = f"{redact(path)} cannot be removed, and {holding}. Delete it by other means. {with_flags(refusal)}"
        warnings.warn(message, stacklevel=3)


def absent_folders(folder: str) -> list[str]:
    """The local folders that writing there would make, deepest first."""
    return [] if "://" in folder or os.path.exists(folder) else [folder, *absent_folders(os.path.dirname(folder))]


def _read_mark(folder: str) -> bytes | None:
    try:
        return files.read_bytes(f"{folder}/{_MARK}")
    except FileNotFoundError:
        return None
