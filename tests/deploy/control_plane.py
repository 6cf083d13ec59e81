"""etcd, Kubernetes' API server and controllers, and the Dask operator, as processes on loopback."""

import json
import os
import secrets
import ssl
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

from tests.deploy.certificates import write_certificates
from tests.deploy.manifests import ROOT
from tests.servers import free_ports, kill, wait_until

TOOLS = ROOT / ".venv-kubernetes"  # `make test-kubernetes` fills it
NAMESPACE = "dfa-dask"
_CONTROLLERS = "cronjob,deployment,disruption,endpointslice,garbagecollector,job,replicaset,serviceaccount"
_PATCH = "application/strategic-merge-patch+json"


class ControlPlane:
    """Its programs get a kubeconfig in `folder`, and nothing of your environment."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self._token = folder, stack, secrets.token_hex()
        self._processes = {}  # by their logs
        self._environment = {"PATH": os.defpath, "HOME": str(folder), "KUBECONFIG": str(folder / "kubeconfig")}

    def start(self, service_network):
        store, peer, self._address = (f"127.0.0.1:{port}" for port in free_ports(3))
        authority, keys = self.folder / "apiserver.crt", write_certificates(self.folder / "keys")
        (self.folder / "tokens").write_text(f"{self._token},admin,admin,system:masters\n")
        self._write_kubeconfig(authority)
        self._launch(
            "bin/etcd",
            f"--listen-client-urls=http://{store}",
            f"--advertise-client-urls=http://{store}",
            f"--listen-peer-urls=http://{peer}",
        )
        self._launch(
            "bin/kube-apiserver",
            f"--etcd-servers=http://{store}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={self._address.partition(':')[2]}",
            "--endpoint-reconciler-type=none",
            f"--cert-dir={self.folder}",
            "--token-auth-file=tokens",
            f"--service-account-key-file={keys}/tls.crt",
            f"--service-account-signing-key-file={keys}/tls.key",
            f"--service-account-issuer=https://{self._address}",
            f"--service-cluster-ip-range={service_network}",
        )
        wait_until(lambda: self._is_ready(authority), "the API server", seconds=300, pause=0.5)
        (definitions,) = TOOLS.glob("operator/lib/*/site-packages/dask_kubernetes/operator/deployment/helm/*/crds")
        self.kubectl("create", "-f", definitions)
        self.kubectl("wait", "--for=condition=Established", "--timeout=120s", "crd", "--all")
        self._launch(
            "bin/kube-controller-manager",
            "--kubeconfig=kubeconfig",
            f"--controllers={_CONTROLLERS}",
            "--leader-elect=false",
            "--secure-port=0",
        )
        operator = "--module=dask_kubernetes.operator.controller"
        self._launch("operator/bin/kopf", "run", operator, "--all-namespaces", "--standalone")

    def check_running(self):
        for log, process in self._processes.items():
            assert process.poll() is None, f"{log.stem} has exited:\n{log.read_text()[-3000:]}"

    def kubectl(self, *words):
        command = [TOOLS / "bin/kubectl", "--kubeconfig", self.folder / "kubeconfig", "--namespace", NAMESPACE, *words]
        done = subprocess.run(command, env=self._environment, capture_output=True, text=True)
        if done.returncode:
            raise ValueError(done.stderr)
        return done.stdout

    def request(self, method, path, body=None):
        headers = {"Authorization": f"Bearer {self._token}"}
        headers["Content-Type"] = _PATCH if method == "PATCH" else "application/json"
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"https://{self._address}{path}", data, headers, method=method)
        with self._opener.open(request, timeout=60) as answer:
            return json.load(answer)

    def objects(self, plural, group="api/v1"):
        """The namespace's objects of one kind, by name."""
        found = self.request("GET", f"/{group}/namespaces/{NAMESPACE}/{plural}")["items"]
        return {one["metadata"]["name"]: one for one in found}

    def _write_kubeconfig(self, authority):
        parts = {
            "cluster": {"server": f"https://{self._address}", "certificate-authority": str(authority)},
            "user": {"token": self._token},
            "context": {"cluster": "test", "user": "test"},
        }
        config = {f"{kind}s": [{"name": "test", kind: part}] for kind, part in parts.items()}
        config |= {"apiVersion": "v1", "kind": "Config", "current-context": "test"}
        (self.folder / "kubeconfig").write_text(json.dumps(config))

    def _launch(self, program, *words):
        with open(path := self.folder / f"{os.path.basename(program)}.log", "wb") as log:
            options = {"cwd": self.folder, "env": self._environment, "stdout": log, "stderr": log}
            self._processes[path] = subprocess.Popen([TOOLS / program, *words], **options)
        self._stack.callback(kill, self._processes[path])

    def _is_ready(self, authority):
        self.check_running()
        with suppress(OSError):  # it has yet to write its certificate, or to listen
            trusting = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=authority))
            self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trusting)
            return self.request("GET", "/api/v1/namespaces/default")
        return False


@contextmanager
def control_plane(folder, service_network):
    with ExitStack() as stack:
        plane = ControlPlane(folder, stack)
        plane.start(service_network)
        yield plane
