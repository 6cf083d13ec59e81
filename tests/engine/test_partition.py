"""The shuffle and the sizing of blocks."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, read_events
from dfa_dask.core.model_data import BUCKETS
from dfa_dask.engine.partition import shuffle, sizing
from dfa_dask.engine.partition.log_summary import _merge, summarise_log
from dfa_dask.ingest import limits
from dfa_dask.ingest.formats import frames
from dfa_dask.ledger.purchases import in_order
from dfa_dask.numerics import derivatives
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings

SHAPE = sizing.Shape(31, 3.3, (3,), 2000, 10)


class Workers(Runner):
    def __init__(self, count, memory):
        self.threads, self.memory = count, memory

    def worker_memory(self):
        return [(self.memory, 1)] * self.threads


def summary_of(log):
    return summarise_log(Runner(), read_events(log).open(Runner()), Settings(), Stage("", None))[0]


def load(events, customers):
    return sizing.Load(np.full(BUCKETS, events / BUCKETS), customers)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("with_baskets", [False, True])
def test_every_event_and_basket_arrives_in_order(retail, tmp_path, stored, with_baskets):
    log = retail[0] if with_baskets else retail[0].drop(columns="basket")
    shuffled = log.sample(frac=1, random_state=1)
    for number in range(3):
        shuffled.iloc[number::3].to_parquet(tmp_path / f"{number}.parquet")
    estimator = DynamicFactorAnalysis(rank=1, method="static", min_events=1, blocks=4)
    model = estimator.fit(tmp_path, client="serial", out=tmp_path / "m" if stored else None, report=False)
    events, baskets = Counter(), 0
    for part, products in model._data.map(lambda part, shared: (part.purchases, shared.products), history=True):
        assert (np.diff(part.owner + part.t / 2) >= 0).all()
        events.update(zip(part.customers[part.owner], products[part.product], strict=True))
        baskets += int((part.basket[part.starts[1:] - 1] + 1).sum())
    assert events == Counter(zip(log["customer"].astype(str), log["product"].astype(str), strict=True))
    assert baskets == log.groupby(["customer", "basket" if with_baskets else "time"]).ngroups


@pytest.mark.parametrize("seed", range(5))
def test_baskets_of_one_moment_stay_whole_whatever_their_hashes(seed):
    rng = np.random.default_rng(seed)
    customer, t = np.sort(rng.integers(3, size=200)), rng.integers(2, size=200) / 2
    basket = (1 + 4095 * rng.integers(4, size=200) + 10**6 * 4095 * t + rng.integers(2, size=200)).astype(np.uint64)
    order, _, number = in_order(np.searchsorted(customer, range(4)), customer, t, rng.integers(9, size=200), basket)
    found = pd.DataFrame({"customer": customer[order], "id": basket[order], "number": number}).drop_duplicates()
    assert len(found) == found.groupby(["customer", "id"]).ngroups == found.groupby(["customer", "number"]).ngroups


def dealt_in_passes(log, folder, pieces, blocks, monkeypatch, file_blocks=2):
    """A fit's history, and the ranges that its shuffle read."""
    folder.mkdir()
    for number in range(pieces):
        log.iloc[number::pieces].to_parquet(folder / f"{number}.parquet")
    reads, read_ranges = [], files.read_ranges
    with monkeypatch.context() as patch:
        patch.setattr(limits, "PIECE_ROWS", len(log) // pieces + 1)
        patch.setattr(shuffle, "_BATCH_EVENTS", len(log) // pieces // 2)
        patch.setattr(shuffle, "_FILE_BLOCKS", file_blocks)
        patch.setattr(shuffle, "_FAN_OUT", 3)
        patch.setattr(shuffle, "_DIRECT", 6)
        patch.setattr(files, "read_ranges", lambda urls, spans: (reads.extend(urls), read_ranges(urls, spans))[1])
        estimator = DynamicFactorAnalysis(rank=1, method="static", min_events=1, blocks=blocks, tolerance=0.1)
        estimator.fit(folder, client="serial", out=f"{folder}-model", report=False)
    return pd.read_parquet(f"{folder}-model/history"), reads


def test_a_shuffle_in_passes_gives_the_same_blocks_for_reads_in_step_with_the_log(retail, tmp_path, monkeypatch):
    direct, _ = dealt_in_passes(retail[0], tmp_path / "direct", 1, 1, monkeypatch)
    for size, passes in ((15, 2), (50, 3)):
        history, reads = dealt_in_passes(retail[0], tmp_path / str(size), size, size, monkeypatch)
        pd.testing.assert_frame_equal(history, direct)
        assert len({url.split("/")[-2] for url in reads}) == passes
        assert len(reads) <= 4 * passes * size


def test_pieces_packed_into_few_files_need_one_pass(retail, tmp_path, monkeypatch):
    direct, _ = dealt_in_passes(retail[0], tmp_path / "direct", 1, 1, monkeypatch)
    history, reads = dealt_in_passes(retail[0], tmp_path / "packed", 15, 15, monkeypatch, file_blocks=4)
    pd.testing.assert_frame_equal(history, direct)
    assert {url.split("/")[-2] for url in reads} == {"0"}
    assert len(set(reads)) == 4


def test_a_share_too_large_for_one_file_fills_several(retail, tmp_path, monkeypatch):
    direct, _ = dealt_in_passes(retail[0], tmp_path / "direct", 1, 1, monkeypatch)
    monkeypatch.setattr(shuffle, "_shares", lambda log, *_: [list(log.pieces)])
    history, reads = dealt_in_passes(retail[0], tmp_path / "whole", 12, 8, monkeypatch)
    pd.testing.assert_frame_equal(history, direct)
    assert len(set(reads)) > 2
    assert all("/split/0/0-" in url for url in reads)


@pytest.mark.parametrize("seed", range(5))
def test_shares_hold_each_piece_once_and_keep_all_threads_busy(seed):
    rng = np.random.default_rng(seed)
    for n_pieces, full_files, threads in rng.integers(1, [900, 200, 40], (50, 3)).tolist():
        shares = shuffle._shares(SimpleNamespace(pieces=range(n_pieces), in_files=True), full_files, threads)
        assert sorted(piece for share in shares for piece in share) == list(range(n_pieces))
        assert len(shares) == n_pieces or (len(shares) % threads == 0 and len(shares) >= full_files)
        assert max(map(len, shares)) <= shuffle._MOST_PIECES


def test_pieces_that_carry_their_rows_go_to_a_task_each(retail, monkeypatch):
    monkeypatch.setattr(frames, "_SLICE_BYTES", 4096)
    log = read_events(retail[0]).open(Runner())
    assert len(shuffle._shares(log, 1, 2)) == len(log.pieces) > shuffle._FAN_OUT


def test_the_digest_sees_one_changed_value(retail):
    log = retail[0]
    changed = [log.assign(**{name: log[name].where(log.index != 7, log[name].iloc[-1])}) for name in log]
    assert len({summary_of(frame).digest for frame in [log, *changed]}) == 1 + len(changed)


def test_customers_are_counted_to_a_few_percent():
    log = pd.DataFrame({"customer": np.arange(50_000), "product": 1, "time": np.arange(50_000) / 7})
    assert summary_of(log).n_customers == pytest.approx(50_000, rel=0.08)


def test_counts_add_up_past_32_bits(retail):
    summary = summary_of(retail[0])
    for _ in range(20):
        summary = _merge(summary, summary)
    assert summary.n_events == summary.products["events"].to_numpy().sum() == len(retail[0]) * 2**20 > 2**34


def test_blocks_follow_the_workers_memory():
    expected = load(10**8, 10**6)
    small, large = (len(sizing.block_edges(expected, SHAPE, Workers(2, memory), None)) - 1 for memory in (1.5e9, 3e9))
    assert small > 2 * large > 40
    assert len(sizing.block_edges(load(10**10, 10**8), SHAPE, Workers(100, 8e9), None)) > 1000


def test_blocks_are_balanced_under_skew():
    expected = load(10**7, 10**4)
    expected.buckets[:100] = 100_000  # half of all events, in a sliver of the customers
    events = np.add.reduceat(expected.buckets, sizing.block_edges(expected, SHAPE, Workers(2, 3e9), 10)[:-1])
    assert events.max() < 1.1 * events.mean()


def test_jobs_that_cannot_fit_are_refused_by_cause():
    with pytest.raises(InputError, match=r"cannot fit in memory.*Add workers"):
        sizing.block_edges(load(10**10, 10**8), SHAPE, Workers(2, 3e9), None)
    assert len(sizing.block_edges(load(10**10, 10**8), SHAPE, Workers(2, 3e9), None, streams=True)) > 1000
    expected = load(10**6, 10**4)
    with pytest.raises(InputError, match="rank 128 with 50,000 products"):
        sizing.block_edges(
            expected, sizing.Shape(31, 3.3, (128,), 50_000, derivatives.width(128)), Workers(2, 3e9), None
        )
    expected.buckets[5] = 10**8
    with pytest.raises(InputError, match="one customer has about 100,000,000"):
        sizing.block_edges(expected, SHAPE, Workers(2, 3e9), None)


def test_sizes_are_judged_after_the_filters():
    log = pd.DataFrame({"customer": np.arange(1000), "product": np.arange(1000) % 10, "time": np.arange(1000) / 7})
    expected = sizing.Load.expected(summary_of(log), np.array(["3", "4"], object), min_events=50)
    assert (round(expected.buckets.sum()), expected.n_customers) == (200, 4)
