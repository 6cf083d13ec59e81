"""`connect` leaves the process and the client as it found them."""

import logging

import pytest
from distributed.core import Status

from dfa_dask import InputError, cluster
from dfa_dask.cluster import checked_runner, connect
from dfa_dask.runtime.runner import PATIENCE_SECONDS

LOGGERS = [logging.getLogger(name) for name in ("distributed.client", "distributed.batched")]


def state():
    return [(logger.level, list(logger.filters)) for logger in LOGGERS]


def are_heard():
    return [bool(logger.filter(logging.makeLogRecord({"levelno": logging.ERROR}))) for logger in LOGGERS]


def test_dasks_loggers_are_muted_only_while_joined_even_if_blocks_overlap(client):
    before = state()
    first, second = connect(client.scheduler.address), connect(client.scheduler.address)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert are_heard() == [False, False]
    assert are_heard() == [True, True]
    assert state() == before


def test_a_failure_to_join_leaves_the_loggers_alone(client):
    address = client.scheduler.address.replace("tcp:", "nonsense:")
    before = state()
    with pytest.raises(InputError, match="No scheduler let us in"), connect(address, timeout=1):
        pass
    assert state() == before


def test_the_timeout_reaches_jobs_without_being_kept_on_the_client(client):
    from distributed import Client

    with connect(client.scheduler.address, timeout=7) as joined:
        assert checked_runner(joined).patience == 7
        with Client(client.scheduler.address, set_as_default=False) as plain:
            assert checked_runner(plain).patience == PATIENCE_SECONDS
            assert vars(joined).keys() == vars(plain).keys()
    assert joined not in cluster._timeouts


def test_a_failed_heartbeat_is_logged_unless_its_worker_is_closing(monkeypatch):
    async def broken(**_):
        raise OSError("Stream is closed")

    heard, handler = [], logging.Handler(logging.ERROR)
    handler.emit = heard.append
    monkeypatch.setattr(logging.getLogger("distributed.worker"), "handlers", [handler])
    with connect() as own, monkeypatch.context() as patch:
        (worker,) = own.cluster.workers.values()
        patch.setattr(worker.scheduler, "heartbeat_worker", broken, raising=False)
        own.sync(worker.heartbeat)
        assert any("during heartbeat" in record.getMessage() for record in heard)
        patch.setattr(worker, "_status", Status.closing)
        heard.clear()
        own.sync(worker.heartbeat)
        assert heard == []
