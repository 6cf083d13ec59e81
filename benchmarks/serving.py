"""`dfa-dask serve` under load: `python -m benchmarks.serving MODEL`.

Each client asks for random customers, one request after another, on a connection of its own.
"""

import http.client
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import click
import numpy as np
import pandas as pd
import psutil


def latencies(port: int, paths: list[str]) -> list[float]:
    connection, seconds = http.client.HTTPConnection("127.0.0.1", port), []
    for path in paths:
        began = time.perf_counter()
        connection.request("GET", path)
        answer = connection.getresponse()
        text = answer.read()
        seconds.append(time.perf_counter() - began)
        if answer.status != 200:
            raise click.ClickException(f"{path}: {answer.status} {text[:200]}")
    return seconds


@click.command(help=__doc__)
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.option("--requests", default=2000)
def main(model: Path, requests: int) -> None:
    ids = pd.read_parquet(model / "history", columns=["customer"], read_dictionary=["customer"])[
        "customer"
    ].cat.categories
    rng, began = np.random.default_rng(0), time.perf_counter()
    command = [sys.executable, "-m", "dfa_dask", "serve", model, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            port = int(re.search(r":(\d+)/", process.stdout.readline())[1])
            latencies(port, ["/api/health"])
            print(f"{len(ids):,} customers: ready in {time.perf_counter() - began:.1f} s")
            print(
                "| Route | Clients | Median, ms | 95th percentile | A second | Memory, GB |", "|---" * 6 + "|", sep="\n"
            )
            for route, clients, count in [
                ("/api/customers/{}/recommendations", 1, requests // 4),
                ("/api/customers/{}/recommendations", 8, requests),
                ("/api/customers/{}", 8, requests // 4),
                ("/customers/{}", 1, 50),
                ("/search?q={}", 1, 10),
            ]:
                paths = [route.format(quote(key, safe="")) for key in ids[rng.integers(len(ids), size=count)]]
                began = time.perf_counter()
                with ThreadPoolExecutor(clients) as pool:
                    each = pool.map(latencies, [port] * clients, [paths[at::clients] for at in range(clients)])
                    median, slow = 1000 * np.quantile(np.concatenate(list(each)), [0.5, 0.95])
                pace, memory = (
                    count / (time.perf_counter() - began),
                    psutil.Process(process.pid).memory_info().rss / 1e9,
                )
                print(f"| `{route.format('ID')}` | {clients} | {median:.0f} | {slow:.0f} | {pace:.0f} | {memory:.2f} |")
        finally:
            process.terminate()


if __name__ == "__main__":
    main()
