"""Readers beside a writer: each sees one whole model, on local disk and on S3."""

import os
from contextlib import suppress

import numpy as np
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, load_model
from dfa_dask.engine.job import job_at
from dfa_dask.runtime import copying, files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import reading, switching
from tests.storage.aws import error
from tests.store.folders import after_first, assert_reads_as, contents, extras, factors, write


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
        with after_first(monkeypatch, switching, "write_manifest", die), suppress(KeyboardInterrupt):
            write(out, models[1])
        opened = load_model(out)
        if name == "kept":
            write(out, models[2], keep_previous=True)
        else:
            with job_at(out, Runner()):
                switching.settle(out, Runner())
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
