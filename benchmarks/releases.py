"""This checkout against another, such as an earlier release: `python -m benchmarks.releases CHECKOUT LOG...`."""

import tempfile
from pathlib import Path
from typing import Any

import click

from benchmarks.retail_logs import LOGS
from benchmarks.timing import process_seconds

ROOT = Path(__file__).parent.parent


def seconds_in(checkout: Path, *arguments: Any) -> float:
    return process_seconds(*arguments, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1")


@click.command()
@click.argument("other", metavar="CHECKOUT", type=click.Path(exists=True, file_okay=False, path_type=Path))
@LOGS
@click.option("--repeats", default=3, help="Pairs of runs, taken in turns.")
def main(other: Path, paths: tuple[Path, ...], repeats: int) -> None:
    """Time `analyze` on each log, as whole processes. A first pair, which compiles the kernels, does not count."""
    checkouts = other.resolve(), ROOT

    def pair(path: Path) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            command = "dfa_dask", "analyze", path, "--out"
            return [seconds_in(each, *command, f"{folder}/{at}") for at, each in enumerate(checkouts)]

    pair(paths[0])
    for path in paths:
        for theirs, ours in (pair(path) for _ in range(repeats)):
            print(f"{path.name}: {theirs:.1f} s there, {ours:.1f} s here: {ours / theirs:.2f}", flush=True)


if __name__ == "__main__":
    main()
