"""A pod's container without an engine or an image: this checkout, in namespaces that bubblewrap makes.

As on a node, the command is process 1 and runs as the pod's user. It has an address of its own, and can write only to
its volumes. Its limits are shown to it where a cgroup would show them, but nothing enforces them.
"""

import base64
import os
import re
import subprocess
import sys

import psutil
from dask.utils import parse_bytes

from tests.deploy.control_plane import TOOLS
from tests.deploy.manifests import IMAGE, ROOT, image_environment
from tests.servers import BIN, answers, kill, wait_until

KERNELS = TOOLS / "kernels"  # stands for the image's compiled kernels
_PROGRAMS = ("/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/fonts", sys.base_prefix, sys.prefix, ROOT)


def ip(*lines, enter=()):
    subprocess.run([*enter, "ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)


def expand(text, environment):
    """Kubernetes' rule: $(NAME) is a variable, if there is one, and $$ is a dollar."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda match: environment.get(match[1], match[0]) if match[1] else "$", text)


def settings(plane):
    """The data of every ConfigMap and Secret, by its kind and name."""
    found = {("configMap", name): one["data"] for name, one in plane.objects("configmaps").items()}
    for name, one in plane.objects("secrets").items():
        found["secret", name] = {key: base64.b64decode(value).decode() for key, value in one["data"].items()}
    return found


class Container:
    def __init__(self, pod, settings, folder, address, hosts):
        (self.spec,) = pod["spec"]["containers"]
        assert self.spec["image"] == IMAGE
        self.pod, self.folder, self.address, self._settings = pod, folder, address, settings
        self.name, self.role = pod["metadata"]["name"], self.spec["name"]
        self.environment = self._environment()
        self.command = [expand(word, self.environment) for word in self.spec["command"]]
        self._sandbox = self._sandbox_words(hosts)

    def start(self, bridge, prefix_length):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._network = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo && exec cat"], **pipes)
        self._network.stdout.readline()
        holder, self._enter = self._network.pid, ["nsenter", f"--target={self._network.pid}", "--net"]
        ip(f"link add to{holder} type veth peer name eth0 netns {holder}", f"link set to{holder} master {bridge} up")
        setup = f"address add {self.address}/{prefix_length} dev eth0", "link set eth0 up", "link set lo up"
        ip(*setup, enter=self._enter)
        # Dask finds its own address by the default route, and there is none here.
        host = [f"--host={self.address}"] * (self.command[0] == "dask")
        with open(self.folder / "log", "wb") as log:
            self.process = self.execute(*self.command, *host, stdout=log, stderr=log)

    def execute(self, *command, **streams):
        words = [*self._enter, *self._sandbox, *command]
        return subprocess.Popen(words, env=self.environment, stdin=subprocess.DEVNULL, **streams)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def exit_code(self):
        return self.process.poll()

    def first_process(self):
        """The container's process 1."""
        return wait_until(psutil.Process(self.process.pid).children, f"{self.name} to start")[0]

    def passes_probes(self):
        ports = {port["name"]: port["containerPort"] for port in self.spec.get("ports", [])}
        probes = [probe["httpGet"] for key, probe in self.spec.items() if key.endswith("Probe")]
        return all(answers(f"http://{self.address}:{ports[probe['port']]}{probe['path']}") for probe in probes)

    def remove(self):
        kill(self.process)
        self._network.communicate()

    def _data(self, kind, name, optional):
        assert optional or (kind, name) in self._settings, f"{self.name} needs the {kind} {name}"
        return self._settings.get((kind, name), {})

    def _environment(self):
        found = image_environment() | {name: value for name, value in os.environ.items() if "OPENBLAS_" in name}
        found |= {"PATH": f"{BIN}:{os.defpath}", "PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(KERNELS)}
        found["AWS_EC2_METADATA_DISABLED"] = "true"
        for entry in self.spec["envFrom"]:
            ((kind, source),) = entry.items()
            found |= self._data(kind.removesuffix("Ref"), source["name"], source.get("optional"))
        for entry in self.spec.get("env", []):
            if "valueFrom" in entry:
                found[entry["name"]] = str(self._resource(entry["valueFrom"]["resourceFieldRef"]["resource"]))
            else:
                found[entry["name"]] = expand(entry["value"], found)
        return found

    def _resource(self, name):
        bound, resource = name.split(".")
        return parse_bytes(self.spec["resources"][bound][resource])

    def _write(self, name, files):
        (folder := self.folder / name).mkdir(parents=True)
        for file, text in files.items():
            (folder / file).write_text(str(text))
        return folder

    def _sandbox_words(self, hosts):
        user, group = (self.pod["spec"]["securityContext"][key] for key in ("runAsUser", "runAsGroup"))
        words = [TOOLS / "bin/bwrap", "--die-with-parent", "--unshare-user", "--uid", user, "--gid", group]
        words += ["--unshare-pid", "--as-pid-1", "--unshare-uts", "--hostname", self.name, "--cap-drop", "ALL"]
        words += ["--proc", "/proc", "--dev", "/dev", "--ro-bind", hosts, "/etc/hosts"]
        accounts = {"passwd": f"dfa:x:{user}:{group}::/tmp:/bin/sh\n", "nsswitch.conf": "passwd: files\nhosts: files\n"}
        for file in self._write("etc", accounts).iterdir():
            words += ["--ro-bind", file, f"/etc/{file.name}"]
        quota = {"cpu.cfs_quota_us": 100_000 * self._resource("limits.cpu"), "cpu.cfs_period_us": 100_000}
        memory = {"memory.limit_in_bytes": self._resource("limits.memory")}
        for controller, files in {"cpu,cpuacct": quota, "memory": memory}.items():
            words += ["--ro-bind", self._write(controller, files), f"/sys/fs/cgroup/{controller}"]
        volumes = {volume["name"]: volume.get("secret") for volume in self.pod["spec"]["volumes"]}
        for mount in self.spec["volumeMounts"]:
            secret = volumes[mount["name"]]
            files = self._data("secret", secret["secretName"], secret.get("optional")) if secret else {}
            words += ["--ro-bind" if secret else "--bind", self._write(mount["name"], files), mount["mountPath"]]
        for path in _PROGRAMS:  # after the volumes, since a checkout may lie under /tmp
            words += ["--ro-bind-try", path, path]
        KERNELS.mkdir(exist_ok=True)
        words += ["--bind", KERNELS, KERNELS, "--remount-ro", "/", "--chdir", "/tmp"]
        return [str(word) for word in words]
