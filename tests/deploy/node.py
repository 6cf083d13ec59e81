"""Stands in for a node: it runs the pods that the controllers make, reports on them, and routes Services to them."""

import select
import signal
import socket
import socketserver
import threading
import time
import urllib.error
from contextlib import suppress
from datetime import UTC, datetime

import psutil

from tests.deploy.container import Container, ip, settings
from tests.deploy.control_plane import NAMESPACE
from tests.servers import wait_until

ADDRESS, SERVICE_NETWORK = "10.77.0.1", "10.77.1.0/24"
_BRIDGE, _PREFIX_LENGTH = "pods", 23  # pods have the other addresses of 10.77.0.0/24
_PODS = f"/api/v1/namespaces/{NAMESPACE}/pods"


def make_network():
    """In the test's own network namespace. No route leads out of it."""
    bridge = f"link add {_BRIDGE} address 02:00:00:00:00:01 type bridge", f"link set {_BRIDGE} up"
    ip("link set lo up", *bridge, f"address add {ADDRESS}/{_PREFIX_LENGTH} dev {_BRIDGE}")
    ip(f"route add local {SERVICE_NETWORK} dev lo")


def register(plane):
    plane.request("POST", "/api/v1/nodes", {"metadata": {"name": "node"}})


def _now():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class _Forwarder(socketserver.ThreadingTCPServer):
    """One port of a Service."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, address, target):
        super().__init__(address, None)
        self.target = target
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, near, _):
        with suppress(OSError), socket.create_connection(self.target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                for end in select.select([near, far], [], [])[0]:
                    if not (data := end.recv(2**16)):
                        return
                    (far if end is near else near).sendall(data)

    def close(self):
        self.shutdown()
        self.server_close()


class Node:
    """It acts only while a test waits on it. `containers` has all that it has started, in order, by their pods' ids."""

    _last_address = 1  # of any node, so that no address is used twice

    def __init__(self, plane, folder):
        self.plane, self.folder, self.containers = plane, folder, {}
        self._forwarders, self._deadlines, self._hosts = {}, {}, folder / "hosts"
        self._hosts.write_text("127.0.0.1 localhost\n")

    def wait(self, condition, what, seconds=300):
        def look():
            self._sync()
            return condition()

        try:
            return wait_until(look, what, seconds, pause=0.25)
        except AssertionError as failure:
            for container in self.containers.values():
                failure.add_note(f"--- {container.name}\n{container.log[-3000:]}")
            raise

    def started(self, role):
        """The containers of that name, from first to last."""
        return [container for container in self.containers.values() if container.role == role]

    def wait_for_line(self, role, number, text):
        """Until the container of that name and number has logged the text."""

        def has_logged():
            found = self.started(role)[number : number + 1]
            assert not found or found[0].exit_code is None or text in found[0].log, f"{role} ended before {text!r}"
            return found and text in found[0].log and found[0]

        return self.wait(has_logged, f"{text!r} from {role}")

    def evict(self, container):
        """As `kubectl drain` does."""
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": container.name}}
        self.plane.request("POST", f"{_PODS}/{container.name}/eviction", eviction)

    def service(self, name, port):
        """The address of a Service's port, once a ready pod is behind it."""
        self.wait(lambda: (name, port) in {route[:2] for route in self._forwarders}, f"the Service {name}")
        return f"{self.plane.objects('services')[name]['spec']['clusterIP']}:{port}"

    def kill_all(self):
        for container in self.containers.values():
            container.remove()
        self.containers.clear()
        self.wait(self._has_emptied, "the pods to go")

    def _has_emptied(self):
        return not (self.plane.objects("pods") or self.plane.objects("deployments", "apis/apps/v1"))

    def _sync(self):
        self.plane.check_running()
        for name, pod in self.plane.objects("pods").items():
            try:
                self._sync_pod(f"{_PODS}/{name}", pod)
            except urllib.error.HTTPError as refusal:
                if refusal.code not in (404, 409):  # it was deleted meanwhile
                    raise
        self._sync_services()

    def _sync_pod(self, path, pod):
        metadata, status = pod["metadata"], pod["status"]
        container, deleted = self.containers.get(metadata["uid"]), "deletionTimestamp" in metadata
        ready = {each["type"]: each["status"] for each in status.get("conditions", [])}.get("Ready") == "True"
        if "nodeName" not in pod["spec"] and not deleted:
            self._start(path, pod)
        elif container is None or status["phase"] in ("Succeeded", "Failed"):
            if deleted:
                self.plane.request("DELETE", path, {"gracePeriodSeconds": 0})
        elif container.exit_code is not None:
            assert deleted or pod["spec"]["restartPolicy"] == "Never", f"{container.name} exited {container.exit_code}"
            phase = "Failed" if container.exit_code else "Succeeded"
            self._report(
                path, container, phase, {"terminated": {"exitCode": container.exit_code, "finishedAt": _now()}}
            )
        elif deleted:
            self._stop(container, metadata["deletionGracePeriodSeconds"])
        elif not ready and container.passes_probes():
            self._report(path, container, "Running", {"running": {}}, ready=True)

    def _start(self, path, pod):
        name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
        self.plane.request("POST", f"{path}/binding", {"metadata": {"name": name}, "target": {"name": "node"}})
        Node._last_address += 1
        address = f"10.77.0.{Node._last_address}"
        self._add_host(address, name)
        container = Container(pod, settings(self.plane), self.folder / f"{name}-{uid[:4]}", address, self._hosts)
        container.start(_BRIDGE, _PREFIX_LENGTH)
        self.containers[uid] = container
        self._report(path, container, "Running", {"running": {}})

    def _stop(self, container, grace_seconds):
        with suppress(psutil.NoSuchProcess):
            if container not in self._deadlines:
                self._deadlines[container] = time.monotonic() + grace_seconds
                container.first_process().send_signal(signal.SIGTERM)
            elif time.monotonic() > self._deadlines[container]:
                container.first_process().kill()

    def _report(self, path, container, phase, state, ready=False):
        own = {"name": container.role, "image": container.spec["image"], "state": state, "ready": ready}
        status = {"phase": phase, "podIP": container.address, "containerStatuses": [own]}
        status["conditions"] = [{"type": "Ready", "status": str(ready)}]
        self.plane.request("PATCH", f"{path}/status", {"status": status})

    def _add_host(self, address, name):
        if (line := f"{address} {name}\n") not in self._hosts.read_text():
            with open(self._hosts, "a") as hosts:
                hosts.write(line)

    def _sync_services(self):
        """Kubernetes' own controller says which pods and ports are behind each."""
        routes, slices = set(), self.plane.objects("endpointslices", "apis/discovery.k8s.io/v1").values()
        for name, service in self.plane.objects("services").items():
            self._add_host(address := service["spec"]["clusterIP"], name)
            numbers = {port["name"]: port["port"] for port in service["spec"]["ports"]}
            for one in (one for one in slices if one["metadata"]["labels"]["kubernetes.io/service-name"] == name):
                for pod in [each["addresses"][0] for each in one["endpoints"] or () if each["conditions"]["ready"]][:1]:
                    routes |= {(name, numbers[port["name"]], address, (pod, port["port"])) for port in one["ports"]}
        for route in self._forwarders.keys() - routes:
            self._forwarders.pop(route).close()
        for route in routes - self._forwarders.keys():
            _, port, address, target = route
            self._forwarders[route] = _Forwarder((address, port), target)
