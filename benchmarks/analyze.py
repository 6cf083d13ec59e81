"""`dfa-dask analyze` from a wheel installed outside the checkout: `python -m benchmarks.analyze LOG...`."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import click

from benchmarks.timing import timed

ROOT = Path(__file__).parent.parent
_SOURCES = ("dfa_dask", "pipelines")
_FILES = ("pyproject.toml", "README.md", "LICENSE")


def install(work: Path) -> Path:
    """A new environment with the pinned libraries and a wheel of this checkout. Returns its command."""
    source, python = work / "source", work / "venv/bin/python"
    for name in _SOURCES:  # a copy, so that the build leaves nothing in the checkout and takes no compiled kernel
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in _FILES:
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "venv", work / "venv"], check=True)
    pip = [python, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", work / "wheel", source], check=True)
    subprocess.run([*pip, "install", "-r", ROOT / "requirements/runtime.txt"], check=True)
    subprocess.run([*pip, "install", "--no-deps", *(work / "wheel").glob("*.whl")], check=True)
    return python.with_name("dfa-dask")


@click.command()
@click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--work", type=click.Path(path_type=Path), help="A new folder to keep the environment and results in.")
def main(paths: tuple[Path, ...], work: Path | None) -> None:
    """Time each log as a whole command. The first also pays for compiling the kernels, so it is run twice.

    A table of products beside a log, as `NAME_products.parquet`, is passed with it.
    """
    with tempfile.TemporaryDirectory() as temporary:
        work = (work or Path(temporary)).resolve()
        command = install(work)
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        environment["NUMBA_CACHE_DIR"] = str(work / "kernels")
        click.echo("| Log | Seconds | Of which the fit | Rank | Horizon | NDCG@10 | Best baseline |")
        click.echo("|---" * 7 + "|")
        for number, path in enumerate((paths[0], *paths)):
            out, arguments = work / f"{number}-{path.name.partition('.')[0]}", [command, "analyze", path.resolve()]
            if (products := path.with_name(f"{path.name.partition('.')[0]}_products.parquet")).exists():
                arguments += ["--products", products.resolve()]
            run = partial(subprocess.run, cwd=work, env=environment, capture_output=True, text=True)
            seconds, done = timed(partial(run, [*arguments, "--out", out]))
            if done.returncode:
                raise click.ClickException(done.stderr)
            click.echo(_row(path.name + ", first use" * (number == 0), seconds, out))


def _row(name: str, seconds: float, out: Path) -> str:
    info = json.loads((out / "model.json").read_text())
    evaluation, lists = json.loads((out / "answers/backtest.json").read_text())["evaluation"], "- | -"
    if evaluation is not None:
        ndcg = {rule: scores["ndcg_at_10"] for rule, scores in evaluation["scores"].items()}
        lists = f"{ndcg.pop('forecast'):.3f} | {max(ndcg.values()):.3f}"
    fit = sum(info["seconds"].values())
    return f"| {name} | {seconds:.0f} | {fit:.0f} | {info['rank']} | {info['analysis']['horizon']} | {lists} |"


if __name__ == "__main__":
    main()
