import decimal
import itertools
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dfa_dask import InputError
from dfa_dask.ingest import as_ids, hash_text, read_events
from dfa_dask.ingest.cells import distinct
from dfa_dask.runtime.runner import Runner

SPELLINGS = {
    "0108775015": "0108775015",
    "17850.0": "17850",
    "17850,00": "17850",
    " 17850 ": "17850",
    '="0042"': "0042",
    "85123A": "85123A",
    "NA": "NA",
    "12E3": "12E3",
    "1.10": "1.10",
    "17,000": "17,000",
    "9007199254740993123": "9007199254740993123",
}


def test_ids_are_text(write, read):
    path = write("user;sku;day\n" + "".join(f"1;{written};1\n" for written in SPELLINGS))
    assert list(read(path)["product"]) == list(as_ids(list(SPELLINGS))) == list(SPELLINGS.values())
    log = read_events(path).open(Runner())
    (batch,) = log.read(log.pieces[0])
    assert batch.product.type == pa.dictionary(pa.int32(), pa.string())
    assert sorted(batch.product.dictionary.to_pylist()) == sorted(set(SPELLINGS.values()))


@pytest.mark.parametrize(
    ("ids", "meant"),
    [
        (np.array([-128, 127] * 40, np.int8), ["-128", "127"] * 40),
        (np.array([2**64 - 1, 2**64 - 2], np.uint64), [str(2**64 - 1), str(2**64 - 2)]),
        (np.array([2**62, -(2**62)]), [str(2**62), str(-(2**62))]),
        (np.array([17850, 0.1], np.float32), ["17850", "0.1"]),
        ([994000000000001.0], ["994000000000001"]),
        ([17850.0, "85123A", 7, 10**30], ["17850", "85123A", "7", str(10**30)]),
        (pd.Categorical([3.0, 1.0], categories=[1.0, 2.0, 3.0]), ["3", "1"]),
        ([decimal.Decimal("17850.00")], ["17850"]),
        ([b"abc", b"\xff\x00"], ["abc", "ff00"]),
    ],
)
def test_typed_ids(ids, meant, read):
    assert list(read(pd.DataFrame({"user": ids, "sku": 1, "day": 1}))["customer"]) == meant
    assert list(as_ids(ids)) == meant


@pytest.mark.parametrize(
    ("ids", "meant"),
    [
        (pa.array([uuid.UUID(int=5).bytes, None], pa.uuid()), str(uuid.UUID(int=5))),
        (pa.array([decimal.Decimal("5.000"), None]), "5"),
        (pa.array(["a", None], pa.large_string()), "a"),
        (pa.array([b"a", None], pa.binary(1)), "a"),
    ],
)
def test_types_that_warehouses_write(ids, meant, read, tmp_path):
    pq.write_table(pa.table({"user": ids, "sku": [1, 1], "day": [1, 1]}), tmp_path / "log")
    assert list(read(tmp_path / "log")["customer"]) == [meant]


def test_as_ids_takes_one_id_or_none():
    assert [list(as_ids(one)) for one in (7, 7.0, "7", np.int16(7), [])] == [["7"]] * 4 + [[]]
    with pytest.raises(InputError, match="rounded"):
        as_ids(1e17)


@pytest.mark.parametrize("rounded", ["9.94E+14", "9,94E+14", "1e+15"])
def test_rounded_ids_are_refused_only_where_used(rounded, write, read):
    path = write(f"user;sku;day;basket\n1;2;3;4\n1;2;3;{rounded}\n")
    with pytest.raises(InputError, match=r"line 3: column 'basket'.*spreadsheet.*basket=False") as refusal:
        read(path)
    assert rounded in str(refusal.value)
    with pytest.raises(InputError, match="line 3: column 'basket'"):
        read(path, product="basket")
    assert len(read(path, basket=False)) == 2


@pytest.mark.parametrize("ids", [np.array([2.0**53]), np.array([2.0**24], np.float32)])
def test_floats_too_large_to_be_exact_are_refused(ids, read):
    with pytest.raises(InputError, match=r"at index 0: column 'user'.*rounded"):
        read(pd.DataFrame({"user": ids, "sku": 1, "day": 1}))


def test_long_json_numbers_among_floats_stay_distinct(write, read):
    ids = ["1.0", "9007199254740993123", "9007199254740993124"]
    path = write("".join(f'{{"user": {user}, "sku": 1, "day": 1}}\n' for user in ids))
    assert list(read(path)["customer"]) == ["1", *ids[1:]]


def plain_hash(text):
    def mix(bits):
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        return bits ^ bits >> 31

    data = text.encode()
    state = mix(len(data) + 0x9E3779B97F4A7C15)
    for at in range(0, max(1, len(data)), 8):
        state = mix(state ^ int.from_bytes(data[at : at + 8], "little"))
    return state


def test_the_hash_depends_on_nothing_but_the_text():
    texts = ["skipped", "", "a", "a\0", "12345678", "123456789", "crème" * 30]
    assert hash_text(pa.array(texts)[1:]).tolist() == [plain_hash(text) for text in texts[1:]]
    assert len(hash_text(pa.array([], pa.string()))) == 0


def test_the_hash_spreads_consecutive_ids():
    hashes = hash_text(pa.array(np.arange(64_000)).cast(pa.string()))
    assert len(np.unique(hashes)) == len(hashes)
    for bins in (hashes % 64, hashes >> 58):
        assert np.abs(np.bincount(bins.astype(int)) - 1000).max() < 5 * 1000**0.5


def test_every_shortcut_to_distinct_values_gives_the_column_back():
    random = np.random.default_rng(0)
    pools = [["0", "7", "12"], ["7", "07"], ["7", ""], ["7", None], ["7", "0x7", "-7"], ["7", "9" * 19], [7, 2**62]]
    for pool, run, late in itertools.product([*pools, [3, -2, None], [3, -2]], (1, 5), (0, 2000)):
        values = pool[:1] * late + [pool[at] for at in random.integers(len(pool), size=300).repeat(run)]
        found, codes = distinct(pa.array(values)[1:])
        assert len(set(found.to_pylist())) == len(found)
        assert list(map(str, found.take(codes).to_pylist())) == list(map(str, values[1:]))
