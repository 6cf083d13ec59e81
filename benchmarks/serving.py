"""`dfa-dask serve` under load: `python -m benchmarks.serving MODEL [--against CHECKOUT MODEL]`.

Each client asks for random customers, one request after another, on a connection of its own. The servers take turns.
"""

import asyncio
import os
import random
import re
import secrets
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import click
import numpy as np
import pandas as pd
import psutil

from benchmarks.releases import ROOT

TOKEN = secrets.token_hex(16)
LIST, PAGE = "/api/customers/ID/recommendations", "/customers/ID"
LOADS = [  # the route, its clients, and those who ask for pages meanwhile
    (LIST, 1, 0),
    (LIST, 8, 0),
    (f"{LIST}?top=20", 8, 0),
    ("/api/customers/ID", 8, 0),
    (PAGE, 1, 0),
    ("/search?q=ID", 1, 0),
    (LIST, 1, 8),
    ("/api/health", 1, 8),
]
Folder = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


@dataclass(frozen=True)
class Running:
    name: str
    port: int
    process: psutil.Process
    ids: list[str]

    @property
    def gigabytes(self) -> float:
        return sum(each.memory_info().rss for each in [self.process, *self.process.children()]) / 1e9


@contextmanager
def started(name: str, checkout: Path, model: Path, *flags: str) -> Iterator[Running]:
    ids = pd.read_parquet(model / "answers/parquet/customers.parquet", columns=["customer"])["customer"]
    command = [sys.executable, "-m", "dfa_dask", "serve", model, "--port", "0", *flags]
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1", "DFA_DASK_TOKEN": TOKEN}
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            if not (ready := re.search(r":(\d+)/$", process.stdout.readline())):
                raise click.ClickException(f"{checkout} cannot serve {model}.")
            print(f"{name}: {len(ids):,} customers, ready in {time.perf_counter() - began:.1f} s", flush=True)
            yield Running(name, int(ready[1]), psutil.Process(process.pid), [quote(key, safe="") for key in ids])
        finally:
            process.terminate()


async def client(server: Running, route: str, seconds: float) -> list[float]:
    """Each request's seconds. It speaks bare HTTP, since a library's client would be slower than the server."""
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    latencies, end = [], time.perf_counter() + seconds
    while (began := time.perf_counter()) < end or not latencies:
        path = route.replace("ID", random.choice(server.ids))
        writer.write(f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
        latencies.append(time.perf_counter() - began)
        if not head.startswith(b"HTTP/1.1 200"):
            raise click.ClickException(f"{path}: {head[:12]} {body[:200]}")
    writer.close()
    return latencies


async def load(server: Running, route: str, clients: int, of_pages: int, seconds: float) -> tuple[float, float, float]:
    """The median and the 95th percentile in ms, and the requests a second."""
    await client(server, route, 0)  # a route's first request makes what the others share
    each = await asyncio.gather(*(client(server, asked, seconds) for asked in [route] * clients + [PAGE] * of_pages))
    latencies = np.concatenate(each[:clients])
    return *(1000 * np.quantile(latencies, [0.5, 0.95])), len(latencies) / max(map(sum, each[:clients]))


@click.command(help=__doc__)
@click.argument("model", type=Folder)
@click.option("--against", type=(Folder, Folder), metavar="CHECKOUT MODEL", help="Another release, and its analysis.")
@click.option("--workers", default=1, help="Of this checkout's server.")
@click.option("--seconds", default=3.0, help="For each row.")
def main(model: Path, against: tuple[Path, Path] | None, workers: int, seconds: float) -> None:
    random.seed(0)
    with ExitStack() as stack:
        servers = [stack.enter_context(started("other", *against))] if against else []
        servers.append(stack.enter_context(started("this", ROOT, model, "--workers", str(workers))))
        print("| Route | Clients | Server | Median, ms | 95th percentile, ms | A second | Ratio | Memory, GB |")
        print("|---" * 8 + "|")
        for route, clients, of_pages in LOADS:
            crowd, rates = f"{clients}, beside {of_pages} of pages" if of_pages else clients, []
            for server in servers:
                median, slow, rate = asyncio.run(load(server, route, clients, of_pages, seconds))
                rates.append(rate)
                figures = f"{median:.1f} | {slow:.1f} | {rate:,.0f} | {rate / rates[0]:.1f} | {server.gigabytes:.2f}"
                print(f"| `{route}` | {crowd} | {server.name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
