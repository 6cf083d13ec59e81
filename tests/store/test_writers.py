"""One writer at a time, and readers beside it, on local disk and on S3."""

import json
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import Context

import numpy as np
import pytest

from dfa_dask import ClusterError, DataWarning, DynamicFactorAnalysis, InputError, load_model
from dfa_dask.core.model_data import open_part
from dfa_dask.engine.job import job_at
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.runtime import copying, files, processes
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import claim, reading, writing
from dfa_dask.store.claim import claimed
from tests.servers import kill, launch, wait_until
from tests.storage.aws import DENIED, Aws, error

QUICK = DynamicFactorAnalysis(rank=1, method="static")
FOREIGN = {"command": "update", "host": "elsewhere", "pid": 1, "since": "2020-01-01 00:00:00 UTC", "token": "x"}
NEVER = 3600.0


@pytest.fixture(scope="module")
def models(retail):
    """They differ in rank, and in the number of files."""
    estimators = [DynamicFactorAnalysis(rank=rank, method="static", blocks=1 + rank % 2) for rank in (1, 2, 3)]
    return [estimator.fit(retail[0], client="serial") for estimator in estimators]


@pytest.fixture(params=["disk", "s3"])
def out(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
    return f"s3://logs/writers/{tmp_path.name}" if request.param == "s3" else str(tmp_path / "new/model")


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


@pytest.fixture
def aws(s3, monkeypatch):
    with Aws(s3) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        yield proxy


def as_another(action, *args, **options):
    """As a writer that does not share this one's claim."""
    return Context().run(action, *args, **options)


def claim_and_leave(out):
    with claimed(out, "update") as held:
        held.check()
        return held.number


def contents(out):
    return {name: files.read_bytes(f"{out}/{name}") for name in files.list_files(out) if "_claim" not in name}


def extras(out):
    return [name for name in files.list_files(out) if name.startswith("_") or ".partial" in name]


def write(out, model, **options):
    data = model._data
    with claimed(out, "update"), job_at(out, Runner()):
        writing.write_model(out, data.manifest, data.shared, data.sources, Runner(), **options)


def factors(model):
    data = model._data
    return np.concatenate([open_part(source, data.shared, history=True).factors for source in data.sources])


def assert_reads_as(opened, model):
    np.testing.assert_allclose(factors(opened), factors(model), rtol=1e-6)


@contextmanager
def after_first(monkeypatch, owner, name, action):
    real, pending = getattr(owner, name), [action]

    def call(*args, **options):
        result = real(*args, **options)
        if pending:
            pending.pop()()
        return result

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, call)
        yield
    assert not pending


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
        ("disk", (writing, "write_manifest")),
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


@pytest.mark.parametrize(("out", "keep"), [("disk", True), ("disk", False), ("s3", True)], indirect=["out"])
def test_readers_at_every_stage_of_a_write_see_one_whole_model(out, models, monkeypatch, keep):
    old, new = models[:2]
    write(out, old)
    opened, replaced = [load_model(out, client="serial")], set()

    def read_all():
        latest = load_model(out, client="serial")
        assert_reads_as(latest, models[latest.rank - 1])
        if latest.info != opened[-1].info:
            opened.append(latest)
        for model in opened[:-1]:
            try:
                assert_reads_as(model, models[model.rank - 1])
            except InputError as refusal:
                replaced.add((model.rank, "was replaced after it was opened" in str(refusal)))

    def watched(real):
        return lambda *args, **options: (real(*args, **options), read_all())[0]

    with monkeypatch.context() as patch:
        for owner, name in [(files, "write_bytes"), (files, "remove"), (copying, "duplicate")]:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        write(out, new, keep_previous=keep)
    assert [(model.rank, "data_folder" in model.info) for model in opened] == [(1, False), (2, True), (2, False)]
    assert replaced == (set() if keep else {(1, True)})


def test_a_model_that_is_replaced_while_it_is_opened_opens_as_the_new_one(out, models, monkeypatch):
    write(out, models[0])
    with after_first(monkeypatch, reading, "read_manifest_json", lambda: write(out, models[1])):
        assert_reads_as(load_model(out), models[1])


def test_one_generation_is_kept_until_a_write_that_keeps_none(out, models):
    opened = []
    for model in models:
        write(out, model, keep_previous=True)
        opened.append(load_model(out, client="serial"))
    assert extras(out) == sorted(f"_previous/{name}" for name in opened[1].info["files"])
    assert_reads_as(opened[1], models[1])
    with pytest.raises(InputError, match="Open it again"):
        factors(opened[0])
    models[2].save(out, overwrite=True, report=False)
    assert not extras(out)
    assert_reads_as(opened[2], models[2])


def test_an_update_keeps_the_previous_files_until_one_is_asked_to_forget(tmp_path, retail):
    log, options = retail[0], {"client": "serial", "report": False}
    early = log["time"] < log["time"].max().normalize()
    DynamicFactorAnalysis(method="retail", rank=1).fit(log[early], out=tmp_path, **options)
    before = factors(opened := load_model(tmp_path))
    load_model(tmp_path).update(log[~early], **options)
    np.testing.assert_array_equal(factors(opened), before)
    with pytest.warns(DataWarning, match="No customer"):  # as for one whom --keep has just dropped
        load_model(tmp_path).update(forget=["gone"], **options)
    assert not extras(str(tmp_path))


def test_a_write_that_died_after_its_switch_is_settled_or_kept(tmp_path, models, monkeypatch):
    def die():
        raise KeyboardInterrupt

    for name in ("settled", "kept"):
        write(out := str(tmp_path / name), models[0])
        with after_first(monkeypatch, writing, "write_manifest", die), suppress(KeyboardInterrupt):
            write(out, models[1])
        opened = load_model(out)
        if name == "kept":
            write(out, models[2], keep_previous=True)
        else:
            with job_at(out, Runner()):
                writing.settle(out, opened._data.manifest, Runner())
            assert contents(out).keys() == {"model.json", *opened.info["files"]}
        assert_reads_as(opened, models[1])


def test_files_are_linked_where_links_exist_and_a_strangers_stay(tmp_path, models, monkeypatch):
    write(out := str(tmp_path), models[0])
    inode = (tmp_path / "loadings.parquet").stat().st_ino
    write(out, models[1], keep_previous=True)
    assert (tmp_path / "_previous/loadings.parquet").stat().st_ino == inode
    (tmp_path / "_previous/notes.txt").write_text("mine")

    def no_links(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", no_links)
    write(out, models[2])
    assert extras(out) == ["_previous/notes.txt"]
    assert_reads_as(load_model(out), models[2])


@pytest.mark.parametrize("answer", [None, error(501, "NotImplemented")])
def test_s3_copies_files_itself_if_it_can(aws, tmp_path, models, answer):
    write(out := f"s3://logs/writers/{tmp_path.name}", models[1])
    aws.rule, aws.seen = lambda request: "x-amz-copy-source" in request.headers and answer, []
    write(out, models[0], keep_previous=True)
    assert any(request.gets and request.key.endswith(".parquet") for request in aws.seen) == bool(answer)
    assert_reads_as(load_model(out), models[0])


def test_previous_files_that_will_not_go_stop_the_write(aws, tmp_path, models):
    for model in models[:2]:
        write(out := f"s3://logs/writers/{tmp_path.name}", model, keep_previous=True)
    aws.rule = lambda request: any("_previous" in key for key in request.bulk_deleted) and (200, "<DeleteResult/>")
    with pytest.raises(InputError, match=r"_previous.* is still there"):
        write(out, models[2])
    assert load_model(out).rank == 2
