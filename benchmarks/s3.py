"""A SeaweedFS server on loopback that holds a log, and counts its requests."""

import os
import re
import tempfile
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from dfa_dask.runtime import files
from tests.servers import S3Server, free_ports


@contextmanager
def s3_holding(log: Path) -> Iterator[Callable[[], int]]:
    """The files are under s3://logs/log/. Gives a function that tells the server's own count of requests."""
    with tempfile.TemporaryDirectory() as folder:
        server = S3Server(folder)
        port = server.ports["metricsPort"] = free_ports(1)[0]

        def requests() -> int:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"http://127.0.0.1:{port}/metrics"
            ) as page:
                return sum(
                    map(int, re.findall(r"^SeaweedFS_s3_request_total\S* (\d+)", page.read().decode(), re.MULTILINE))
                )

        with server, mock.patch.dict(os.environ, server.environment):
            for path in log.iterdir():
                files.write_bytes(f"s3://logs/log/{path.name}", path.read_bytes())
            yield requests
