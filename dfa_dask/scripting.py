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
    """The client that the flags of `cluster_options` ask for, once its workers are known to run this code."""
    with flags.cluster_from(options) as client:
        checked_runner(client)
        yield client


def summary(model: "Model", out: str) -> str:
    """The table of ranks, and a line on the model that is stored at `out`."""
    return f"{rank_table(model)}\n\n{describe(model, out)}"


class Folder:
    """Files in a local folder or on S3. A write is whole or absent, and a brief outage is sat out."""

    def __init__(self, path: files.PathLike, *, storage_options: Mapping[str, Any] | None = None) -> None:
        access.grant(storage_options, path)
        self.url = files.absolute(path)
        files.check_bucket(self.url)

    def names(self) -> list[str]:
        """Every file at any depth, relative to the folder."""
        return files.list_files(self.url)

    def read(self, name: str) -> bytes:
        return files.read_bytes(f"{self.url}/{name}")

    def write(self, name: str, data: bytes) -> None:
        files.write_bytes(f"{self.url}/{name}", data)
