"""What can be told of the manifests without a control plane. on_kubernetes.py has the rest."""

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask.utils import parse_bytes

from tests.deploy.manifests import KUBERNETES, ROOT, edit, manifest_files, objects_in, of_kind, pods, services

OLDEST, NEWEST = "1.31", "1.37"
PARTS = ("common", "plain", "operator", "nightly", "serve")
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


@pytest.mark.parametrize("version", [OLDEST, NEWEST])
def test_the_schemas_accept_them(daskjob_schema, version):
    validate(objects_in(".", *PARTS), daskjob_schema, version)


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("plain/workers.yaml", "livenessProbe:", "livelinessProbe:", "livelinessProbe"),
        ("plain/job.yaml", "backoffLimit: 6", "backoffLimit: six", "six"),
        ("nightly/cronjob.yaml", "timeZone:", "timezone:", "timezone"),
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


def test_each_part_lists_its_files_and_the_night_and_the_server_are_opt_in():
    def resources(part):
        return yaml.safe_load((KUBERNETES / part / "kustomization.yaml").read_text())["resources"]

    assert resources(".") == ["common", "plain"]
    for part in PARTS:
        assert sorted(resources(part)) == [path.name for path in manifest_files(part)]


@each_variant
def test_pods_keep_to_the_restricted_profile(variant):
    objects = objects_in("common", variant, "nightly", "serve")
    (account,) = of_kind(objects, "ServiceAccount")
    assert pods(objects).keys() == {"scheduler", "worker", "fit", "nightly", "serve"}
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
        assert pod.container["image"] == "dfa-dask"  # the name that the kustomization replaces


@each_variant
def test_pods_are_granted_all_that_dask_counts_on(variant):
    found = pods(objects_in("common", variant))
    for pod in found.values():
        resources = pod.container["resources"]
        assert resources["limits"].items() <= resources["requests"].items()
    worker = found["worker"]
    sizes = {one["name"]: parse_bytes(one["emptyDir"]["sizeLimit"]) for one in worker.spec["volumes"][:2]}
    (most,) = [parse_bytes(one["value"]) for one in worker.container["env"] if one["name"].endswith("MAX_SPILL")]
    assert most < sizes["spill"]
    assert sum(sizes.values()) < parse_bytes(worker.container["resources"]["requests"]["ephemeral-storage"])


@each_variant
def test_only_the_jobs_pods_and_the_operator_may_connect(variant):
    objects = objects_in("common", variant)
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


def test_each_deployment_selects_its_own_pods():
    objects = objects_in("plain", "nightly", "serve")
    for one in of_kind(objects, "Deployment"):
        chosen = [pod.spec for pod in pods(objects).values() if pod.matches(one["spec"]["selector"]["matchLabels"])]
        assert chosen == [one["spec"]["template"]["spec"]]


def test_the_operators_runner_has_no_deadline_and_is_kept_from_eviction():
    objects = objects_in("operator")
    (budget,) = (one["spec"] for one in of_kind(objects, "PodDisruptionBudget"))
    assert [name for name, pod in pods(objects).items() if pod.matches(budget["selector"]["matchLabels"])] == ["fit"]
    assert budget["minAvailable"] == 1
    assert "activeDeadlineSeconds" not in pods(objects)["fit"].spec


def test_the_night_is_guarded_and_retried_as_the_fit_is():
    objects = objects_in("common", "plain", "nightly")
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


def test_the_server_is_kept_apart_from_the_cluster():
    objects = objects_in("common", "serve")
    (policy,) = of_kind(objects, "NetworkPolicy")
    assert not pods(objects)["serve"].matches(policy["spec"]["podSelector"]["matchLabels"])
