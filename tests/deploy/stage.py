"""Runs the Compose file's commands as processes, with every host on loopback and every mount in a folder."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from dataclasses import dataclass, field

import psutil

from tests.servers import BIN, answers, free_ports, wait_until

LOOPBACK = "127.0.0.1"
_LISTENS = re.compile(r"(--port=|--dashboard-address=:|-\w+\.port=)([1-9]\d*)")
_ADDRESS = re.compile(r"\b(https?|tcp|tls)://([\w.-]+)(?::(\d+))?")
_PATH = re.compile(r"(?:^|(?<==))/\S*")
_WEED_PORTS = [f"-{part}.port{kind}" for part in ("s3", "filer", "master", "volume", "admin") for kind in ("", ".grpc")]


class RehearsalError(Exception):
    pass


@dataclass
class Container:
    name: str
    command: list
    environment: dict
    mounts: list  # paths in the container
    health: list = field(default_factory=list)  # URLs
    process: subprocess.Popen = None


class Stage:
    def __init__(self, folder):
        self.folder = folder
        self.containers = {}
        self.ports = {}  # (host, port) as the files have them -> port on loopback
        self._servers = []
        self._free = free_ports(24)

    def add(self, container):
        self.containers[container.name] = container
        for match in filter(None, map(_LISTENS.fullmatch, container.command)):
            self.ports[container.name, int(match[2])] = self._free.pop()

    def port(self, host, port):
        if (host, port) not in self.ports:
            raise RehearsalError(f"nothing listens at {host}:{port}")
        return self.ports[host, port]

    def translate(self, name, text):
        """A word of a container's command or environment, as it must read on this machine."""
        if match := _LISTENS.fullmatch(text):
            return f"{match[1].replace('=:', f'={LOOPBACK}:')}{self.port(name, int(match[2]))}"

        def address(match):
            host = name if match[2] == LOOPBACK else match[2]
            return f"{match[1]}://{LOOPBACK}:{self.port(host, int(match[3] or 0))}"

        text = _ADDRESS.sub(address, text).replace("0.0.0.0", LOOPBACK)
        return _PATH.sub(lambda match: self._mounted(name, match[0]), text)

    def _mounted(self, name, path):
        for mount in self.containers[name].mounts:
            if f"{path}/".startswith(f"{mount}/"):
                folder = self.folder / name / mount.lstrip("/")
                folder.mkdir(parents=True, exist_ok=True)
                return f"{folder}{path.removeprefix(mount)}"
        raise RehearsalError(f"{name} has no volume at {path}")

    def _loopback_options(self, command):
        """Pin down the listeners that a container may leave to their defaults."""
        if command[0] == "dask":
            return [f"--host={LOOPBACK}"]
        if command[0] == "weed":
            named = {word.partition("=")[0] for word in command}
            return [f"{flag}={self._free.pop()}" for flag in _WEED_PORTS if flag not in named]
        return []

    def start(self, name, *, server=False):
        container = self.containers[name]
        command = [self.translate(name, word) for word in container.command]
        environment = {key: self.translate(name, value) for key, value in container.environment.items()}
        inherited = ("OPENBLAS_", "NUMBA_", "PYTHONPATH")
        environment |= {key: value for key, value in os.environ.items() if key.startswith(inherited)}
        environment |= {"PATH": f"{BIN}:{os.defpath}", "AWS_EC2_METADATA_DISABLED": "true"}
        with open(self.folder / f"{name}.log", "wb") as log:
            container.process = subprocess.Popen(
                command + self._loopback_options(command),
                env=environment,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        if server:
            self._servers.append(name)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def wait(self, condition, what):
        def look():
            for name, container in self.containers.items():
                code = container.process and container.process.poll()
                if code is not None and (name in self._servers or code):
                    raise RehearsalError(f"{name} exited {code}:\n{self.log(name)}")
            return condition()

        wait_until(look, what, seconds=300, pause=0.05)

    def wait_healthy(self, name):
        urls = [self.translate(name, url) for url in self.containers[name].health]
        assert urls, f"{name} has no health check"
        self.wait(lambda: all(map(answers, urls)), name)

    def wait_finished(self, name):
        self.wait(lambda: self.containers[name].process.poll() == 0, name)
        return self.log(name)

    def listening_hosts(self):
        parents = [psutil.Process(self.containers[name].process.pid) for name in self._servers]
        family = [one for parent in parents for one in (parent, *parent.children(recursive=True))]
        return {link.laddr.ip for one in family for link in one.net_connections() if link.status == "LISTEN"}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name, container in self.containers.items():
            if container.process and (name in self._servers or container.process.poll() is None):
                with suppress(ProcessLookupError):
                    os.killpg(container.process.pid, signal.SIGKILL)
                container.process.wait()
