"""Warnings that take the whole log to give."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis

pytestmark = pytest.mark.usefixtures("no_warning")


def large(customers=20_000, rows=100_000):
    random = np.random.default_rng(0)
    ids = {"customer": random.integers(customers, size=rows), "sku": random.integers(500, size=rows)}
    return pd.DataFrame(ids | {"day": np.sort(random.integers(365, size=rows))})


@pytest.mark.parametrize("word", ["guest", "Guest Customer", "(not set)", "(not provided)", "WALK-IN", "anonymous"])
def test_a_word_for_nobody_is_a_guest(word, sales, read, caplog):
    frame = read(sales.replace({"customer": {"c0": word}}))
    assert frame.attrs["dropped"] == {"blank_customer": (sales["customer"] == "c0").sum()}
    assert f"placeholder for a customer, and count as guests: {word!r}" in caplog.text


@pytest.mark.parametrize(("name", "customers"), [(0, 20_000), (0, 200), (-1, 200), (999999, 200), (4711, 20_000)])
def test_a_placeholder_at_four_percent_warns_and_the_cure_works(name, customers, read):
    log = large(customers)
    log.loc[::25, "customer"] = name
    with pytest.warns(DataWarning, match=f"'{name}' has [45]% .*placeholder.*--where 'customer!={name}'"):
        read(log)
    assert str(name) not in set(read(log, where=f"customer!={name}")["customer"])


@pytest.mark.parametrize(("name", "others"), [("Default Customer", "Ann "), ("Consumidor Final", ""), ("Tresen", "")])
def test_a_busy_customer_named_like_a_placeholder_or_unlike_all_others_warns(name, others, read):
    log = large(20, 2000)
    log["customer"] = (others + log["customer"].astype(str)).where(log.index % 5 > 0, name)
    with pytest.warns(DataWarning, match=f"'{name}' has 20% .*placeholder"):
        read(log)


def test_zero_may_be_a_customer_like_any_other(read):
    read(large(4, 100))
    read(large(200))


@pytest.mark.parametrize(
    ("role", "ids", "how"),
    [
        ("customer", ["Ann@x.org", "ann@x.org"], "case"),
        ("customer", ["00104", "104"], "leading zeros"),
        ("product", ["0042", "42"], "leading zeros"),
    ],
)
def test_ids_that_differ_only_in_spelling_warn(role, ids, how, read):
    with pytest.warns(DataWarning, match=f"2 {role} ids .* by {how}, such as {ids[0]!r} and {ids[1]!r}"):
        read(pd.DataFrame({"customer": 1, "product": 2, "day": 3, role: ids}))


def test_case_matters_in_other_ids(read):
    read(pd.DataFrame({"customer": ["a7", "A7"], "product": ["85123a", "85123A"], "day": 3}))


def test_lost_zeros_are_seen_in_a_large_log(write, read, tmp_path):
    log = large()
    write(log[:99_000].assign(customer=log["customer"].astype(str).str.zfill(8)).to_parquet(), "a.parquet")
    write(log[99_000:].to_parquet(), "b.parquet")
    with pytest.warns(DataWarning, match="At least .* leading zeros"):
        read(tmp_path)


def test_files_that_overlap_are_named(sales, write, read, tmp_path):
    write(sales[sales["order_id"] < 5040].to_csv(), "a.csv")
    write(sales[sales["order_id"] >= 5030][::-1].to_parquet(), "b.parquet")
    twice = sales["order_id"].between(5030, 5039).sum()
    with pytest.warns(DataWarning, match=f"a.csv and .*b.parquet overlap: {twice} events, from 2024-03-28"):
        read(tmp_path)


def test_one_shared_day_of_a_large_log_is_seen(write, read, tmp_path):
    log = large()
    write(log[log["day"] <= 200].to_parquet(), "a.parquet")
    write(log[log["day"] >= 200].to_parquet(), "b.parquet")
    with pytest.warns(DataWarning, match=r"overlap: about \d{3} events, from 200 to 200"):
        read(tmp_path)


def test_a_log_with_repeated_rows_that_is_dealt_to_files_does_not_overlap(sales, write, read, tmp_path):
    log = pd.concat([sales, sales[::6]]).sample(frac=1, random_state=0)
    for part in range(3):
        write(log[part::3].to_csv(), f"{part}.csv")
    read(tmp_path)


@pytest.mark.parametrize(("stray", "flag"), [("2031-10-24", "end"), ("1999-01-01", "start")])
def test_a_stray_date_is_named_and_the_cure_works(stray, flag, sales):
    log = sales.assign(date=(pd.Timestamp("2016-01-02") + pd.to_timedelta(sales.index % 12, "D")))
    log.loc[0, "date"] = pd.Timestamp(stray)
    with pytest.warns(DataWarning) as caught:
        DynamicFactorAnalysis(rank=1).fit(log, client="serial")
    (message,) = (str(warning.message) for warning in caught if stray in str(warning.message))
    cure = {flag: message.partition(f"--{flag} ")[2].strip("'.")}
    with pytest.warns(DataWarning, match="sparse|visits on average|first or last"):
        info = DynamicFactorAnalysis(rank=1, **cure).fit(log, client="serial").info
    assert info["dropped"]["outside_window"] == 1
