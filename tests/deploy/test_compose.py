import graphlib
import io
import json
import re
import urllib.request

import pandas as pd
import pytest
import s3fs

from tests.deploy.manifests import ROOT, image_environment, replaced
from tests.deploy.stage import LOOPBACK, Container, RehearsalError, Stage
from tests.serve.servers import Server

FILE = (ROOT / "docker-compose.yml").read_text()
TOKEN = "a-token-for-the-rehearsal"


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("read_only:", "readonly:", "readonly"),
        ("upload: {condition", "uplaod: {condition", "undefined service"),
        ('["s3:/data"]', '["store:/data"]', "undefined volume"),
        ("${WORKERS:-2}", "${WORKERS}", "not set"),
    ],
)
def test_config_refuses_a_broken_copy(compose_config, old, new, complaint):
    with pytest.raises(ValueError, match=complaint):
        compose_config(replaced(FILE, old, new))


def test_ports_are_published_on_loopback_and_the_schedulers_own_is_not(compose_config):
    ports = [
        port for service in compose_config(FILE, COMPOSE_PROFILES="serve").values() for port in service.get("ports", [])
    ]
    assert {port["host_ip"] for port in ports} == {LOOPBACK}
    assert {port["target"] for port in ports} == {8333, 8888, 8787, 8000}


def test_dask_is_sized_like_its_container(compose_config):
    services = compose_config(FILE, WORKERS="5", WORKER_CPUS="3", WORKER_GIB="7")
    deploy = services["worker"]["deploy"]
    assert deploy["resources"]["limits"] == {"cpus": 3, "memory": str(7 * 2**30)}
    assert {"--nthreads=3", "--memory-limit=7GiB"} <= set(services["worker"]["command"])
    assert deploy["replicas"] == 5
    assert "--wait-for-workers=5" in services["fit"]["command"]


def up(stage, services, before_fit=lambda: None):
    """Start each service once the conditions of its `depends_on` hold."""
    for name, service in services.items():
        ours = service["image"].startswith("dfa-dask")
        mounts = [volume["target"] for volume in service.get("volumes", [])]
        mounts += [entry.partition(":")[0] for entry in service.get("tmpfs", [])]
        health = re.findall(r"http://[^' ]+", " ".join(service.get("healthcheck", {}).get("test", [])))
        command = service["command"] if ours else ["weed", *service["command"]]
        environment = (image_environment() if ours else {}) | service["environment"]
        stage.add(Container(name, command, environment, mounts, health))
    for name, service in services.items():
        for port in service.get("ports", []):  # the link that the last step prints is for the host's browser
            stage.ports["report", int(port["published"])] = stage.port(name, port["target"])
    needs = {name: service.get("depends_on", {}) for name, service in services.items()}
    waits = {"service_healthy": stage.wait_healthy, "service_completed_successfully": stage.wait_finished}
    for name in graphlib.TopologicalSorter(needs).static_order():
        for other, need in needs[name].items():
            waits[need["condition"]](other)
        if name == "fit":
            before_fit()
        stage.start(name, server="healthcheck" in services[name])
    return stage.wait_finished("report")


def test_rehearsal_from_upload_to_report_and_server(compose_config, tmp_path):
    services = compose_config(FILE, WORKERS="1", COMPOSE_PROFILES="serve", DFA_DASK_TOKEN=TOKEN)
    keys = services["s3"]["environment"]

    def bucket():
        endpoint = stage.translate("fit", services["fit"]["environment"]["AWS_ENDPOINT_URL"])
        return s3fs.S3FileSystem(
            key=keys["AWS_ACCESS_KEY_ID"], secret=keys["AWS_SECRET_ACCESS_KEY"], endpoint_url=endpoint
        )

    def shrink_the_upload():
        path = "retail/grocery/transactions.parquet"
        log = pd.read_parquet(io.BytesIO(bucket().cat_file(path))).query("quantity > 0")
        for column, count in (("product_id", 30), ("household_id", 40)):
            log = log[log[column].isin(log[column].value_counts().index[:count])]
        bucket().pipe_file(path, log.to_parquet(index=False))

    with Stage(tmp_path) as stage:
        last_words = up(stage, services, shrink_the_upload)
        model = json.loads(bucket().cat_file("retail/grocery-model/model.json"))
        assert (model["n_customers"], model["converged"]) == (40, True)
        assert stage.listening_hosts() == {LOOPBACK}

        link = re.search(r"Open (\S+)", last_words)[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
            assert page.headers.get_content_type() == "text/html"
            assert "attachment" not in page.headers.get("Content-Disposition", "")
            assert "FLUID MILK" in page.read().decode().upper()

        stage.wait_healthy("serve")
        server = Server(f"http://{LOOPBACK}:{stage.port('serve', 8000)}")
        assert server.get("/search?q=milk")[0] == 401
        assert "FLUID MILK" in server.get("/search?q=milk", Authorization=f"Bearer {TOKEN}")[1].upper()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("-admin.ui=false", "-admin.gui=false", "s3 exited"),
        ("http://s3:8333", "http://s3:9000", "nothing listens at s3:9000"),
        ("-dir=/data", "-dir=/srv", "no volume at /srv"),
    ],
)
def test_rehearsal_fails_on_a_wrong_flag(compose_config, tmp_path, old, new, complaint):
    with Stage(tmp_path) as stage, pytest.raises(RehearsalError, match=complaint):
        up(stage, compose_config(replaced(FILE, old, new)))
