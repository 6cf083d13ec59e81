"""The CronJob: held to the fit's Job, and rehearsed."""

import io
import os
import subprocess

import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.runtime import files
from tests.deploy.certificates import write_certificates
from tests.deploy.manifests import choose, edit, of_kind, pods, render
from tests.deploy.stage import Stage
from tests.deploy.test_kubernetes_rehearsal import apply
from tests.deploy.test_manifests import NEWEST, OLDEST, validate
from tests.servers import wait_until


def with_nightly(folder):
    edit(folder / "kustomization.yaml", "# - nightly", "- nightly")
    return folder


def test_it_is_opt_in_and_the_schemas_accept_it(folder):
    assert not of_kind(render(folder), "CronJob")
    (cron,) = of_kind(render(with_nightly(folder)), "CronJob")
    for version in (OLDEST, NEWEST):
        validate([cron], None, version)
    edit(folder / "nightly/cronjob.yaml", "timeZone:", "timezone:")
    with pytest.raises(Exception, match="'timezone' was unexpected"):
        validate(of_kind(render(folder), "CronJob"), None)


def test_it_is_guarded_and_retried_as_the_fit_is(folder):
    objects = render(with_nightly(folder))
    (cron,), (job,), (policy,) = (of_kind(objects, kind) for kind in ("CronJob", "Job", "NetworkPolicy"))
    nightly, fit, run = pods(objects)["nightly"], pods(objects)["fit"], cron["spec"]["jobTemplate"]["spec"]
    assert nightly.spec | {"containers": None} == fit.spec | {"containers": None}
    own = dict.fromkeys(("name", "command", "env", "resources"))
    assert nightly.container | own == fit.container | own
    assert nightly.container["resources"]["limits"] == nightly.container["resources"]["requests"]
    assert nightly.matches(policy["spec"]["podSelector"]["matchLabels"])
    assert cron["spec"]["concurrencyPolicy"] == "Forbid"
    assert run["activeDeadlineSeconds"] < 86400
    job["spec"]["podFailurePolicy"]["rules"][1]["onExitCodes"]["containerName"] = "nightly"
    assert all(run[key] == job["spec"][key] for key in ("backoffLimit", "podFailurePolicy"))


def start_with(folder, script):
    """The pod's command, with a script for `dfa-dask`."""
    (folder / "dfa-dask").write_text(f"#!/bin/sh\necho $1 >> calls\n{script}\n")
    (folder / "dfa-dask").chmod(0o755)
    command = pods(render(with_nightly(folder)))["nightly"].container["command"]
    return subprocess.Popen(command, cwd=folder, env={"PATH": f"{folder}:{os.defpath}"})


@pytest.mark.parametrize(("failing", "code"), [("update", 1), ("update", 2), ("forecast", 2)])
def test_a_failure_is_the_pods_and_no_forecast_follows_it(folder, failing, code):
    assert start_with(folder, f"[ $1 != {failing} ] || exit {code}").wait(60) == code
    assert (folder / "calls").read_text().split()[-1] == failing


@pytest.mark.parametrize("during", ["update", "forecast"])
def test_sigterm_reaches_each_command(folder, during):
    waits = "trap 'kill $!; touch stopped; exit 143' TERM; sleep 60 & touch up; wait"
    pod = start_with(folder, f"[ $1 = {during} ] || exit 0; {waits}")
    wait_until((folder / "up").exists, during)
    pod.terminate()
    assert pod.wait(60) == 143
    assert (folder / "stopped").exists()


def test_a_night_updates_and_forecasts_in_one_pod_under_the_tls_settings(folder, s3, retail, tmp_path):
    place, log = f"s3://logs/rehearsal/{tmp_path.name}", retail[0]
    days = log["time"].dt.normalize()
    last = days.max()
    first = DynamicFactorAnalysis(method="retail", rank=1).fit(
        log[days < last], client="serial", out=f"{place}/models/first", report=False
    )
    files.write_bytes(f"{place}/recent/a.parquet", log[days >= last - pd.Timedelta("2D")].to_parquet())
    settings = choose(folder, "nightly", "tls") / "kustomization.yaml"
    settings.write_text(settings.read_text().replace("s3://my-bucket", place))
    edit(settings, "# - AWS_ENDPOINT_URL=https://s3.example.com", "- AWS_ENDPOINT_URL=http://storage:80")
    with Stage(tmp_path) as stage:
        apply(stage, folder, s3, {"dfa-dask-tls": write_certificates(tmp_path / "tls")})
        assert stage.containers.keys() == {"nightly"}
        assert "Traceback" not in stage.wait_finished("nightly")
    model = load_model(f"{place}/models/first")
    assert first.info["n_events"] < model.info["n_events"] <= first.info["n_events"] + (days == last).sum()
    forecast = pd.read_parquet(io.BytesIO(files.read_bytes(f"{place}/forecasts/latest.parquet")))
    assert forecast["customer"].nunique() == model.info["n_customers"]
