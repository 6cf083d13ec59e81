"""A design's log, in memory or as files written by the cluster."""

import logging
import re
import uuid
from typing import Any

import pandas as pd
import pyarrow as pa

from dfa_dask.cluster import checked_runner
from dfa_dask.errors import InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.simulate.designs import Design, PaperDesign, RetailDesign
from dfa_dask.simulate.paper import PaperSource
from dfa_dask.simulate.retail import RetailSource
from dfa_dask.simulate.truth import MANIFEST, Truth, write_table, write_truth
from dfa_dask.store.folder import or_left_behind

Source = PaperSource | RetailSource

_STARTED = "truth/started"  # tells an unfinished simulation from somebody's own log/ folder
_OWN_FILE = re.compile(
    r"(log|truth/paths)/part-\d+\.parquet|truth/(design\.json|loadings\.parquet|started)|.*/\..*\.partial"
)


def simulate(design: Design) -> tuple[pd.DataFrame, Truth]:
    """Draw the log of a `RetailDesign` or a `PaperDesign`, in memory. The same design gives the same log.

    Returns:
        A frame with a row for each purchase, and the `Truth` behind it.

    Example:
        >>> log, truth = simulate(RetailDesign(customers=50, products=20))
        >>> list(log.columns), truth.loadings.shape
        (['customer', 'product', 'time', 'basket'], (20, 3))
    """
    source = _source(design)
    log = pa.concat_tables(source.part(index) for index in range(source.n_parts))
    return log.to_pandas(), Truth(design, source)


def write_simulation(design: Design, out: files.PathLike, *, client: Any = None, overwrite: bool = False) -> Truth:
    """Write the log that `simulate` would give as Parquet files, and return its `Truth`.

    Args:
        design: A `RetailDesign` or a `PaperDesign`.
        out: A new or empty folder, local or on S3. The log goes to `out/log`, and the truth to `out/truth`.
        client: A Dask client, whose workers then draw and write the files. By default this thread does.
        overwrite: Replace a simulation that is already there. Other files are never replaced.
    """
    out, source = files.absolute(out), _source(design)
    runner = Runner() if client in (None, "serial") else checked_runner(client)
    runner.check_shared(out, MANIFEST)  # before an earlier simulation is deleted
    _clear(out, overwrite)
    files.write_bytes(f"{out}/{_STARTED}", f"Written while simulation {uuid.uuid4()} is under way.\n".encode())
    runner.check_shared(out, _STARTED)
    n_events = 0
    for done, rows in enumerate(runner.stream(_write_part, range(source.n_parts), (source, out)), start=1):
        n_events += rows
        if 10 * done // source.n_parts > 10 * (done - 1) // source.n_parts:
            logging.getLogger("dfa_dask").info(f"Wrote {done} of {source.n_parts} files, {n_events:,} events")
    write_truth(design, source, out, runner, n_events)
    with or_left_behind(f"{out}/{_STARTED}", "is no longer needed"):
        files.remove(f"{out}/{_STARTED}")
    return Truth(design, source)


def _source(design: Design) -> Source:
    if isinstance(design, PaperDesign):
        return PaperSource(design)
    if isinstance(design, RetailDesign):
        return RetailSource(design)
    raise InputError(f"Cannot simulate {design!r}. Give a PaperDesign or a RetailDesign.")


def _clear(out: str, overwrite: bool) -> None:
    """Make room for a simulation. Nothing but an earlier simulation is ever deleted."""
    fs, path = files.locate(out)
    if files.retry(lambda: fs.isfile(path), out):
        raise InputError(f"{redact(out)} is a file. Name a new or empty folder.")
    names = files.list_files(out)
    if names and not ({MANIFEST, _STARTED} & set(names) and all(map(_OWN_FILE.fullmatch, names))):
        raise InputError(f"{redact(out)} holds files that are not a simulation. Name a new or empty folder.")
    if MANIFEST in names and not overwrite:
        raise InputError(f"{redact(out)} already holds a simulation. Use --overwrite, or another folder.")
    if names:
        files.write_bytes(f"{out}/{_STARTED}", b"")
        for name in (MANIFEST, "log", "truth/paths"):
            files.remove(f"{out}/{name}")


def _write_part(index: int, job: tuple[Source, str]) -> int:
    source, out = job
    if not files.exists(f"{out}/{_STARTED}"):
        raise InputError(f"A worker cannot see {redact(out)}. Use an s3:// URL or a folder that all share.")
    table = source.part(index)
    write_table(f"{out}/log/part-{index:06d}.parquet", table)
    return table.num_rows
