"""Joining, sizing and leaving a cluster, and workers that do not share the driver's disk."""

import asyncio
import gc
import logging
import os
import shutil
import time

import pytest
from distributed import Client
from distributed.core import Status

from dfa_dask import InputError, cluster, load_model
from dfa_dask.cli import cli
from dfa_dask.cluster import checked_runner, connect
from dfa_dask.runtime.runner import PATIENCE_SECONDS, ThreadRunner
from tests.servers import Cluster
from tests.store.test_released_folders import FIXTURES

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


@pytest.mark.parametrize("joins", [False, True], ids=["own", "joined"])
def test_closing_is_silent_when_the_loops_last_turn_is_late(client, joins, monkeypatch, caplog):
    finish = asyncio.BaseEventLoop.shutdown_default_executor

    async def late(loop, *args):
        await finish(loop, *args)
        time.sleep(0.05)  # as on a busy machine: every timer that is left comes due in the last turn

    monkeypatch.setattr(asyncio.BaseEventLoop, "shutdown_default_executor", late)
    for _ in range(3):
        with connect(client.scheduler.address if joins else None) as own:
            loop = own.loop.asyncio_loop
            assert own.submit(abs, -1).result() == 1
        assert loop.is_closed()
    del own, loop
    gc.collect()
    assert [record.getMessage() for record in caplog.records if record.name == "asyncio"] == []


def test_threads_and_memory_follow_a_containers_limits(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 3)  # where Dask keeps what it read from the cgroup
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**31)
    assert ThreadRunner().worker_memory() == [(2**31, 3)]
    with connect() as own:
        assert checked_runner(own).threads == 3


PRIVATE = "/proc/self/cwd"  # another folder in each process, as a local disk is on each machine
LOG = FIXTURES / "v2-money-log.parquet"


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """A cluster of processes. Its worker's own disk is its `folder`."""
    with Cluster(tmp_path_factory.mktemp("remote")) as servers:
        servers.add_worker(enter=["env", "-C", servers.folder])
        yield servers


@pytest.fixture
def local_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURES / "v4-ledger", "model")
    return f"{PRIVATE}/model"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "update {model} {log}",
        "update {model} {log} --out shared",
        "update {model} --keep 30d --out shared",
        "report {model}",
        "forecast {model} --horizon 7d --out shared.csv",
        "customers {model} --horizon 7d --out shared.csv",
        "outlook {model} --horizon 7d --out shared.csv",
        "audience {model} --horizon 7d --product 1 --out shared.csv",
        "changes {model} --out shared.csv",
        "shifts {model} --out shared.csv",
        "prices {model} --out shared.csv",
        "features {model} --as-of 2025-06-01 --out shared.csv",
        "effect {model} --treated ids.csv --start 2025-06-01 --end 2025-06-07 --out shared.json",
        "analyze {log} --out {model} --overwrite",
        "analyze {log} --out {model}-new",
        "transform model {log} --out {model}-new",
    ],
)
def test_a_folder_that_the_workers_cannot_see_is_named_and_left_alone(remote, local_model, tmp_path, command):
    before = contents(tmp_path)
    words = [word.format(model=local_model, log=LOG) for word in command.split()]
    with pytest.raises(InputError, match=rf"Worker \S+ cannot see {local_model}(-new)?\. .* all workers share"):
        cli.main([*words, "--scheduler", remote.address], standalone_mode=False)
    assert contents(tmp_path) == before


def test_a_simulation_is_not_written_to_the_workers_own_disks(remote, local_model):
    words = ["simulate", "--out", f"{PRIVATE}/simulated", "--customers", "20", "--scheduler", remote.address]
    with pytest.raises(InputError, match=f"cannot see {PRIVATE}/simulated"):
        cli.main(words, standalone_mode=False)
    assert not (remote.folder / "simulated").exists()


def test_a_workers_own_copy_does_not_pass_for_the_model(remote, local_model):
    os.rename("model", "twice")
    shutil.copytree(FIXTURES / "v4-appended", remote.folder / "twice")
    with connect(remote.address) as joined, pytest.raises(InputError, match="another folder at that path"):
        load_model(f"{PRIVATE}/twice", client=joined)


def test_a_lazy_frame_that_is_sent_to_such_workers_does_not_call_the_model_damaged(remote, local_model):
    changes = load_model(local_model).changes()
    with connect(remote.address) as joined, pytest.raises(InputError, match=f"cannot see the model at {local_model}"):
        joined.compute(changes).result()
