"""How a command ends: one message on stderr, and an exit code that a scheduler can act on."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from functools import partial
from typing import Any, NoReturn

import click

from dfa_dask.cli.signals import Stopped, stopping_on_signals
from dfa_dask.errors import ClusterError, InputError, with_flags
from dfa_dask.runtime.redaction import redact


def run(command: click.Command, args: list[str] | None = None, name: str | None = None) -> NoReturn:
    """Exit 0 on success, 2 on bad input, 1 on other failures, 130 on Ctrl-C and 143 on SIGTERM."""
    # Set before NumPy loads: Dask's threads fill the cores, and idle BLAS threads would spin against them.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    gc.set_threshold(50_000)  # the default has the collector sweep hundreds of times while libraries load
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, set())
        code = _outcome(command, args, name)
    atexit.register(gc.freeze)  # or Python spends half a second collecting what is about to go anyway
    sys.exit(code)


def _outcome(command: click.Command, args: list[str] | None, name: str | None) -> int:
    try:
        with stopping_on_signals():
            command.main(args, prog_name=name, standalone_mode=False)
    except click.ClickException as error:
        click.echo(redact(error.format_message()) if _is_help(error) else _usage(error), err=True)
        return error.exit_code
    except InputError as error:
        return _say(f"Error: {with_flags(error)}", 2)
    except (ClusterError, OSError) as error:
        return _say(f"Error: {with_flags(error)}", 1)
    except Stopped as stop:
        resumes = (sys.argv[1:] if args is None else args)[:1] != ["serve"]
        advice = " An unfinished fit resumes when you run the same command again." * resumes
        return _say(f"Stopped.{advice}", 128 + stop.number)
    except Exception:
        return _say(traceback.format_exc(), 1)
    return 0


def _is_help(error: click.ClickException) -> bool:
    return isinstance(error, click.exceptions.NoArgsIsHelpError)


def _usage(error: click.ClickException) -> str:
    context = getattr(error, "ctx", None)
    return redact(f"Error: {error.format_message()}" + (f" See `{context.command_path} --help`." if context else ""))


def _say(message: str, code: int) -> int:
    click.echo(redact(message), err=True)
    return code


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Once: a command checks its request before it starts a cluster, and again there."""
    if (text := redact(f"Warning: {message}")) not in shown:
        shown.add(text)
        print(text, file=sys.stderr, flush=True)
