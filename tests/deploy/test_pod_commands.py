"""The pods' commands: their flags, and their shell scripts around a stand-in for `dfa-dask`."""

import os
import subprocess

import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from dfa_dask.cli import cli
from tests.deploy.manifests import KUBERNETES, objects_in, pods
from tests.servers import wait_until

(CONFIG_MAP,) = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())["configMapGenerator"]
SETTINGS = dict(line.split("=", 1) for line in CONFIG_MAP["literals"])
OTHER_LISTS = {"FORECAST_OUTPUT": "lists.parquet", "FORECAST_OPTIONS": "--horizon 28d"}
WAITS = "trap 'kill $!; touch stopped; exit 143' TERM; /bin/sleep 60 & touch up; wait"


def start(folder, part, script="", **settings):
    """The part's own command, with a script for `dfa-dask` and no pauses."""
    for name, text in {"dfa-dask": f'echo "$@" >> calls\n{script}', "sleep": ""}.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    found = pods(objects_in(part))
    command = found.get("fit", found.get(part)).container["command"]
    return subprocess.Popen(command, cwd=folder, env={"PATH": f"{folder}:{os.defpath}", **SETTINGS, **settings})


def calls(folder):
    """Each call's command and options, as the real `dfa-dask` parses them."""
    lines = [line.split() for line in (folder / "calls").read_text().splitlines()]
    return [(name, cli.get_command(None, name).make_context(name, words).params) for name, *words in lines]


@pytest.mark.parametrize("part", ["plain", "operator"])
@pytest.mark.parametrize(
    ("settings", "wanted"),
    [({}, "analyze"), ({"COMMAND": "fit"}, "fit"), ({"COMMAND": ""}, "fit")],
    ids=["analyze", "fit", "unset"],
)
def test_the_job_analyses_or_fits(tmp_path, part, settings, wanted):
    assert start(tmp_path, part, FIT_OPTIONS="--rank 2 --where store=*", **settings).wait(60) == 0
    ((name, options),) = calls(tmp_path)
    assert (name, options["logs"], options["out"]) == (wanted, (SETTINGS["INPUT"],), SETTINGS["OUTPUT"])
    assert (options["rank"], options["where"], options["wait_for_workers"]) == ("2", ("store=*",), 2)
    assert name == "analyze" or options["reuse"]


@pytest.mark.parametrize(("settings", "wanted"), [({}, ["update"]), (OTHER_LISTS, ["update", "forecast"])])
def test_the_night_scores_lists_again_only_on_request(tmp_path, settings, wanted):
    assert start(tmp_path, "nightly", **settings).wait(60) == 0
    assert [(name, options["model_path"]) for name, options in calls(tmp_path)] == [
        (name, SETTINGS["OUTPUT"]) for name in wanted
    ]


def test_the_server_takes_its_token_and_more_options(tmp_path):
    assert start(tmp_path, "serve", SERVE_OPTIONS="--horizon 7d").wait(60) == 0
    ((name, options),) = calls(tmp_path)
    assert (name, options["token_file"], options["horizon"]) == ("serve", "/etc/dfa-dask/token", "7d")


@pytest.mark.parametrize("part", ["plain", "operator"])
def test_dask_takes_its_flags_and_listens_at_the_ports_that_its_pods_name(part):
    found = pods(objects_in(part))
    for name, program in {"scheduler": dask_scheduler.main, "worker": dask_worker.main}.items():
        container = found[name].container
        words = [word.replace("$(CPU_LIMIT)", "2") for word in container["command"][2:]]
        options = program.make_context(name, words).params
        ports = [options.get("port"), options["dashboard_address"].lstrip(":")]
        assert [int(port) for port in ports if port] == [port["containerPort"] for port in container["ports"]]


@pytest.mark.parametrize(("codes", "tries", "last"), [("0", 1, 0), ("2", 1, 2), ("1 137 0", 3, 0), ("1 " * 9, 7, 1)])
def test_the_operators_runner_retries_as_the_plain_job_does(tmp_path, codes, tries, last):
    runner = start(tmp_path, "operator", f"exit $(echo {codes} | cut -d ' ' -f $(wc -l < calls))")
    assert (runner.wait(60), len(calls(tmp_path))) == (last, tries)


@pytest.mark.parametrize(("failing", "code"), [("update", 1), ("update", 2), ("forecast", 2)])
def test_a_nights_failure_is_the_pods_and_no_forecast_follows_it(tmp_path, failing, code):
    assert start(tmp_path, "nightly", f"[ $1 != {failing} ] || exit {code}", **OTHER_LISTS).wait(60) == code
    assert calls(tmp_path)[-1][0] == failing


@pytest.mark.parametrize(
    ("part", "during"),
    [("plain", "analyze"), ("operator", "analyze"), ("nightly", "update"), ("nightly", "forecast"), ("serve", "serve")],
)
def test_sigterm_reaches_each_command(tmp_path, part, during):
    pod = start(tmp_path, part, f"[ $1 = {during} ] || exit 0; {WAITS}", **OTHER_LISTS)
    wait_until((tmp_path / "up").exists, during)
    pod.terminate()
    assert pod.wait(60) == 143
    assert (tmp_path / "stopped").exists()
