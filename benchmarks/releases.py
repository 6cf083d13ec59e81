"""This checkout against another, such as an earlier release: `python -m benchmarks.releases CHECKOUT LOG...`."""

import tempfile
from pathlib import Path
from typing import Any

import click

from benchmarks.retail_logs import LOGS
from benchmarks.timing import process_seconds
from dfa_dask import load_model

ROOT = Path(__file__).parent.parent


def seconds_in(checkout: Path, *arguments: Any) -> float:
    return process_seconds(*arguments, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1")


@click.command()
@click.argument("other", metavar="CHECKOUT", type=click.Path(exists=True, file_okay=False, path_type=Path))
@LOGS
def main(other: Path, paths: tuple[Path, ...]) -> None:
    """Time the grocery pipeline, and each log's default fit by the kernel and pooled methods, as whole processes."""
    checkouts, methods = (other.resolve(), ROOT), ("kernel", "pooled")
    commands = {"grocery pipeline": ["pipelines.grocery"]} | {
        f"{path.name}, {method}": ["dfa_dask", "fit", path, "--method", method] for path in paths for method in methods
    }
    with tempfile.TemporaryDirectory() as folder:
        for checkout in checkouts:
            for method in methods:  # compiles the kernels
                rough = "--rank", "3-4", "--tolerance", 0.01, "--out", tempfile.mkdtemp(dir=folder)
                seconds_in(checkout, *commands[f"{paths[0].name}, {method}"], *rough)
        for name, command in commands.items():
            outs = [tempfile.mkdtemp(dir=folder) for _ in checkouts]
            theirs, ours = (seconds_in(each, *command, "--out", out) for each, out in zip(checkouts, outs, strict=True))
            ranks = " and ".join(str(load_model(out).rank) for out in outs)
            print(f"{name}: {theirs:.0f} s there, {ours:.0f} s here: {ours / theirs:.2f}; ranks {ranks}", flush=True)


if __name__ == "__main__":
    main()
