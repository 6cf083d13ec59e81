"""The server as a web shop runs it: behind nginx, under a root path, with workers, and read through its OpenAPI."""

import html
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.serve.servers import ODD_IDS, Server, made_token, serving
from tests.servers import free_ports, wait_until

PRIVATE = ("/", "/customers", "/customers/c100", "/api/customers/c100/recommendations", "/openapi.json")


@contextmanager
def nginx(folder, *locations):
    """A `Server` for each location, which has a port of its own."""
    if not (program := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("nginx is not on PATH. Install it to test the proxy.")
    ports = free_ports(len(locations))
    sites = [
        f"server {{ listen 127.0.0.1:{port}; location {each} }}" for port, each in zip(ports, locations, strict=True)
    ]
    places = [f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")]
    settings = f"daemon off; master_process off; pid {folder}/pid; events {{}}"
    (folder / "nginx.conf").write_text(f"{settings} http {{ access_log off; {' '.join(places + sites)} }}")
    with subprocess.Popen([program, "-e", "stderr", "-p", folder, "-c", folder / "nginx.conf"]) as process:
        try:
            wait_until(lambda: (folder / "pid").exists() or process.poll() is not None, "nginx")
            yield [Server(f"http://127.0.0.1:{port}") for port in ports]
        finally:
            process.terminate()


def test_with_no_flags_nobody_gets_in_through_nginx(analysed, deployed, tmp_path):
    with serving(analysed, guarded=True) as server:
        token, proxy_pass = made_token(server), f"proxy_pass {server.address};"
        since_1_29_7 = 'proxy_http_version 1.1; proxy_set_header Connection "";'  # are the defaults
        assert token != deployed.token
        with nginx(tmp_path, f"/ {{ {proxy_pass} }}", f"/ {{ {proxy_pass} {since_1_29_7} }}") as proxies:
            for proxy in proxies:
                assert proxy.json("/api/health") == {"status": "ok"}
                assert {proxy.get(path, Host="shop.example")[0] for path in PRIVATE} == {401}
                assert {proxy.get(path, Authorization=f"Bearer {token}")[0] for path in PRIVATE} == {200}


def test_nor_under_a_root_path_where_every_link_stays(deployed, tmp_path):
    token = {"Authorization": f"Bearer {deployed.token}"}
    keeping, removing = (f"/shop/ {{ proxy_pass {deployed.address}{end}; }}" for end in ("", "/"))
    with nginx(tmp_path, keeping, removing) as proxies:
        for proxy in proxies:
            assert proxy.json("/shop/api/health") == {"status": "ok"}
            assert {proxy.get(f"/shop{path}")[0] for path in PRIVATE} == {401}
            assert {proxy.get(f"/shop{path}", **token)[0] for path in PRIVATE} == {200}
        proxy, kinds = proxies[0], {}
        assert proxy.json("/shop/api/customers/a%2Frecommendations", **token)["customer"] == "a/recommendations"
        assert proxy.json("/shop/openapi.json", **token)["servers"] == [{"url": "/shop"}]
        for path in ("/", "/search?q=1", "/customers", "/customers/c100", "/products/p30", "/tastes/1", "/nothing"):
            links = re.findall(r'(?:href|action|src)="(/[^"]*)"', proxy.get(f"/shop{path}", **token)[1])
            assert links
            assert all(link.startswith("/shop/") for link in links), path
            kinds |= {tuple(re.split("[/?]", link)[2:3]): html.unescape(link) for link in links}
        kinds["audience",] += "?product=p30"  # which its form would send
        assert {proxy.get(link, **token)[0] for link in kinds.values()} == {200}
    assert deployed.json("/api/health") == {"status": "ok"}  # a probe need not know the prefix


def test_a_browser_gets_in_by_the_printed_link(deployed, browser):
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"http://user:{deployed.token}@127.0.0.1:{deployed.port}/shop/")
        page.get_by_role("searchbox", name="Search customers").fill("c10")
        page.keyboard.press("Enter")
        page.locator("a[href='/shop/customers/c100']").first.click()
        assert "Ada Quill" in page.inner_text("main")


def workers_of(server):
    children = psutil.Process(server.process.pid).children()
    return [child for child in children if child.status() != "zombie" and "--multiprocessing-fork" in child.cmdline()]


def test_each_worker_answers_and_one_that_dies_is_replaced(deployed):
    first, second = workers_of(deployed)
    path, token = "/shop/api/customers/c100/recommendations", {"Authorization": f"Bearer {deployed.token}"}
    expected = deployed.json(path, **token)
    first.kill()
    first.wait(30)
    assert deployed.json(path, **token) == expected
    second.suspend()
    try:
        assert deployed.json(path, **token) == expected
    finally:
        second.resume()
    assert len(workers_of(deployed)) == 2


def test_workers_that_cannot_start_give_one_message(tmp_path):
    command = [sys.executable, "-m", "dfa_dask", "serve", tmp_path, "--port", "0", "--workers", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "is not a model" in done.stderr


def test_replies_and_refusals_are_as_openapi_says(deployed):
    token = {"Authorization": f"Bearer {deployed.token}"}
    schema = schemathesis.openapi.from_dict(deployed.json("/shop/openapi.json", **token))
    schema.validate()
    # A basket of long ids can make the address too long. The document gives that limit in words, as no schema can.
    for judge in (schema.config.checks.negative_data_rejection, schema.config.checks.positive_data_acceptance):
        judge.expected_statuses = [*judge.expected_statuses, "414"]
    base_url, seen = f"{deployed.address}/shop", set()
    operations = [found.ok() for found in schema.get_all_operations()]
    cases = [
        operation.as_strategy(generation_mode=mode)
        for operation in operations[1:]
        for mode in schemathesis.GenerationMode
    ]

    def check(case, **headers):
        seen.add(case.call_and_validate(base_url=base_url, headers=headers).status_code)

    @settings(max_examples=80, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
    @given(st.one_of(cases))
    def generated(case):
        check(case, **token)

    generated()
    for operation in operations:
        for key in ("c100", "p30", "nobody", ODD_IDS[-1]):
            case = operation.Case(path_parameters={"id": key} if "{id}" in operation.path else {})
            check(case, **token)
            check(case)
    assert {200, 401, 404, 422} <= seen
