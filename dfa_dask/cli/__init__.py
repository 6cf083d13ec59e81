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
    """Find tastes, segments and next purchases in a retail log. Start with `analyze`. Any path may be an s3:// URL."""


def main(args: list[str] | None = None) -> None:
    keep_freed_memory()
    run(cli, args, "dfa-dask")
