"""For scripts that should behave as the `dfa-dask` command does: its cluster flags, exits, output and storage."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dfa_dask.cli import options as flags
from dfa_dask.cli.exits import run
from dfa_dask.cli.options import cluster_options
from dfa_dask.cli.tables import describe, rank_table
from dfa_dask.cluster import checked_runner
from dfa_dask.runtime import access, files
from dfa_dask.runtime.redaction import redact

if TYPE_CHECKING:
    from dfa_dask.model import Model

__all__ = ["Folder", "cluster_from", "cluster_options", "redact", "run", "summary"]


@contextmanager
def cluster_from(options: dict[str, Any]) -> Iterator[Any]:
    """Give a Dask client for the values of the `cluster_options` flags. Workers that run other code are refused."""
    with flags.cluster_from(options) as client:
        checked_runner(client)
        yield client


def summary(model: "Model", out: str) -> str:
    """Text to print after a fit: the table of ranks, and a line that describes the model stored at `out`."""
    return f"{rank_table(model)}\n\n{describe(model, out)}"


class Folder:
    """The files of a folder, local or on S3. Requests are retried during a brief outage."""

    def __init__(self, path: files.PathLike, *, storage_options: Mapping[str, Any] | None = None) -> None:
        access.grant(storage_options, path)
        self.url = files.absolute(path)
        files.check_bucket(self.url)

    def names(self) -> list[str]:
        """The path of every file at any depth, relative to the folder."""
        return files.list_files(self.url)

    def read(self, name: str) -> bytes:
        """The contents of a file."""
        return files.read_bytes(f"{self.url}/{name}")

    def write(self, name: str, data: bytes) -> None:
        """Write or replace a file. A reader never sees it half written."""
        files.write_bytes(f"{self.url}/{name}", data)
