"""A fit on five hosts that lose each other. It needs root, so only `make test-network` runs it.

Each host is a network namespace with a scratch folder that no other can see. The test's own namespace is the switch.
"""

import json
import os
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client
from scipy.linalg import subspace_angles

from dfa_dask.runtime import files
from tests.servers import Cluster, S3Server, kill, wait_until
from tests.test_faults import MID_FIT, Driver, log, undisturbed  # noqa: F401

SUBNET = "10.77.0"
S3_OUTAGE_SECONDS = 20
CUT = """table inet cut {
    chain in { type filter hook input priority 0; iifname "eth0" counter drop; }
    chain out { type filter hook output priority 0; oifname "eth0" counter drop; }
}"""


def run(*command, text=None):
    return subprocess.run(list(map(str, command)), input=text, check=True, stdout=subprocess.PIPE, text=True).stdout


class Host:
    def __init__(self, number, scratch):
        self.address, self.scratch = f"{SUBNET}.{number}", scratch
        script = f"mount -t tmpfs scratch {scratch} && echo ready && exec cat"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.holder = subprocess.Popen(["unshare", "--net", "--mount", "sh", "-c", script], **pipes)
        assert self.holder.stdout.readline() == b"ready\n"
        self.enter = ["nsenter", "--target", self.holder.pid, "--net", "--mount", "env", "-C", scratch]
        self.enter.append(f"TMPDIR={scratch}")
        run("ip", "link", "add", f"to{number}", "type", "veth", "peer", "name", "eth0", "netns", self.holder.pid)
        run("ip", "link", "set", f"to{number}", "master", "switch", "up")
        setup = f"address add {self.address}/24 dev eth0\nlink set eth0 up\nlink set lo up\n"
        run(*self.enter, "ip", "-batch", "-", text=setup)

    def cut_off(self):
        run(*self.enter, "nft", "-f", "-", text=CUT)

    def packets_lost(self):
        rules = json.loads(run(*self.enter, "nft", "--json", "list", "ruleset"))["nftables"]
        steps = [step for entry in rules for step in entry.get("rule", {}).get("expr", [])]
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    def reconnect(self):
        run(*self.enter, "nft", "delete", "table", "inet", "cut")


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    links = [link["ifname"] for link in json.loads(run("ip", "-json", "link", "show", "up") or "[]") if link]
    if os.geteuid() or links:
        pytest.fail("Run this as root with `make test-network`, which gives it a network of its own.")
    setup = f"link set lo up\nlink add switch type bridge\naddress add {SUBNET}.1/24 dev switch\nlink set switch up\n"
    run("ip", "-batch", "-", text=setup)
    scratch, by_name = tmp_path_factory.mktemp("scratch"), {}
    with ExitStack() as stack:
        for number, name in enumerate(("s3", "scheduler", "driver", "lost worker", "worker"), 2):
            by_name[name] = Host(number, scratch)
            stack.callback(kill, by_name[name].holder)
        yield by_name


@pytest.fixture(scope="module")
def s3(hosts, tmp_path_factory):
    server = S3Server(tmp_path_factory.mktemp("s3"), hosts["s3"].address, hosts["s3"].enter)
    with server, pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment.items():
            patch.setenv(name, value)
        yield server


def test_a_worker_and_then_s3_are_cut_off(hosts, s3, undisturbed, tmp_path):  # noqa: F811
    lost, scheduler = hosts["lost worker"], hosts["scheduler"]
    with (
        Cluster(tmp_path, scheduler.address, scheduler.enter) as cluster,
        Client(cluster.address, set_as_default=False) as client,
        ExitStack() as stack,
    ):
        for host in (lost, hosts["worker"]):
            cluster.add_worker(host=host.address, enter=host.enter, folder=host.scratch)
        driver = Driver(cluster, tmp_path, "--wait-for-workers", 2, enter=hosts["driver"].enter)
        stack.callback(kill, driver.process)
        driver.freeze_at(*MID_FIT)
        assert any(keys for worker, keys in client.has_what().items() if lost.address in worker)
        assert not os.listdir(lost.scratch)

        lost.cut_off()
        driver.thaw()
        wait_until(lambda: len(client.nthreads()) == 1, "the scheduler to give the worker up", seconds=400)
        hosts["s3"].cut_off()
        time.sleep(S3_OUTAGE_SECONDS)
        assert driver.process.poll() is None, driver.text
        assert "Writing the report" not in driver.text
        assert lost.packets_lost()
        assert hosts["s3"].packets_lost()
        hosts["s3"].reconnect()

        model = driver.assert_reaches(undisturbed)
    # Lost warm starts change where a fit stops. Undisturbed, it stops 0.8 degrees from the optimum's span,
    # and the rotation magnifies that in single loadings.
    angle = np.degrees(subspace_angles(model.loadings, undisturbed.loadings).max())
    print(f"{driver.text}Largest angle to the undisturbed loadings: {angle:.3f} degrees")
    assert angle < 1
    assert "report.html" in files.list_files(driver.out)
    assert "Traceback" not in driver.text
