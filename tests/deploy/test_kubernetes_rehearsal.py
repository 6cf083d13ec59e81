import asyncio
import io
import json
import re
import signal
import ssl

import pandas as pd
import pytest
from dask.utils import parse_bytes
from distributed.comm import connect

from dfa_dask.runtime import files
from tests.deploy.certificates import write_certificates
from tests.deploy.manifests import choose, edit, of_kind, pods, render, services
from tests.deploy.stage import LOOPBACK, Container, RehearsalError, Stage, image_environment

SCHEDULER = ("dfa-dask-scheduler", 8786)
JOBS = {"fit", "nightly"}


def expand(text, environment):
    return re.sub(r"\$\((\w+)\)", lambda match: environment.get(match[1], match[0]), text)


def container_of(pod, name, sources):
    """What the operator and the kubelet make of a pod. `sources` holds ConfigMaps and Secrets by name."""
    spec, environment = pod.container, {}
    for entry in spec["envFrom"]:
        (source,) = entry.values()
        environment |= sources.get(source["name"], {})
    if pod.by_operator and spec["name"] != "scheduler":
        environment["DASK_SCHEDULER_ADDRESS"] = "tcp://dfa-dask-scheduler.dfa-dask.svc.cluster.local:8786"
    if pod.by_operator and spec["name"] == "worker":
        environment["DASK_WORKER_NAME"] = name
    for entry in spec.get("env", []):
        if "value" in entry:
            environment[entry["name"]] = expand(entry["value"], environment)
        else:
            bound, resource = entry["valueFrom"]["resourceFieldRef"]["resource"].split(".")
            environment[entry["name"]] = str(parse_bytes(spec["resources"][bound][resource]))
    volumes = {one["name"]: sources.get(one.get("secret", {}).get("secretName")) for one in pod.spec["volumes"]}
    mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in spec["volumeMounts"]}
    probes = [probe["httpGet"] for key, probe in spec.items() if key.endswith("Probe")]
    health = [f"http://{LOOPBACK}:{pod.port(probe['port'])}{probe['path']}" for probe in probes]
    command = [expand(word, environment) for word in spec["command"]]
    return Container(name, command, image_environment() | environment, mounts, health)


def apply(stage, folder, s3, secrets=None):
    """Start every pod at once, as Kubernetes does, and wait for the probes."""
    objects = render(folder)
    sources = {one["metadata"]["name"]: one["data"] for one in of_kind(objects, "ConfigMap")} | (secrets or {})
    sources["dfa-dask-s3"] = {key: s3.environment[key] for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")}
    stage.ports["storage", 80] = s3.ports["s3.port"]
    for name, pod in pods(objects).items():
        for replica in range(pod.replicas):
            stage.add(container_of(pod, f"{name}-{replica}" if replica else name, sources))
    for host, service in services(objects).items():
        ((name, pod),) = [(name, pod) for name, pod in pods(objects).items() if pod.matches(service["selector"])]
        for port in service["ports"]:
            stage.ports[host, port["port"]] = stage.port(name, pod.port(port["targetPort"]))
    for name in stage.containers:
        stage.start(name, server=name not in JOBS)
    for name in stage.containers.keys() - JOBS:
        stage.wait_healthy(name)


@pytest.fixture
def output(folder, s3, retail, tmp_path):
    """Upload a small log, and make the user's edits. Gives the model's URL."""
    place = f"s3://logs/rehearsal/{tmp_path.name}"
    files.write_bytes(f"{place}/logs/all.parquet", retail[0].to_parquet())
    settings = folder / "kustomization.yaml"
    edit(settings, "s3://my-bucket/logs/", f"{place}/logs/")
    edit(settings, "s3://my-bucket/models/first", f"{place}/model")
    edit(settings, "--rank 1-5", "--rank 3 --top-products 50")
    edit(settings, "# - AWS_ENDPOINT_URL=https://s3.example.com", "- AWS_ENDPOINT_URL=http://storage:80")
    return f"{place}/model"


def check_model(output):
    assert json.loads(files.read_bytes(f"{output}/model.json"))["converged"]
    loadings = pd.read_parquet(io.BytesIO(files.read_bytes(f"{output}/loadings.parquet")))
    assert loadings.filter(like="factor").dropna().shape == (50, 3)
    assert files.exists(f"{output}/report.html")


def test_plain_job_is_evicted_resumes_and_is_retried(folder, s3, output, tmp_path):
    with Stage(tmp_path) as stage:
        apply(stage, folder, s3)
        stage.wait(lambda: "rows read" in stage.log("fit"), "the first checkpoint")
        stage.containers["fit"].process.send_signal(signal.SIGTERM)
        assert "Traceback" not in stage.wait_finished("fit", code=143)
        assert not files.exists(f"{output}/model.json")

        stage.start("fit")
        log = stage.wait_finished("fit")
        assert "Resuming" in log
        assert "\x1b" not in log
        check_model(output)

        first = files.read_bytes(f"{output}/model.json")
        stage.start("fit")
        assert "keeping it" in stage.wait_finished("fit")
        assert files.read_bytes(f"{output}/model.json") == first

        assert stage.listening_hosts() == {LOOPBACK}
        assert {"--nthreads=2", f"--memory-limit={8 * 2**30}"} <= set(stage.containers["worker"].command)


def admits(port, protocol, authority, identity=None):
    """Whether the scheduler answers a client that trusts `authority` and shows the certificate in `identity`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(authority / "ca.crt")
    context.check_hostname = False
    if identity:
        context.load_cert_chain(identity / "tls.crt", identity / "tls.key")

    async def ask():
        comm = await connect(f"{protocol}://{LOOPBACK}:{port}", timeout=10, ssl_context=context)
        await comm.write({"op": "identity"})
        answer = await comm.read()
        await comm.close()
        return answer["type"] == "Scheduler"

    try:
        return asyncio.run(ask())
    except OSError:
        return False


def test_daskjob_fits_over_tls_and_strangers_are_turned_away(folder, s3, output, tmp_path):
    ours, theirs = (write_certificates(tmp_path / name) for name in ("ours", "theirs"))
    edit(folder / "operator/daskjob.yaml", "replicas: 2", "replicas: 1")
    edit(folder / "kustomization.yaml", "MIN_WORKERS=2", "MIN_WORKERS=1")
    with Stage(tmp_path) as stage:
        apply(stage, choose(folder, "operator", "tls"), s3, {"dfa-dask-tls": ours})
        assert "Connecting to tls://" in stage.wait_finished("fit")
        check_model(output)

        port = stage.port(*SCHEDULER)
        assert admits(port, "tls", ours, ours)
        assert not admits(port, "tls", ours)
        assert not admits(port, "tls", ours, theirs)
        assert not admits(port, "tcp", ours)

        fit = stage.containers["fit"]
        fit.environment = {key: value for key, value in fit.environment.items() if "__COMM__" not in key}
        stage.start("fit").wait(60)
        assert fit.process.returncode == 2
        assert "certificate" in stage.log("fit")
        assert "Traceback" not in stage.log("fit")


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("plain/job.yaml", "--reuse", "--resume", "(?s)fit exited 2.*--resume"),
        ("operator/daskjob.yaml", "--nthreads", "--threads", "(?s)worker.* exited 2.*--threads"),
        ("plain/scheduler.yaml", "--port=8786", "--port=8785", "nothing listens at scheduler:8786"),
    ],
)
def test_rehearsal_fails_on_a_wrong_flag(folder, s3, output, tmp_path, file, old, new, complaint):
    edit(folder / file, old, new)

    def rehearse():
        with Stage(tmp_path) as stage:
            apply(stage, choose(folder, file.split("/")[0]), s3)
            stage.wait_finished("fit")

    with pytest.raises(RehearsalError, match=complaint):
        rehearse()
