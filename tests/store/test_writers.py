"""One writer at a time, on local disk and on S3."""

import json
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context

import pytest

from dfa_dask import ClusterError, DynamicFactorAnalysis, InputError, load_model
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.runtime import files, processes
from dfa_dask.store import claim, switching, writing
from dfa_dask.store.claim import claimed
from tests.servers import kill, launch, wait_until
from tests.storage.aws import DENIED, error
from tests.store.folders import after_first, assert_reads_as, contents, extras

QUICK = DynamicFactorAnalysis(rank=1, method="static")
FOREIGN = {"command": "update", "host": "elsewhere", "pid": 1, "since": "2020-01-01 00:00:00 UTC", "token": "x"}
NEVER = 3600.0


@pytest.fixture
def timing(monkeypatch):
    def set_times(beat, lease, looks):
        for name, value in {"BEAT_SECONDS": beat, "LEASE_SECONDS": lease, "_LOOKS": looks}.items():
            monkeypatch.setattr(claim, name, value)

    return set_times


@pytest.fixture
def lively(timing):
    """Claims beat fast and never run out."""
    timing(0.05, NEVER, 50 * NEVER)


@pytest.fixture
def stalling(timing):
    """Claims never beat and run out at once."""
    timing(NEVER, 0.02, 2)


def as_another(action, *args, **options):
    """As a writer that does not share this one's claim."""
    return Context().run(action, *args, **options)


def claim_and_leave(out):
    with claimed(out, "update") as held:
        held.check()
        return held.number


def test_a_second_writer_is_refused_by_name_and_disturbs_nothing(out, retail, models, lively, monkeypatch):
    def intrude():
        before = contents(out)
        for job in (
            lambda: QUICK.fit(retail[0], out=out, overwrite=True, client="no cluster is looked at"),
            lambda: models[0].transform(retail[0], out=out, client="serial"),
            lambda: models[0].save(out),
        ):
            with pytest.raises(InputError, match=rf"being written by `fit` on .+ \(pid {os.getpid()}, since 20"):
                as_another(job)
        assert contents(out) == before

    with after_first(monkeypatch, CustomerSet, "round", intrude):
        QUICK.fit(retail[0], client="serial", out=out, report=False)
    assert load_model(out).info["n_events"] == models[0].info["n_events"]
    assert not extras(out)


def test_of_writers_that_start_together_one_wins(out, lively):
    files.write_bytes(f"{out}/_claim-1", json.dumps(FOREIGN | {"released": True}).encode())
    start, outcomes = threading.Barrier(4), []

    def compete(_):
        start.wait()
        try:
            with claimed(out, "fit") as held:
                outcomes.append("won")
                wait_until(lambda: len(outcomes) == 4, "the others")
                held.check()
        except InputError as refusal:
            outcomes.append("refused" if "being written" in str(refusal) else refusal)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(compete, range(4)))
    assert sorted(outcomes) == ["refused"] * 3 + ["won"]
    assert not extras(out)


HOLD = """
import sys, time
from dfa_dask.store import claim
claim.BEAT_SECONDS = 0.05
with claim.claimed(sys.argv[1], "update"):
    print("held", flush=True)
    time.sleep(600)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a dead writer's lease is waited out")
def test_a_killed_writers_claim_passes_on_at_once(out, models, lively, tmp_path):
    process = launch([sys.executable, "-c", HOLD, out], log := tmp_path / "log")
    try:
        wait_until(lambda: "held" in log.read_text() or process.poll() is not None, "the claim")
        with pytest.raises(InputError, match=f"`update` on .*pid {process.pid},"):
            models[0].save(out)
        process.send_signal(signal.SIGKILL)  # and not yet reaped
        wait_until(lambda: processes.has_ended(json.loads(files.read_bytes(f"{out}/_claim-1"))), "its end")
    finally:
        kill(process)
    models[0].save(out, report=False)
    assert not extras(out)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_process_is_known_dead_only_in_its_own_namespace():
    own = processes.this_process()
    assert not processes.has_ended(own)
    assert processes.has_ended(own | {"started": "0"})
    assert not processes.has_ended(own | {"started": "0", "pid_space": "another"})


@pytest.mark.parametrize("left", [json.dumps(FOREIGN).encode(), b""], ids=["foreign", "empty"])
def test_a_silent_claim_is_waited_out(out, models, stalling, left, caplog):
    files.write_bytes(f"{out}/_claim-9", left)
    models[0].save(out, report=False)
    assert "for a sign of life" in caplog.text
    assert not extras(out)


def test_a_model_that_was_finished_during_the_wait_is_not_overwritten(tmp_path, models, monkeypatch):
    def finish():
        as_another(models[1].save, tmp_path, report=False)

    with after_first(monkeypatch, claim, "_wait_out", finish), pytest.raises(InputError, match="already holds"):
        models[0].save(tmp_path)
    assert load_model(tmp_path).rank == 2


@pytest.mark.parametrize(
    ("out", "stall"),
    [
        ("disk", (CustomerSet, "round")),
        ("disk", (writing, "_write_part")),
        ("disk", (switching, "write_manifest")),
        ("s3", (writing, "_write_part")),
    ],
    indirect=["out"],
)
def test_a_stalled_writer_that_wakes_touches_nothing(out, retail, models, stalling, monkeypatch, stall):
    models[2].save(out, report=False)
    left = {}

    def take_over():
        as_another(models[1].save, out, overwrite=True, report=False)
        files.write_bytes(f"{out}/_scratch/of-a-third", b"")
        left.update(contents(out))
        monkeypatch.setattr(claim, "BEAT_SECONDS", 0)  # as if time had passed

    with after_first(monkeypatch, *stall, take_over), pytest.raises(ClusterError, match="taken over"):
        DynamicFactorAnalysis(rank=1, method="static", blocks=2).fit(
            retail[0], client="serial", out=out, overwrite=True, report=False
        )
    assert contents(out) == left
    assert_reads_as(load_model(out), models[1])


def test_a_lost_claim_is_not_revived_and_spares_its_namesake(out, stalling):
    with claimed(out, "fit") as first:
        assert as_another(claim_and_leave, out) == 2
        claim.conditional.rewrite(first.url, b"beat", lambda _: True, 0)
        assert not extras(out)
        files.write_bytes(first.url, json.dumps(FOREIGN).encode())
        with pytest.raises(ClusterError, match="taken over by `update` on elsewhere"):
            first.check()
    assert extras(out) == ["_claim-1"]


@pytest.mark.parametrize("failure", [InputError, KeyboardInterrupt, RuntimeError])
def test_every_exit_releases_the_claim_and_its_empty_folders(tmp_path, failure):
    with pytest.raises(failure), claimed(out := str(tmp_path / "a/b"), "fit") as held:  # noqa: PT012
        with claimed(out, "save") as inner:
            assert inner is held
        held.check()
        raise failure
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("quirk", ["no conditions", "lost answer", "conflict", "no deletes"])
def test_claims_bear_with_the_quirks_of_stores(aws, tmp_path, lively, quirk):
    out, once = f"s3://logs/writers/{tmp_path.name}", [True]

    def rule(request):
        creates = request.method == "PUT" and "if-none-match" in request.headers
        if quirk == "no conditions" and (creates or "if-match" in request.headers):
            return error(501, "NotImplemented")
        if quirk == "conflict" and creates and once and once.pop():
            return error(409, "ConditionalRequestConflict")
        if quirk == "lost answer" and creates and once and once.pop():
            files.write_bytes(f"s3://logs/{request.key}", request.body)
            return error(500, "InternalError")
        return DENIED if quirk == "no deletes" and (request.method == "DELETE" or request.bulk_deleted) else None

    aws.rule = rule
    with claimed(out, "fit") as held:
        with pytest.raises(InputError, match="being written"):
            as_another(claim_and_leave, out)
        held.check()
    assert claim_and_leave(out) == (2 if quirk == "no deletes" else 1)


def test_a_beat_that_lands_after_the_release_leaves_no_claim(aws, tmp_path, lively):
    out, beating, released = f"s3://logs/writers/{tmp_path.name}", threading.Event(), threading.Event()

    def rule(request):
        if request.method == "PUT" and "if-match" in request.headers:
            return error(501, "NotImplemented")
        if request.method == "PUT" and "if-none-match" not in request.headers:
            beating.set()
            released.wait(60)
        return None

    aws.rule = rule
    with claimed(out, "fit"):
        assert beating.wait(60)
        hearts = [thread for thread in threading.enumerate() if thread.name == "claim"]
    released.set()
    for heart in hearts:
        heart.join(60)
    assert not files.list_files(out)
