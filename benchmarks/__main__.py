"""Run benchmarks one after another and print their figures. Use a quiet machine."""

import os

# Baselines are single-threaded, and this must be set before NumPy loads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", AWS_EC2_METADATA_DISABLED="true")

import json
import logging
from importlib import import_module

import click

SPEED = {
    "optimum": "grocery:optimum",
    "reference": "rivals:against_reference",
    "glmpca": "rivals:against_glmpca",
    "kernel": "kernel:measure",
    "driver": "kernel:driver_step",
    "workers": "workers:measure",
    "blocks": "rounds:by_blocks",
    "sixteen": "rounds:on_sixteen_workers",
    "pipeline": "grocery:pipeline",
    "pooled": "grocery:pooled",
    "catalogue": "catalogue:measure",
    "csv": "csv_reading:measure",
}
SCALE = {f"scale-{name}": f"scale:{name}" for name in ("small", "medium", "large", "wide", "billion")} | {
    "scale-ranks": "scale:default_ranks",
    "scale-joins": "joins:measure",
    "scale-s3": "scale:on_s3",
    "scale-retail-small": "scale:retail_small",
    "scale-requests": "partitioning:requests",
    "scale-shuffles": "partitioning:against_dask",
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*SPEED, *SCALE]))
def command(names: tuple[str, ...]) -> None:
    """Run the named benchmarks; by default all but the scale-* ones."""
    import dfa_dask

    logging.getLogger(dfa_dask.__name__).setLevel(logging.WARNING)
    for name in names or SPEED:
        module, function = (SPEED | SCALE)[name].split(":")
        figures = getattr(import_module(f"benchmarks.{module}"), function)()
        rounded = json.loads(json.dumps(figures), parse_float=lambda text: float(f"{float(text):.7g}"))
        click.echo(json.dumps({name: rounded}, indent=1))


if __name__ == "__main__":
    command()
