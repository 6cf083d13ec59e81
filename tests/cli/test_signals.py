"""A command stops on a signal, wherever that finds it."""

import signal
import subprocess
import sys

import pytest

SCRIPT = """
import ctypes, signal, sys, threading, time, weakref
import click
from dfa_dask.cli import signals
from dfa_dask.cli.exits import run

def strike(*_):
    signal.raise_signal(int(sys.argv[2]))

def plain():
    strike()

def finalizer():
    type("Doomed", (), {"__del__": strike})()

def weak_reference():
    return weakref.ref(set(), strike)

def foreign_callback():
    ctypes.CFUNCTYPE(None)(strike)()

def caught():
    try:
        strike()
    except BaseException:
        pass

def converted():
    try:
        strike()
    except BaseException as error:
        raise ImportError from error

def deaf():
    signals._SECONDS_TO_STOP = 0.3
    try:
        strike()
    finally:
        threading.Event().wait()

@click.command()
def command():
    try:
        globals()[sys.argv[1]]()
        threading.Event().wait()
    finally:
        try:
            raise OSError
        except OSError:
            time.sleep(2.5 * signals._REPEAT_SECONDS)
        print("cleaned up")

signals._REPEAT_SECONDS = 0.02
run(command, [])
"""


def struck(place, number):
    return subprocess.run(
        [sys.executable, "-c", SCRIPT, place, str(number)], capture_output=True, text=True, timeout=60
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("place", ["plain", "finalizer", "weak_reference", "foreign_callback", "caught", "converted"])
def test_a_signal_is_never_lost(place, number):
    done = struck(place, number)
    assert (done.returncode, done.stdout) == (128 + number, "cleaned up\n")
    assert done.stderr == "Stopped. An unfinished fit resumes when you run the same command again.\n"


def test_a_command_that_cannot_be_interrupted_is_ended():
    assert struck("deaf", signal.SIGTERM).returncode == 143
