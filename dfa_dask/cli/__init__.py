"""The `dfa-dask` command. Heavy libraries are imported inside the commands, so that help is instant."""

from importlib import import_module

import click

from dfa_dask.cli.exits import run
from dfa_dask.runtime.allocator import keep_freed_memory
from dfa_dask.version import __version__

_COMMANDS = (
    "analyze",
    "inspect",
    "fit",
    "update",
    "report",
    "serve",
    "outlook",
    "predict",
    "forecast",
    "audience",
    "customers",
    "evaluate",
    "transform",
    "changes",
    "shifts",
    "features",
    "holdout",
    "effect",
    "prices",
    "simulate",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"dfa_dask.cli.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="dfa-dask")
def cli() -> None:
    """Answer a shop's questions from its log of purchases. Start with `analyze`.

    Any path may be an s3:// URL. A SPAN is 28d, 4w or 12h, or a plain number if the log's times are numbers. An output
    FILE is Parquet or CSV by its ending. Results go to stdout, and progress and warnings to stderr.
    `python -m dfa_dask` is the same command.

    The exit codes are:

    \b
    - 0: done.
    - 1: the cluster, the storage or the program failed. A stored model is
      unchanged, and the same command resumes.
    - 2: bad input or usage. One message names the cure.
    - 130, 143: stopped by Ctrl-C or SIGTERM. The same command resumes.
    """


def main(args: list[str] | None = None) -> None:
    keep_freed_memory()
    run(cli, args, "dfa-dask")
