"""Real servers for tests, as child processes on loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

BIN = Path(sys.executable).parent
# One that you installed, as from conda-forge, comes before the PyPI package that lets `make test` work without it.
WEED = (
    shutil.which("weed", path=os.pathsep.join(each for each in os.get_exec_path() if Path(each) != BIN)) or BIN / "weed"
)


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for one in sockets:
            one.bind(("127.0.0.1", 0))
        return [one.getsockname()[1] for one in sockets]


def wait_until(condition, what, seconds=90, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(pause)
    return found


def answers(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=2):
            return True
    except OSError:
        return False


def launch(command, log, environment=None):
    with open(log, "ab") as output:
        env = {**os.environ, **(environment or {})}
        return subprocess.Popen([str(part) for part in command], stdout=output, stderr=output, env=env)


def kill(process):
    process.kill()
    process.wait()


@cache
def weed_flags():
    usage = subprocess.run([WEED, "mini", "-h"], capture_output=True, text=True, check=False)
    return re.findall(r"^ +-(\S+)", usage.stdout + usage.stderr, re.MULTILINE)


class S3Server:
    """`host` and `enter` are for a network namespace: its address, and the words that run a command in it."""

    def __init__(self, folder, host="127.0.0.1", enter=()):
        self.folder, self.host, self.enter = Path(folder), host, enter
        services = ("s3", "master", "volume", "filer", "admin")
        names = [f"{service}.port{kind}" for service in services for kind in ("", ".grpc")]
        self.ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.endpoint = f"http://{host}:{self.ports['s3.port']}"
        self.environment = {
            "AWS_ACCESS_KEY_ID": "test-key-id",
            "AWS_SECRET_ACCESS_KEY": "test-secret-key",
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def start(self):
        (self.folder / "data").mkdir(exist_ok=True)
        flags = {"dir": self.folder / "data", "ip": self.host, "ip.bind": self.host, **self.ports}
        flags |= {"master.telemetry": "false", "admin.ui": "false", "webdav": "false", "s3.port.iceberg": 0}
        flags |= {name: value for name, value in (("bucket", "logs"), ("s3.port.lance", 0)) if name in weed_flags()}
        command = [*self.enter, WEED, "mini", *(f"-{name}={value}" for name, value in flags.items())]
        self.process = launch(command, self.folder / "log", self.environment)
        wait_until(lambda: answers(f"{self.endpoint}/healthz"), "the S3 server", pause=0.1)
        wait_until(self._has_bucket if "bucket" in flags else self._made_bucket, "its bucket", pause=0.1)

    def stop(self):
        kill(self.process)

    def _has_bucket(self):
        return answers(f"http://{self.host}:{self.ports['filer.port']}/buckets/logs/")

    def _made_bucket(self):
        import s3fs

        key, secret = self.environment["AWS_ACCESS_KEY_ID"], self.environment["AWS_SECRET_ACCESS_KEY"]
        with suppress(OSError):  # not ready yet, or it is there from before a restart
            s3fs.S3FileSystem(key=key, secret=secret, endpoint_url=self.endpoint, skip_instance_cache=True).mkdir(
                "logs"
            )
        return self._has_bucket()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Cluster:
    """`dask scheduler` and `dask worker` processes. Workers have no nanny, so a killed one stays dead."""

    def __init__(self, folder, host="127.0.0.1", enter=()):
        self.folder, self.host, self.enter = Path(folder), host, enter
        self.port, self.dashboard = free_ports(2)
        self.address = f"tcp://{host}:{self.port}"
        self.workers = []

    def start_scheduler(self):
        command = [*self.enter, BIN / "dask", "scheduler", "--host", self.host, "--port", self.port, "--no-dashboard"]
        command += ["--dashboard-address", f"{self.host}:{self.dashboard}"]
        self.scheduler = launch(command, self.folder / "scheduler.log")
        wait_until(lambda: answers(f"http://{self.host}:{self.dashboard}/health"), "the scheduler", pause=0.1)

    def add_worker(self, environment=None, host="127.0.0.1", enter=(), folder=None):
        command = [*enter, BIN / "dask", "worker", self.address, "--host", host, "--nthreads", 1, "--no-nanny"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--memory-limit", "2GB"]
        command += ["--local-directory", folder or self.folder]
        self.workers.append(launch(command, self.folder / "workers.log", environment))
        return self.workers[-1]

    def __enter__(self):
        self.start_scheduler()
        return self

    def __exit__(self, *_):
        for process in [*self.workers, self.scheduler]:
            kill(process)
