"""Blocks joined into units, dealt to workers, and streamed from scratch files."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream
from hypothesis import given, settings
from hypothesis import strategies as st

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.solve.rounds import rehomed
from dfa_dask.runtime import files
from dfa_dask.runtime.spilling import Spilled


def stored(log, out, **options):
    return DynamicFactorAnalysis(rank=2, grid=7, blocks=5, **options).fit(log, client="serial", out=out, report=False)


def assert_same(one, other, tolerance):
    pd.testing.assert_frame_equal(one.loadings, other.loadings, atol=tolerance, rtol=0)
    pd.testing.assert_frame_equal(
        *(each.factors.compute(scheduler="sync") for each in (one, other)), atol=5 * tolerance
    )


@pytest.fixture
def spilled_files(monkeypatch):
    """The names that are read back. Every block is a unit of its own."""
    names, read_array = [], files.read_array
    monkeypatch.setattr(sizing, "_JOINED_SHARE", 0)
    monkeypatch.setattr(files, "read_array", lambda url: (names.append(url), read_array(url))[1])
    return names


@pytest.mark.parametrize(("method", "room"), [("kernel", 0), ("kernel", 80_000), ("pooled", 0), ("retail", 0)])
def test_streaming_changes_nothing(retail, tmp_path, monkeypatch, spilled_files, method, room):
    in_memory = stored(retail[0], tmp_path / "memory", method=method)
    assert not spilled_files
    monkeypatch.setattr(sizing, "resident_room", lambda runner: room)
    streamed = stored(retail[0], tmp_path / "streamed", method=method)
    assert_same(streamed, in_memory, 1e-6)
    units = {name for name in spilled_files if "-" not in name.rpartition("/")[2]}
    assert 0 < len(units) < 5 if room else len(units) >= 5
    assert not (tmp_path / "streamed/_scratch").exists()


def test_an_update_streams_too(retail, tmp_path, monkeypatch, spilled_files):
    log, early = retail[0], retail[0]["time"] < "2025-12-01"
    model = stored(log[early], tmp_path / "one", method="retail")
    model.save(tmp_path / "other", report=False)
    other = load_model(tmp_path / "other")
    model.update(log[~early], client="serial", report=False)
    monkeypatch.setattr(sizing, "resident_room", lambda runner: 0)
    other.update(log[~early], client="serial", report=False)
    assert spilled_files
    assert_same(model, other, 1e-6)


def test_joined_blocks_are_stored_apart_with_their_own_paths(retail, tmp_path):
    five = stored(retail[0], tmp_path / "five")
    one = DynamicFactorAnalysis(rank=2, grid=7, blocks=1).fit(retail[0], client="serial")
    assert len(five.info["parts"]) == 5
    np.testing.assert_array_equal(*(each.factor_array.compute(scheduler="sync") for each in (one, five)))


def test_a_rounds_tasks_follow_the_threads_and_not_the_blocks(retail, client):
    with get_task_stream(client) as stream:
        DynamicFactorAnalysis(rank=1, method="static", blocks=24).fit(retail[0], client=client)
    tasks, threads = Counter(task["key"].split("-")[0] for task in stream.data), sum(client.nthreads().values())
    assert tasks["finish"] <= tasks["over_units"] <= threads * tasks["prepare"]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.sampled_from("abcde"), min_size=1, max_size=20), st.lists(st.sampled_from("abcdef"), min_size=1))
def test_shards_move_only_from_workers_that_are_gone_or_crowded(homes, worker_threads):
    moved, threads = rehomed(homes, worker_threads), Counter(worker_threads)
    share = {worker: -(-len(homes) * count // len(worker_threads)) for worker, count in threads.items()}
    assert all(load <= share[worker] for worker, load in Counter(moved).items())
    stayed = Counter(old for old, new in zip(homes, moved, strict=True) if old == new)
    assert all(stayed[worker] >= min(homes.count(worker), share[worker]) for worker in share)
    assert rehomed(moved, worker_threads) == moved


@dataclass
class Mixed:
    label: str
    arrays: list


def test_a_spilled_value_comes_back_writable_and_a_changed_file_is_noticed(tmp_path):
    arrays = [np.arange(7, dtype=np.uint16), np.empty((0, 3)), np.eye(5, 3).T, np.arange(30.0)[::3]]
    spilled = Spilled.of(Mixed("secret", arrays), f"{tmp_path}/value.bin")
    assert b"secret" not in (tmp_path / "value.bin").read_bytes()
    back = spilled.load()
    for array, original in zip(back.arrays, arrays, strict=True):
        np.testing.assert_array_equal(array, original, strict=True)
        assert array.flags.writeable
    (tmp_path / "value.bin").write_bytes(b"short")
    with pytest.raises(OSError, match="was changed"):
        spilled.load()
