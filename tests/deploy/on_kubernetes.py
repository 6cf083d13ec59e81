"""The manifests under a real control plane and Dask operator. It needs root, so only `make test-kubernetes` runs it."""

import asyncio
import io
import os
import re
import ssl
import subprocess
import urllib.error
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest
from distributed.comm import connect

from dfa_dask import load_model
from dfa_dask.runtime import files
from dfa_dask.simulate import RetailDesign, simulate
from tests.deploy import node as nodes
from tests.deploy.certificates import write_certificates
from tests.deploy.container import KERNELS
from tests.deploy.control_plane import NAMESPACE, control_plane
from tests.deploy.manifests import KUBERNETES, edit
from tests.serve.servers import Server
from tests.servers import BIN, S3Server

TOKEN = "a-token-for-the-test"
OPTIONS = "--rank 2 --horizon 28d"
BATCH, DASK = "apis/batch/v1", "apis/kubernetes.dask.org/v1"


@pytest.fixture(scope="module")
def network():
    if os.geteuid() or subprocess.check_output(["ip", "link", "show", "up"]):
        pytest.fail("Run this as root with `make test-kubernetes`, which gives it a network of its own.")
    nodes.make_network()


@pytest.fixture(scope="module")
def s3(network, tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3"), nodes.ADDRESS) as server, pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment.items():
            patch.setenv(name, value)
        yield server


@pytest.fixture(scope="module")
def log(s3):
    """A small shop. All but its last day is in logs/, and its last three days are in recent/."""
    rows, _ = simulate(RetailDesign(customers=150, products=40, rank=2, separable=True))
    age = (rows["time"].max().normalize() - rows["time"].dt.normalize()).dt.days
    files.write_bytes("s3://logs/logs/all.parquet", rows[age > 0].to_parquet())
    files.write_bytes("s3://logs/recent/all.parquet", rows[age < 3].to_parquet())
    return rows


@pytest.fixture(scope="module")
def undisturbed(log):
    """The analysis of that log without Kubernetes. It also compiles the kernels, once for all pods."""
    command = [BIN / "dfa-dask", "analyze", "s3://logs/logs/", "--out", "s3://logs/undisturbed", *OPTIONS.split()]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(KERNELS)}, check=True)
    return "s3://logs/undisturbed"


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    return write_certificates(tmp_path_factory.mktemp("tls") / "ours")


@pytest.fixture(scope="module")
def plane(s3, tls, tmp_path_factory):
    """With the namespace and the Secrets that the manual has you make."""
    with control_plane(tmp_path_factory.mktemp("plane"), nodes.SERVICE_NETWORK) as running:
        nodes.register(running)
        running.kubectl("apply", "-f", KUBERNETES / "namespace.yaml")
        keys = [f"--from-literal={key}={s3.environment[key]}" for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]
        for name, words in {
            "s3": keys,
            "tls": [f"--from-file={tls}"],
            "serve": [f"--from-literal=token={TOKEN}"],
        }.items():
            running.kubectl("create", "secret", "generic", f"dfa-dask-{name}", *words)
        yield running


@pytest.fixture
def node(plane, folder, tmp_path):
    yield (running := nodes.Node(plane, tmp_path))
    plane.kubectl("delete", "-k", folder, "--ignore-not-found")
    running.kill_all()


@pytest.fixture
def output(folder, s3, tmp_path):
    """The model's URL, after a user's edits of the kustomization."""
    settings, url = folder / "kustomization.yaml", f"s3://logs/{tmp_path.name}"
    edit(settings, "s3://my-bucket/models/first", url)
    edit(settings, "# - AWS_ENDPOINT_URL=https://s3.example.com", f"- AWS_ENDPOINT_URL={s3.endpoint}")
    settings.write_text(settings.read_text().replace("s3://my-bucket", "s3://logs"))
    return url


def choose(folder, *variants, transport="tcp", **values):
    settings = folder / "kustomization.yaml"
    edit(settings, "- plain", "\n  ".join(f"- {variant}" for variant in variants))
    edit(settings, "- transport/tcp.env", f"- transport/{transport}.env")
    text = settings.read_text()
    for name, value in values.items():
        text, count = re.subn(rf"(# )?- {name}=.*", f"- {name}={value}", text)
        assert count == 1, name
    settings.write_text(text)
    return folder


def apply(plane, folder, *flags):
    """The `restricted` profile only warns about a controller's pods, until one is made."""
    return plane.kubectl("apply", "-k", folder, "--validate=strict", "--warnings-as-errors", *flags)


def outcome(node, name):
    """A Job's status, and the condition that ended it."""

    def ended():
        status = node.plane.objects("jobs", BATCH)[name]["status"]
        last = [each for each in status.get("conditions", []) if each["type"] in ("Complete", "Failed")]
        return last and (status, last[0])

    return node.wait(ended, f"the end of {name}")


def operators_verdict(node):
    """The DaskJob's last status, once the operator has deleted its cluster."""

    def ended():
        status = node.plane.objects("daskjobs", DASK)["dfa-dask"].get("status", {}).get("jobStatus")
        return status in ("Successful", "Failed") and status

    verdict = node.wait(ended, "the end of the DaskJob")
    node.wait(lambda: not node.plane.objects("deployments", "apis/apps/v1"), "the cluster to go")
    return verdict


def exit_codes(node, role):
    return [container.exit_code for container in node.started(role)]


def lists(folder):
    return pd.read_csv(io.BytesIO(files.read_bytes(f"{folder}/answers/next_purchases.csv")))


@pytest.mark.parametrize("transport", ["tcp", "tls"])
@pytest.mark.parametrize("variant", ["plain", "operator"])
def test_each_variant_is_admitted(plane, folder, variant, transport):
    made = apply(plane, choose(folder, variant, "nightly", "serve", transport=transport), "--dry-run=server")
    job = "job.batch/dfa-dask-fit" if variant == "plain" else "daskjob.kubernetes.dask.org/dfa-dask"
    assert {job, "cronjob.batch/dfa-dask-nightly", "deployment.apps/dfa-dask-serve"} <= set(made.split())


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("plain/workers.yaml", "runAsNonRoot: true", "runAsNonRoot: false", "restricted.*runAsNonRoot"),
        ("nightly/cronjob.yaml", "{drop: [ALL]}", "{}", "restricted.*capabilities"),
        ("nightly/cronjob.yaml", "containerName: nightly", "containerName: fit", "containerName"),
        ("operator/daskjob.yaml", "replicas:", "replica:", "unknown field"),
    ],
)
def test_a_broken_copy_is_not(plane, folder, file, old, new, complaint):
    edit(folder / file, old, new)
    with pytest.raises(ValueError, match=complaint):
        apply(plane, choose(folder, file.partition("/")[0]), "--dry-run=server")


def test_the_job_outlives_a_crash_and_an_eviction(undisturbed, plane, node, folder, output):
    edit(folder / "plain/job.yaml", "backoffLimit: 6", "backoffLimit: 1")  # so the eviction must count as no retry
    apply(plane, choose(folder, "plain", FIT_OPTIONS=OPTIONS))
    node.wait_for_line("fit", 0, "Reading the log").first_process().kill()
    node.evict(evicted := node.wait_for_line("fit", 1, "rows read"))
    node.wait(lambda: evicted.exit_code is not None, "the eviction")
    assert not files.exists(f"{output}/model.json")

    status, end = outcome(node, "dfa-dask-fit")
    assert (end["type"], status["failed"], exit_codes(node, "fit")) == ("Complete", 1, [137, 143, 0])
    resumed = node.started("fit")[2].log
    assert "Waiting up to 30 s" in evicted.log  # for the claim that the crash left
    assert "Resuming" in resumed
    assert not re.search("Traceback|\x1b|Waiting up to", resumed)
    assert "Traceback" not in evicted.log
    assert load_model(output).info["converged"]
    assert files.exists(f"{output}/report.html")
    both = lists(output).merge(lists(undisturbed), on=["customer", "product"])
    assert len(both) > 0.9 * len(lists(undisturbed))
    assert both["probability_x"].corr(both["probability_y"]) > 0.99

    # Each pod sizes itself by its limits.
    assert {"--nthreads=2", f"--memory-limit={8 * 2**30}"} <= set(node.started("worker")[0].command)
    sizes = "from dfa_dask.runtime.runner import ThreadRunner; print(*ThreadRunner().worker_memory()[0])"
    probe = node.started("fit")[2].execute("python", "-c", sizes, stdout=subprocess.PIPE)
    assert probe.communicate()[0].split() == [b"%d" % (4 * 2**30), b"1"]

    first = load_model(output).info["fingerprint"], files.read_bytes(f"{output}/loadings.parquet")
    plane.kubectl("delete", "job", "dfa-dask-fit")
    apply(plane, folder)
    assert outcome(node, "dfa-dask-fit")[1]["type"] == "Complete"
    assert "keeping it" in node.started("fit")[3].log
    assert (load_model(output).info["fingerprint"], files.read_bytes(f"{output}/loadings.parquet")) == first

    plane.kubectl("delete", "-k", folder)
    node.wait(lambda: not plane.objects("pods"), "the pods to go")
    assert 137 not in exit_codes(node, "scheduler") + exit_codes(node, "worker"), "SIGTERM was not enough"


def test_the_job_is_not_retried_after_bad_input(log, plane, node, folder, output):
    edit(folder / "plain/workers.yaml", "replicas: 2", "replicas: 0")
    apply(plane, choose(folder, "plain", FIT_OPTIONS="--customer nobody"))
    _, end = outcome(node, "dfa-dask-fit")
    assert (end["type"], end["reason"], exit_codes(node, "fit")) == ("Failed", "PodFailurePolicy", [2])
    assert "nobody" in node.started("fit")[0].log


def admits(address, authority, identity=None):
    """Whether the scheduler answers a client that trusts `authority` and shows the certificate in `identity`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(authority / "ca.crt")
    context.check_hostname = False
    if identity:
        context.load_cert_chain(identity / "tls.crt", identity / "tls.key")

    async def ask():
        comm = await connect(address, timeout=10, ssl_context=context)
        await comm.write({"op": "identity"})
        answer = await comm.read()
        await comm.close()
        return answer["type"] == "Scheduler"

    try:
        return asyncio.run(ask())
    except OSError:
        return False


def test_the_daskjob_fits_over_tls_through_a_crash(undisturbed, plane, node, folder, output, tls, tmp_path):
    edit(folder / "operator/daskjob.yaml", "replicas: 2", "replicas: 1")
    values = {"COMMAND": "fit", "FIT_OPTIONS": "--method retail --rank 2", "MIN_WORKERS": 1}
    apply(plane, choose(folder, "operator", transport="tls", **values))
    runner = node.wait_for_line("fit", 0, "rows read")
    (fit,) = runner.first_process().children()
    fit.kill()

    with pytest.raises(urllib.error.HTTPError, match="429"):  # the disruption budget
        node.evict(runner)
    scheduler = node.service("dfa-dask-scheduler", 8786)
    assert admits(f"tls://{scheduler}", tls, tls)
    assert not admits(f"tls://{scheduler}", tls)
    assert not admits(f"tls://{scheduler}", tls, write_certificates(tmp_path / "theirs"))
    assert not admits(f"tcp://{scheduler}", tls)
    command = [
        BIN / "dfa-dask",
        "fit",
        "s3://logs/logs/",
        "--out",
        tmp_path / "model",
        f"--scheduler=tls://{scheduler}",
    ]
    uncertified = subprocess.run(command, capture_output=True, text=True)
    assert uncertified.returncode == 2
    assert "certificate" in uncertified.stderr
    assert "Traceback" not in uncertified.stderr

    assert (operators_verdict(node), exit_codes(node, "fit")) == ("Successful", [0])
    assert runner.log.count("Connecting to tls://") == 2
    assert "Resuming" in runner.log
    model = load_model(output)
    assert model.info["converged"]
    assert model.loadings.filter(like="factor").dropna().shape == (40, 2)
    assert files.exists(f"{output}/report.html")
    assert not files.exists(f"{output}/answers")


def test_the_daskjob_fails_at_once_on_bad_input(log, plane, node, folder, output):
    edit(folder / "operator/daskjob.yaml", "replicas: 2", "replicas: 0")
    apply(plane, choose(folder, "operator", FIT_OPTIONS="--customer nobody"))
    assert (operators_verdict(node), exit_codes(node, "fit")) == ("Failed", [2])
    assert node.started("fit")[0].log.count("Error:") == 1


def test_a_missed_night_is_made_up_and_the_server_takes_it_up(undisturbed, log, plane, node, folder, output):
    for name in files.list_files(undisturbed):
        files.write_bytes(f"{output}/{name}", files.read_bytes(f"{undisturbed}/{name}"))
    due, last_day = datetime.now(UTC) - timedelta(hours=1), f"{log['time'].max():%Y-%m-%d}"
    edit(folder / "nightly/cronjob.yaml", "0 3 * * *", f"{due.minute} {due.hour} * * *")
    apply(plane, choose(folder, "nightly", "serve", transport="tls", SERVE_OPTIONS="--horizon 28d"))

    server, signed = Server(f"http://{node.service('dfa-dask-serve', 80)}"), {"Authorization": f"Bearer {TOKEN}"}
    path = f"/api/customers/{load_model(output).customers[0]}/recommendations"
    assert server.get(path)[0] == 401
    assert server.json(path, Host="dfa-dask-serve", **signed)[0]["personal"]
    assert not server.json("/api/health", **signed)["as_of"].startswith(last_day)

    yesterday = {"status": {"lastScheduleTime": f"{due - timedelta(days=1):%Y-%m-%dT%H:%M:00Z}"}}
    plane.request("PATCH", f"/{BATCH}/namespaces/{NAMESPACE}/cronjobs/dfa-dask-nightly/status", yesterday)
    (name,) = node.wait(lambda: plane.objects("jobs", BATCH), "the night's Job")
    assert (outcome(node, name)[1]["type"], exit_codes(node, "nightly")) == ("Complete", [0])
    assert not re.search("Traceback|Forecast at", node.started("nightly")[0].log)
    model = load_model(output)
    assert model.info["n_events"] == len(log)
    assert lists(output)["customer"].nunique() == model.info["n_customers"]
    assert lists(output)["as_of"].str.startswith(last_day).all()
    node.wait(lambda: server.json("/api/health", **signed)["as_of"].startswith(last_day), "the server's new model")

    # A night that is started by hand, and asked for other lists too.
    settings = folder / "kustomization.yaml"
    for name in ("FORECAST_OUTPUT", "FORECAST_OPTIONS"):
        edit(settings, f"# - {name}", f"- {name}")
    apply(plane, folder)
    plane.kubectl("create", "job", "--from=cronjob/dfa-dask-nightly", "tonight")
    assert outcome(node, "tonight")[1]["type"] == "Complete"
    assert load_model(output).info["n_events"] == model.info["n_events"]
    others = pd.read_parquet(io.BytesIO(files.read_bytes("s3://logs/forecasts/latest.parquet")))
    assert others["customer"].nunique() > 0.9 * model.info["n_customers"]

    edit(settings, "--quick", "--keep never")
    apply(plane, folder)
    plane.kubectl("create", "job", "--from=cronjob/dfa-dask-nightly", "bad-night")
    assert (outcome(node, "bad-night")[1]["reason"], exit_codes(node, "nightly")) == ("PodFailurePolicy", [0, 0, 2])
