import os
import subprocess

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask.utils import parse_bytes

from tests.deploy.manifests import ROOT, choose, edit, of_kind, pods, render, services
from tests.servers import wait_until

OLDEST, NEWEST = "1.31", "1.37"
each_variant = pytest.mark.parametrize("variant", ["plain", "operator"])


def closed(schema):
    """A schema that refuses unknown fields, which an API server would drop in silence."""
    if "properties" in schema:
        fields = {name: closed(inner) for name, inner in schema["properties"].items()}
        return schema | {"properties": fields, "additionalProperties": False}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


def validate(objects, daskjob_schema, version=NEWEST):
    for one in objects:
        if one["kind"] != "DaskJob":
            kubernetes_validate.validate(one, version, strict=True)
            continue
        jsonschema.Draft7Validator(closed(daskjob_schema)).validate(one)
        for pod in pods([one]).values():
            kubernetes_validate.validate({"apiVersion": "v1", "kind": "Pod", "spec": pod.spec}, version, strict=True)


@each_variant
@pytest.mark.parametrize(("transport", "version"), [("tcp", OLDEST), ("tls", NEWEST)])
def test_the_schemas_accept_them(folder, daskjob_schema, variant, transport, version):
    namespace = yaml.safe_load((folder / "namespace.yaml").read_text())
    validate([namespace, *render(choose(folder, variant, transport))], daskjob_schema, version)


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("plain/workers.yaml", "livenessProbe:", "livelinessProbe:", "livelinessProbe"),
        ("plain/job.yaml", "backoffLimit: 6", "backoffLimit: six", "six"),
        ("operator/daskjob.yaml", "replicas:", "replica:", "replica"),
        ("operator/daskjob.yaml", "type: ClusterIP", "kind: ClusterIP", "kind"),
        ("operator/daskjob.yaml", "dask.org/v1", "dask.org/v2", "dask.org/v1"),
    ],
)
def test_the_schemas_refuse_a_broken_copy(folder, daskjob_schema, file, old, new, complaint):
    edit(folder / file, old, new)
    with pytest.raises(jsonschema.ValidationError) as refusal:
        validate(yaml.safe_load_all((folder / file).read_text()), daskjob_schema)
    assert complaint in refusal.value.message


@each_variant
def test_pods_keep_to_the_restricted_profile(folder, variant):
    objects = render(choose(folder, variant))
    (account,) = of_kind(objects, "ServiceAccount")
    assert pods(objects).keys() == {"scheduler", "worker", "fit"}
    for pod in pods(objects).values():
        outer = pod.spec["securityContext"]
        assert outer["runAsNonRoot"]
        assert outer["seccompProfile"] == {"type": "RuntimeDefault"}
        assert f"USER {outer['runAsUser']}:{outer['runAsGroup']}" in (ROOT / "deploy/Dockerfile").read_text()
        assert pod.container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert not [key for key in pod.spec if key.startswith("host")]
        assert all(volume.keys() & {"emptyDir", "secret"} for volume in pod.spec["volumes"])
        assert pod.spec["serviceAccountName"] == account["metadata"]["name"]
        assert pod.container["image"] == "registry.example.com/dfa-dask:0.1.0"


@each_variant
def test_pods_are_granted_all_that_dask_counts_on(folder, variant):
    found = pods(render(choose(folder, variant)))
    for pod in found.values():
        resources = pod.container["resources"]
        assert resources["limits"].items() <= resources["requests"].items()
    worker = found["worker"]
    sizes = {one["name"]: parse_bytes(one["emptyDir"]["sizeLimit"]) for one in worker.spec["volumes"][:2]}
    (most,) = [parse_bytes(one["value"]) for one in worker.container["env"] if one["name"].endswith("MAX_SPILL")]
    assert most < sizes["spill"]
    assert sum(sizes.values()) < parse_bytes(worker.container["resources"]["requests"]["ephemeral-storage"])


@each_variant
def test_only_the_jobs_pods_and_the_operator_may_connect(folder, variant):
    objects = render(choose(folder, variant))
    policy, *others = (one["spec"] for one in of_kind(objects, "NetworkPolicy"))
    assert all(pod.matches(policy["podSelector"]["matchLabels"]) for pod in pods(objects).values())
    assert policy["ingress"] == [{"from": [{"podSelector": policy["podSelector"]}]}]
    for other in others:
        assert [name for name, pod in pods(objects).items() if pod.matches(other["podSelector"]["matchLabels"])] == [
            "scheduler"
        ]
        peers = [peer for rule in other["ingress"] for peer in rule["from"]]
        assert [peer.keys() for peer in peers] == [{"namespaceSelector", "podSelector"}]
    assert {service.get("type", "ClusterIP") for service in services(objects).values()} == {"ClusterIP"}


def test_each_deployment_selects_its_own_pods(folder):
    objects = render(folder)
    for one in of_kind(objects, "Deployment"):
        chosen = [pod.spec for pod in pods(objects).values() if pod.matches(one["spec"]["selector"]["matchLabels"])]
        assert chosen == [one["spec"]["template"]["spec"]]


def test_the_operators_runner_has_no_deadline_and_is_kept_from_eviction(folder):
    objects = render(choose(folder, "operator"))
    (budget,) = (one["spec"] for one in of_kind(objects, "PodDisruptionBudget"))
    assert [name for name, pod in pods(objects).items() if pod.matches(budget["selector"]["matchLabels"])] == ["fit"]
    assert budget["minAvailable"] == 1
    assert "activeDeadlineSeconds" not in pods(objects)["fit"].spec


def start_runner(folder, fit):
    """The runner's command, with a script for `dfa-dask` and no pauses."""
    for name, script in {"dfa-dask": fit, "sleep": ""}.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    command = pods(render(choose(folder, "operator")))["fit"].container["command"]
    return subprocess.Popen(command, cwd=folder, env={"PATH": f"{folder}:{os.defpath}"})


@pytest.mark.parametrize(("codes", "tries", "last"), [("0", 1, 0), ("2", 1, 2), ("1 137 0", 3, 0), ("1 " * 9, 7, 1)])
def test_the_operators_runner_retries_as_the_plain_job_does(folder, codes, tries, last):
    runner = start_runner(folder, f"echo >> tries; exit $(echo {codes} | cut -d ' ' -f $(wc -l < tries))")
    assert (runner.wait(60), (folder / "tries").read_text().count("\n")) == (last, tries)


def test_the_operators_runner_passes_sigterm_on(folder):
    runner = start_runner(folder, "trap 'kill $!; touch stopped; exit 143' TERM; /bin/sleep 60 & touch up; wait")
    wait_until((folder / "up").exists, "the fit")
    runner.terminate()
    assert runner.wait(60) == 143
    assert (folder / "stopped").exists()
