"""This checkout against another, such as an earlier release: `python -m benchmarks.releases CHECKOUT LOG...`."""

import tempfile
from pathlib import Path
from typing import Any

import click

from benchmarks.retail_logs import LOGS
from benchmarks.scale import RETAIL
from benchmarks.timing import process_seconds

ROOT = Path(__file__).parent.parent


def seconds_in(checkout: Path, *arguments: Any) -> float:
    return process_seconds(*arguments, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1")


@click.command()
@click.argument("other", metavar="CHECKOUT", type=click.Path(exists=True, file_okay=False, path_type=Path))
@LOGS
@click.option("--repeats", default=3, help="Pairs of runs, taken in turns.")
@click.option("--fit", is_flag=True, help="Time a retail fit at rank 16 instead, and implicit's ALS beside it.")
@click.option("--flags", default="", help='For both checkouts, such as "--workers 2 --memory-limit 3GB".')
@click.option("--warm-up", type=click.Path(exists=True, path_type=Path), help="A smaller log for the first pair.")
def main(other: Path, paths: tuple[Path, ...], repeats: int, fit: bool, flags: str, warm_up: Path | None) -> None:
    """Time `analyze` on each log, as whole processes. A first pair, which compiles the kernels, does not count."""
    checkouts, words = (other.resolve(), ROOT), ("fit", *RETAIL) if fit else ("analyze",)

    def pair(path: Path) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            command = "dfa_dask", *words, path, *flags.split(), "--out"
            return [seconds_in(each, *command, f"{folder}/{at}") for at, each in enumerate(checkouts)]

    pair(warm_up or paths[0])
    for path in paths:
        for theirs, ours in (pair(path) for _ in range(repeats)):
            print(f"{path.name}: {theirs:.1f} s there, {ours:.1f} s here: {ours / theirs:.2f}", flush=True)
            if fit:
                als = process_seconds("benchmarks.als", path, OMP_NUM_THREADS="2")
                print(f"  ALS: {als:.1f} s, so {theirs / als:.1f} times there, and {ours / als:.1f} here", flush=True)


if __name__ == "__main__":
    main()
