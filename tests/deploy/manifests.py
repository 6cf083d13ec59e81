"""Reading the files of deploy/, and editing copies of them."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
KUBERNETES = ROOT / "deploy/kubernetes"
IMAGE = "registry.example.com/dfa-dask:0.1.0"


def replaced(text, old, new):
    assert old in text, f"nothing to replace: {old}"
    return text.replace(old, new, 1)


def edit(path, old, new):
    path.write_text(replaced(path.read_text(), old, new))


def image_environment():
    """The Dockerfile's ENV. Programs and compiled kernels are those of the tests, which saves compiling again."""
    lines = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", " ").splitlines()
    found = dict(pair.split("=", 1) for line in lines if line.startswith("ENV ") for pair in shlex.split(line)[1:])
    return {name: value for name, value in found.items() if name not in ("PATH", "NUMBA_CACHE_DIR")}


def manifest_files(part):
    return [path for path in sorted((KUBERNETES / part).glob("*.yaml")) if path.name != "kustomization.yaml"]


def objects_in(*parts):
    """The objects of these folders as they are written, before kustomize."""
    return [one for part in parts for path in manifest_files(part) for one in yaml.safe_load_all(path.read_text())]


@dataclass
class Pod:
    spec: dict
    labels: dict

    @property
    def container(self):
        (only,) = self.spec["containers"]
        return only

    def matches(self, selector):
        return selector.items() <= self.labels.items()


def of_kind(objects, *kinds):
    return [one for one in objects if one["kind"] in kinds]


def pods(objects):
    """Every kind of pod, by the name of its container."""
    found = []
    for one in of_kind(objects, "Deployment", "Job", "CronJob"):
        template = one["spec"].get("jobTemplate", one)["spec"]["template"]
        found.append(Pod(template["spec"], template["metadata"]["labels"]))
    for one in of_kind(objects, "DaskJob"):
        labels = one["metadata"]["labels"] | {"dask.org/cluster-name": one["metadata"]["name"]}
        for role, part in {"job-runner": one["spec"]["job"], **one["spec"]["cluster"]["spec"]}.items():
            found.append(Pod(part["spec"], labels | {"dask.org/component": role}))
    return {pod.container["name"]: pod for pod in found}


def services(objects):
    found = {one["metadata"]["name"]: one["spec"] for one in of_kind(objects, "Service")}
    for one in of_kind(objects, "DaskJob"):
        found[f"{one['metadata']['name']}-scheduler"] = one["spec"]["cluster"]["spec"]["scheduler"]["service"]
    return found
