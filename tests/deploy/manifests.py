"""From deploy/kubernetes to the pods it would start, standing in for kustomize and the Dask operator."""

from dataclasses import dataclass
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def replaced(text, old, new):
    assert old in text, f"nothing to replace: {old}"
    return text.replace(old, new, 1)


def edit(path, old, new):
    path.write_text(replaced(path.read_text(), old, new))


def choose(folder, variant="plain", transport="tcp"):
    edit(folder / "kustomization.yaml", "- plain", f"- {variant}")
    edit(folder / "kustomization.yaml", "- transport/tcp.env", f"- transport/{transport}.env")
    return folder


def render(folder):
    """Follow a kustomization. Any feature beyond these few is an error, so that none goes unchecked."""
    return _render(folder, **yaml.safe_load((folder / "kustomization.yaml").read_text()))


def _render(folder, apiVersion, kind, resources, namespace=None, images=(), configMapGenerator=()):
    assert (apiVersion, kind) == ("kustomize.config.k8s.io/v1beta1", "Kustomization")
    objects = [_config_map(folder, **generator) for generator in configMapGenerator]
    for path in (folder / name for name in resources):
        objects += render(path) if path.is_dir() else yaml.safe_load_all(path.read_text())
    for image in images:
        _set_image(objects, **image)
    if namespace:
        for one in objects:
            one["metadata"]["namespace"] = namespace
    return objects


def _config_map(folder, name, literals, envs, options):
    assert options == {"disableNameSuffixHash": True}
    lines = literals + [line for path in envs for line in (folder / path).read_text().splitlines()]
    pairs = [line.split("=", 1) for line in lines if not line.startswith("#")]
    assert len(dict(pairs)) == len(pairs), "a key is set twice"
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": dict(pairs)}


def _set_image(objects, name, newName, newTag):
    for pod in pods(objects).values():
        if pod.container["image"] == name:
            pod.container["image"] = f"{newName}:{newTag}"


@dataclass
class Pod:
    spec: dict
    labels: dict
    replicas: int = 1
    by_operator: bool = False

    @property
    def container(self):
        (only,) = self.spec["containers"]
        return only

    def matches(self, selector):
        return selector.items() <= self.labels.items()

    def port(self, name):
        return next(port["containerPort"] for port in self.container["ports"] if port["name"] == name)


def of_kind(objects, *kinds):
    return [one for one in objects if one["kind"] in kinds]


def pods(objects):
    """Every kind of pod, by the name of its container."""
    found = []
    for one in of_kind(objects, "Deployment", "Job", "CronJob"):
        template = one["spec"].get("jobTemplate", one)["spec"]["template"]
        found.append(Pod(template["spec"], template["metadata"]["labels"], one["spec"].get("replicas", 1)))
    for one in of_kind(objects, "DaskJob"):
        labels = one["metadata"]["labels"] | {"dask.org/cluster-name": one["metadata"]["name"]}
        for role, part in {"job-runner": one["spec"]["job"], **one["spec"]["cluster"]["spec"]}.items():
            found.append(Pod(part["spec"], labels | {"dask.org/component": role}, part.get("replicas", 1), True))
    return {pod.container["name"]: pod for pod in found}


def services(objects):
    found = {one["metadata"]["name"]: one["spec"] for one in of_kind(objects, "Service")}
    for one in of_kind(objects, "DaskJob"):
        found[f"{one['metadata']['name']}-scheduler"] = one["spec"]["cluster"]["spec"]["scheduler"]["service"]
    return found
