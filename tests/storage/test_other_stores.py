"""Stores whose URLs name a host, and web servers."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from dfa_dask import DynamicFactorAnalysis, InputError, load_model, read_events
from dfa_dask.ingest import limits
from dfa_dask.runtime import access, files
from tests.storage import lakes


class Hosted(MemoryFileSystem):
    """Its paths lack the host, as those of SFTP and HDFS do. A name before the @ leads them, as on Azure."""

    protocol = "hosted"

    def __init__(self, host):
        assert host == "host"
        super().__init__()

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"host": urlsplit(url).hostname}

    @classmethod
    def _strip_protocol(cls, url):
        parts = urlsplit(url)
        return (f"/{parts.username}" if parts.username else "") + parts.path.rstrip("/")


@pytest.fixture(params=["hosted://host:22/box", "hosted://box@host"])
def hosted(request, monkeypatch):
    monkeypatch.setattr(Hosted, "store", {})
    monkeypatch.setattr(Hosted, "pseudo_dirs", [""])
    fsspec.register_implementation("hosted", Hosted, clobber=True)
    Hosted.clear_instance_cache()
    return request.param


def test_listed_files_keep_their_host(hosted, frame, tmp_path):
    files.write_bytes(f"{hosted}/log/a.csv", frame.to_csv().encode())
    for source in ("", "/", "/log", "/log/a.csv", "/*", "/l*/*.csv", "/log/*.csv"):
        events = read_events(hosted + source)
        assert (events.paths, len(events.to_pandas())) == ([f"{hosted}/log/a.csv"], 300)
    table = lakes.upload(lakes.delta(tmp_path, frame, partition_by=["shop"]), f"{hosted}/delta")
    assert [len(read_events(source).to_pandas()) for source in (table, f"{table}/shop=north")] == [300, 200]


def test_a_model_is_written_to_a_host(hosted, frame):
    estimator = DynamicFactorAnalysis(rank=1, method="static", min_events=1, blocks=2)
    estimator.fit(frame, client="serial", out=f"{hosted}/model", report=False)
    assert load_model(f"{hosted}/model").info["n_events"] == 300


class Web(BaseHTTPRequestHandler):
    """The first folder of a path says how the file is sent."""

    def do_GET(self):
        data, status = self.server.files.get(self.path.partition("?")[0].rpartition("/")[2]), 200
        if data is None or self.headers["Pass"] != "word":
            return self.send_error(404)
        if self.path.startswith("/ranges") and (span := re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")):
            data, status = data[int(span[1]) : int(span[2]) + 1], 206
        self.send_response(status)
        if not self.path.startswith("/unsized"):
            self.send_header("Content-Length", len(data))
        self.end_headers()
        if self.command == "GET":
            self.server.sent.append(status)
            self.wfile.write(data)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def web(frame, monkeypatch):
    monkeypatch.setattr(access, "_own", access.Grants({}))
    monkeypatch.setattr(limits, "PIECE_BYTES", 1000)
    with ThreadingHTTPServer(("127.0.0.1", 0), Web) as server:
        server.files = {"a.csv": frame.to_csv().encode(), "a.parquet": frame.to_parquet(), "empty.csv": b""}
        server.sent, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("way", ["ranges", "whole", "unsized"])
def test_a_web_server_need_not_send_ranges_or_sizes(web, frame, way):
    options = {"storage_options": {"headers": {"Pass": "word"}}}
    for name in ("a.csv", "a.parquet"):
        events = read_events(f"{web.url}/{way}/{name}?signature=secret", **options)
        web.sent.clear()
        assert sorted(events.to_pandas()["time"]) == list(frame["time"])
        assert set(web.sent) == ({206} if way == "ranges" else set())
        assert f"/{way}/{name}?***" in repr(events)
    for name, message in [("absent.csv", "No such file"), ("empty.csv", f"/{way}/empty.csv: it is empty")]:
        with pytest.raises(InputError, match=message):
            read_events(f"{web.url}/{way}/{name}", **options)
