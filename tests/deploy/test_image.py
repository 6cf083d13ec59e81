import re
import subprocess
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.deploy.manifests import ROOT, replaced
from tests.servers import BIN

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()


def hadolint(text):
    return subprocess.run([BIN / "hadolint", "--no-color", "-"], input=text, capture_output=True, text=True)


def test_hadolint_has_nothing_to_say():
    done = hadolint(DOCKERFILE)
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize(
    ("old", "new", "rule"), [("USER 10001:10001", "USER root", "DL3002"), ("--from=build", "--from=bulid", "DL3022")]
)
def test_hadolint_refuses_a_broken_copy(old, new, rule):
    done = hadolint(replaced(DOCKERFILE, old, new))
    assert done.returncode == 1
    assert rule in done.stdout


def test_the_build_context_is_just_what_is_copied():
    copied = {path for line in re.findall(r"^COPY ([^-].*)", DOCKERFILE, re.M) for path in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / path).exists() for path in copied)


def pins(name):
    lines = (ROOT / f"requirements/{name}.txt").read_text().splitlines()
    return {line for line in lines if not line.startswith("#")}


@pytest.mark.parametrize("name", ["runtime", "dev", "benchmarks", "lakes"])
def test_the_pins_meet_pyproject(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert pins("runtime") <= pins(name)
    assert all(re.fullmatch(r"[\w-]+==[\w.]+( ; .*)?", line) for line in pins(name))
    extras = {"lakes": ["delta", "iceberg"], "dev": ["dev", "delta", "iceberg"], "runtime": []}.get(name, [name])
    optional = [line for extra in extras for line in project["optional-dependencies"][extra]]
    for wanted in map(Requirement, project["dependencies"] + optional):
        versions = [line.split()[0].partition("==")[2] for line in pins(name) if line.startswith(f"{wanted.name}==")]
        assert versions, f"{wanted.name} is not pinned: run `make pins`"
        assert all(version in wanted.specifier for version in versions), f"{wanted}: run `make pins`"
