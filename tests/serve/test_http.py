"""What a load balancer meets: HEAD, idle and half-sent connections, and health while all else waits."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPConnection

import pytest

from dfa_dask.serve import connections
from dfa_dask.serve.app import application
from dfa_dask.serve.live import LiveModel
from dfa_dask.serve.served_model import ServedModel
from tests.serve.servers import Server
from tests.servers import wait_until

IDLE, SENDING = 2, 0.3
PROBE = b"GET /api/health HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.fixture(scope="module")
def live(analysed):
    return LiveModel(str(analysed), None)


@pytest.fixture(scope="module")
def hasty(live):
    """A server in this process, with short limits."""
    assert connections.IDLE_SECONDS > 60 > connections.SENDING_SECONDS
    with pytest.MonkeyPatch.context() as patched, connections.bound_socket("127.0.0.1", 0) as listener:
        patched.setattr(connections, "IDLE_SECONDS", IDLE)
        patched.setattr(connections, "SENDING_SECONDS", SENDING)
        server = connections.http_server(application(live, None, ""))
        (thread := threading.Thread(target=server.run, args=[[listener]])).start()
        wait_until(lambda: server.started, "the server")
        yield Server(f"http://127.0.0.1:{listener.getsockname()[1]}")
        server.should_exit = True
        thread.join()


def test_head_gives_the_headers_of_get_on_a_connection_that_lasts(server):
    connection = HTTPConnection("127.0.0.1", server.port)
    for path in ("/api/health", "/api/customers/c100/recommendations", "/", "/customers?format=csv", "/api/products/x"):
        replies = []
        for method in ("HEAD", "GET"):
            connection.request(method, path)
            reply = connection.getresponse()
            assert (bool(reply.read()), reply.will_close) == (method == "GET", False)
            replies.append((reply.status, reply.headers["content-type"], reply.headers["content-length"]))
        assert replies[0] == replies[1]
    connection.close()


def test_idle_connections_are_kept_and_half_sent_ones_dropped(hasty):
    def until_dropped(*pieces, pause=0.0):
        """The number of replies, and the seconds for which the connection lasted."""
        began, received = time.monotonic(), b""
        with socket.create_connection(("127.0.0.1", hasty.port), timeout=30) as client, suppress(ConnectionError):
            for piece in pieces:
                client.sendall(piece)
                time.sleep(pause)
            while more := client.recv(4096):
                received += more
        return received.count(b"HTTP/1.1 "), time.monotonic() - began

    refused = b"PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n"
    with ThreadPoolExecutor(10) as pool:
        kept = {
            0: pool.submit(until_dropped),
            1: pool.submit(until_dropped, refused + b"x", b"x", pause=SENDING / 10),
            2: pool.submit(until_dropped, PROBE, PROBE, pause=3 * SENDING),
        }
        dropped = [
            (0, pool.submit(until_dropped, PROBE[:-2])),
            (0, pool.submit(until_dropped, *(bytes([byte]) for byte in PROBE), pause=SENDING / 5)),
            (0, pool.submit(until_dropped, PROBE[:-2] + b"Cookie: " + b"x" * 2**16, b"\r\n\r\n", pause=SENDING / 3)),
            (1, pool.submit(until_dropped, PROBE, b"\r\n", pause=SENDING / 5)),
            (1, pool.submit(until_dropped, refused + b"x")),
        ]
    for replies, future in kept.items():
        assert future.result()[0] == replies
        assert future.result()[1] > 0.9 * IDLE
    for replies, future in dropped:
        assert future.result()[0] == replies
        assert future.result()[1] < 0.9 * IDLE


def test_health_and_stored_lists_wait_behind_nothing(hasty, live, monkeypatch):
    waiting, go_on, scored_list = [], threading.Event(), ServedModel.scored_list

    def held(*arguments):
        waiting.append(True)
        go_on.wait(60)
        return scored_list(*arguments)

    monkeypatch.setattr(ServedModel, "scored_list", held)
    with ThreadPoolExecutor(45) as pool:
        slow = pool.map(hasty.json, ["/api/customers/c100/recommendations?top=11"] * 45)
        try:
            wait_until(lambda: len(waiting) >= 40, "every thread of the server to be taken")
            assert hasty.json("/api/customers/c100/recommendations")[0]["personal"]
            assert not hasty.json("/api/customers/nobody/recommendations")[0]["personal"]
            monkeypatch.setattr(live, "_seen", None)
            with live._lock:  # as while an updated model is opened
                assert hasty.json("/api/health")["customers"] == 150
            assert len(waiting) == 40
        finally:
            go_on.set()
        assert {len(listed) for listed in slow} == {11}
