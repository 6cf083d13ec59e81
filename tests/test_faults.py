"""Fits from S3 to S3 on real scheduler, worker and S3 processes, some of which are killed on the way."""

import json
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import dfa_dask
from dfa_dask import DynamicFactorAnalysis, InputError, load_model
from dfa_dask.runtime import files
from dfa_dask.simulate import RetailDesign, simulate
from tests.servers import Cluster, free_ports, kill, launch, wait_until

SETTINGS = {"rank": 3, "blocks": 12, "grid": 15}


@pytest.fixture(scope="module")
def log(s3):
    """Hive-partitioned and in time order."""
    frame, _ = simulate(RetailDesign(customers=400, products=100, events_per_customer=400, basket_size=3, seed=2))
    for month, rows in frame.groupby(frame["time"].dt.month):
        files.write_bytes(f"s3://logs/faults/month={month}/part.parquet", rows.to_parquet())
    return frame


@pytest.fixture(scope="module")
def undisturbed(log):
    return DynamicFactorAnalysis(**SETTINGS).fit(log, client="serial")


@pytest.fixture(scope="module")
def servers(s3, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


def with_workers(cluster, count):
    cluster.workers = [worker for worker in cluster.workers if worker.poll() is None]
    while len(cluster.workers) > count:
        kill(cluster.workers.pop())
    while len(cluster.workers) < count:
        cluster.add_worker()
    with Client(cluster.address, set_as_default=False) as client:
        wait_until(lambda: len(client.nthreads()) == count, "workers")
    return cluster


class Driver:
    """`dfa-dask fit` as a process of its own."""

    def __init__(self, cluster, folder, *flags, source="s3://logs/faults/", out=None, environment=None, enter=()):
        self.out, self.log = out or f"s3://logs/models/{folder.name}", folder / f"{time.monotonic_ns()}.log"
        command = [sys.executable, "-m", "dfa_dask", "fit", source, "--out", self.out, "--scheduler", cluster.address]
        command += [part for name, value in SETTINGS.items() for part in (f"--{name}", value)]
        self.process = launch([*enter, *command, *flags], self.log, environment)

    @property
    def text(self):
        return self.log.read_text()

    def freeze_at(self, stage, name, before, also=lambda: True):
        """Step the driver through a stage until a scratch file shows, so that the fault strikes mid-run."""
        wait_until(lambda: stage in self.text or self.process.poll() is not None, stage, pause=0.005)

        def there():
            assert self.process.poll() is None, self.text
            self.thaw()
            time.sleep(0.03)
            self.process.send_signal(signal.SIGSTOP)
            return any(name in path for path in files.list_files(self.out)) and also()

        wait_until(there, name, pause=0)
        assert before not in self.text

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def code(self):
        try:
            return self.process.wait(150)
        finally:
            kill(self.process)

    def assert_reaches(self, undisturbed):
        assert self.code() == 0, self.text
        model = load_model(self.out)
        assert model.selection["loglik"][0] == pytest.approx(undisturbed.selection["loglik"][0], rel=1e-5)
        assert model.customers.equals(undisturbed.customers)
        assert not [name for name in files.list_files(self.out) if name.startswith("_")]
        return model

    def assert_refused(self, code, message):
        assert self.code() == code, self.text
        assert message in self.text.splitlines()[-1]
        assert "Traceback" not in self.text


MID_SHUFFLE = ("Partitioning", "/split/", "rows read")
MID_FIT = ("Fitting all", "rank-3.parquet", "Rank 3:")


def held_by(cluster, worker):
    """The kinds of result that a worker process holds."""
    with Client(cluster.address, set_as_default=False) as client:
        held = client.run(lambda dask_worker: (os.getpid(), list(dask_worker.data)))
    return {str(key).split("-")[0] for pid, keys in held.values() if pid == worker.pid for key in keys}


def test_s3_to_s3_on_worker_processes_equals_the_local_fit(servers, undisturbed, s3, tmp_path):
    driver = Driver(with_workers(servers, 2), tmp_path)
    model = driver.assert_reaches(undisturbed)
    assert np.linalg.norm(model.loadings - undisturbed.loadings) < 0.01 * np.linalg.norm(model.loadings)
    assert "report.html" in files.list_files(driver.out)
    assert "Dask dashboard: http://127.0.0.1" in driver.text
    said = driver.text + json.dumps(model.info) + files.read_bytes(f"{driver.out}/report.html").decode()
    assert s3.environment["AWS_SECRET_ACCESS_KEY"] not in said


def test_worker_killed_mid_fit_and_another_joins_late(servers, undisturbed, tmp_path):
    driver = Driver(with_workers(servers, 2), tmp_path)
    driver.freeze_at(*MID_FIT)
    for worker in servers.workers:  # all of them, so that the late one must rebuild every block
        assert "build_shard" in held_by(servers, worker)
        kill(worker)
    servers.add_worker()
    driver.thaw()
    model = driver.assert_reaches(undisturbed)
    assert model.selection["rounds"][0] <= undisturbed.selection["rounds"][0] + 4


def test_the_retail_method_outlives_its_driver_and_then_a_worker(servers, log, tmp_path):
    flags, final = ("--method", "retail", "--blocks", 4), "rank-3-all-baskets.parquet"
    driver = Driver(with_workers(servers, 2), tmp_path, *flags)
    driver.freeze_at("Trying ranks", "rank-3.parquet", "Rank 3:")
    kill(driver.process)
    driver = Driver(servers, tmp_path, *flags)
    driver.freeze_at("Fitting all baskets", final, "Learning drift")
    kill(servers.workers[0])
    driver.thaw()
    assert driver.code() == 0, driver.text
    assert "Resuming rank 3" in driver.text
    model, expected = (
        load_model(driver.out),
        DynamicFactorAnalysis(**SETTINGS, method="retail").fit(log, client="serial"),
    )
    assert model.info["logliks"][-1] == pytest.approx(expected.info["logliks"][-1], abs=1e-4 * len(log))
    asked = expected.customers[:20], expected.loadings.index, "2025-06-01"
    np.testing.assert_allclose(model.rate(*asked)["rate"], expected.rate(*asked)["rate"], rtol=0.03)


def test_worker_joining_a_running_fit(servers, undisturbed, tmp_path):
    driver = Driver(with_workers(servers, 1), tmp_path)
    driver.freeze_at(*MID_SHUFFLE)
    late = with_workers(servers, 2).workers[1]
    driver.thaw()
    driver.freeze_at(*MID_FIT)
    assert "build_shard" in held_by(servers, late)
    driver.thaw()
    driver.assert_reaches(undisturbed)


def test_s3_outage(servers, undisturbed, s3, tmp_path):
    driver = Driver(with_workers(servers, 2), tmp_path)
    driver.freeze_at(*MID_FIT)
    s3.stop()
    driver.thaw()
    time.sleep(3)
    assert driver.process.poll() is None
    assert "Writing the report" not in driver.text
    s3.start()
    driver.assert_reaches(undisturbed)


def test_worker_killed_mid_shuffle(servers, undisturbed, tmp_path):
    driver = Driver(with_workers(servers, 2), tmp_path)
    holders = []

    def some_work_is_held():  # between two passes none is
        holders.extend(worker for worker in servers.workers if held_by(servers, worker))
        return holders

    driver.freeze_at(*MID_SHUFFLE, also=some_work_is_held)
    assert not any("blocks.parquet" in name for name in files.list_files(driver.out))
    kill(holders[0])
    driver.thaw()
    driver.assert_reaches(undisturbed)


def test_ctrl_c_then_a_killed_driver_then_a_lost_scheduler_all_resume(servers, undisturbed, tmp_path):
    first = Driver(with_workers(servers, 1), tmp_path)
    first.freeze_at(*MID_SHUFFLE)
    first.process.send_signal(signal.SIGINT)
    first.thaw()
    first.assert_refused(130, "same command")

    second = Driver(servers, tmp_path)
    second.freeze_at(*MID_FIT)
    kill(second.process)
    assert "model.json" not in files.list_files(second.out)

    third = Driver(servers, tmp_path, "--timeout", 3)
    third.freeze_at(*MID_FIT)
    kill(servers.scheduler)
    third.thaw()
    third.assert_refused(1, "Lost the scheduler")

    kill(servers.workers[0])
    servers.start_scheduler()
    fourth = Driver(with_workers(servers, 1), tmp_path)
    fourth.assert_reaches(undisturbed)
    assert "Resuming rank 3" in fourth.text
    assert "Partitioning" not in fourth.text


def test_missing_bucket_and_wrong_credentials(servers, log, tmp_path):
    Driver(servers, tmp_path, out="s3://no-such-bucket/m").assert_refused(2, "bucket")
    wrong = Driver(servers, tmp_path, environment={"AWS_SECRET_ACCESS_KEY": "not-the-secret"})
    wrong.assert_refused(2, "credentials")
    assert "not-the-secret" not in wrong.text


def test_paths_that_workers_cannot_see(servers, log, tmp_path):
    # /proc/self is another folder in each process, as a local disk is on each machine.
    private = os.open(tmp_path, os.O_RDONLY)
    os.dup2(private, 900)
    log.to_parquet(tmp_path / "log.parquet")
    try:
        with Client(with_workers(servers, 1).address, set_as_default=False) as client:
            for source, out in [("/proc/self/fd/900/log.parquet", None), (log, "/proc/self/fd/900/model")]:
                with pytest.raises(InputError, match="cannot see /proc/self"):
                    DynamicFactorAnalysis(rank=1).fit(source, client=client, out=out)
    finally:
        os.close(private)
        os.close(900)
    assert not (tmp_path / "model").exists()


def test_no_workers_no_scheduler_and_another_version(servers, log, tmp_path):
    Driver(with_workers(servers, 0), tmp_path, "--timeout", 1).assert_refused(1, "0 of 1 worker")
    nowhere = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    Driver(servers, tmp_path, "--timeout", 1, "--scheduler", nowhere).assert_refused(1, "No scheduler")
    other = shutil.copytree(Path(dfa_dask.__file__).parent, tmp_path / "dfa_dask") / "version.py"
    other.write_text(other.read_text().replace(dfa_dask.__version__, "9.9.9"))
    servers.add_worker({"PYTHONPATH": str(tmp_path)})
    Driver(servers, tmp_path).assert_refused(2, "has dfa-dask 9.9.9")
