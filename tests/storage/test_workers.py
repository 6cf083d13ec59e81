"""Clusters whose workers pause, or have yet to be started."""

import itertools
import logging
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from dfa_dask import ClusterError, DynamicFactorAnalysis, InputError
from dfa_dask.cluster import _await_workers, checked_runner, connect
from dfa_dask.core.model_data import BUCKETS
from dfa_dask.engine.partition import sizing
from dfa_dask.runtime import runner as runners
from dfa_dask.runtime.runner import DaskRunner
from tests.engine.test_partition import SHAPE
from tests.servers import wait_until


@contextmanager
def threads_cluster(workers, **options):
    common = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp://", **common, **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


@pytest.fixture(scope="module")
def limited():
    with (
        dask.config.set({"distributed.worker.memory.max-spill": "1GB"}),
        threads_cluster(2, memory_limit="8GB") as both,
    ):
        yield both


@contextmanager
def full(client, *workers):
    """Dask's own monitor pauses a worker whose memory stays over its limit."""

    def set_limit(limit, running):
        for worker in workers:
            worker.memory_manager.memory_limit = limit
        wait_until(lambda: len(client.sync(client.scheduler.ncores_running)) == running, "the workers' status")

    set_limit(1, 2 - len(workers))
    try:
        yield
    finally:
        set_limit(8 * 10**9, 2)


@pytest.fixture
def quick_looks(monkeypatch):
    """For a runner, half a minute passes whenever it reads the time."""
    monkeypatch.setattr(runners, "_LOOK_SECONDS", 0.02)
    monkeypatch.setattr(runners, "time", SimpleNamespace(monotonic=itertools.count(step=31).__next__))


def test_a_cluster_that_is_all_paused_ends_the_job(limited, quick_looks):
    cluster, client = limited
    runner = DaskRunner(client)
    with full(client, *cluster.workers.values()):
        with pytest.raises(ClusterError, match=r"paused.*max-spill"):
            runner.result(runner.submit(abs, -1))
        with pytest.raises(ClusterError, match="2 more are paused"):
            _await_workers(client, 1, timeout=0)


def test_one_paused_worker_is_not_counted_and_ends_the_job_only_if_a_task_is_stuck_on_it(limited, quick_looks):
    cluster, client = limited
    runner, (paused, running) = DaskRunner(client), cluster.workers.values()
    with full(client, paused):
        for _ in range(4):
            runner.check_workers()
        assert (runner.threads, len(runner.worker_memory())) == (1, 1)
        assert runner.on_each_worker(abs, -1) == {running.address: 1}
        # The scheduler's view when it hands out a task just before it hears of the pause.
        state = cluster.scheduler.workers[paused.address]
        cluster.scheduler.running.add(state)
        state.status, status = running.status, state.status
        stuck = client.submit(abs, -2, workers=[paused.address])
        wait_until(lambda: state.processing, "the task")
        state.status = status
        cluster.scheduler.running.discard(state)
        with pytest.raises(ClusterError, match=f"{paused.address} has been paused"):
            runner.result(stuck)


def test_a_job_is_sized_against_the_spill_limit(limited):
    runner = DaskRunner(limited[1])
    assert runner.spill_room() == 2e9

    def edges(events):
        return sizing.block_edges(sizing.Load(np.full(BUCKETS, events / BUCKETS), events // 100), SHAPE, runner, None)

    assert len(edges(500_000_000)) > 2
    with pytest.raises(InputError, match=r"can spill only 1\.86 GiB.*max-spill"):
        edges(700_000_000)


def test_an_adaptive_cluster_starts_from_no_workers(frame):
    with threads_cluster(0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=10**6)
        model = DynamicFactorAnalysis(rank=1, method="static", min_events=1).fit(frame, client=client)
        assert model.info["n_events"] == 300
        with connect(cluster.scheduler_address, wait_for_workers=2) as joined:
            assert checked_runner(joined).threads == 2
            wait_until(lambda: not cluster.scheduler.unrunnable, "the demand to end")
