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


@pytest.mark.parametrize(("name", "customers"), [(0, 20_000), (0, 200), (-1, 200), (999999, 200)])
def test_a_clear_placeholder_at_four_percent_is_guests_unless_told_otherwise(name, customers, read, caplog):
    log = large(customers)
    log.loc[::25, "customer"] = name
    assert read(log).attrs["dropped"] == {"blank_customer": (log["customer"] == name).sum()}
    assert f"count as guests: '{name}'. --guests overrides this" in caplog.text
    with pytest.warns(DataWarning, match="placeholder"):
        assert len(read(log, guests="none")) == len(log)


@pytest.mark.parametrize(("name", "others"), [("Default Customer", "Ann "), ("Consumidor Final", "")])
def test_so_is_a_busy_customer_who_is_named_like_one(name, others, read):
    log = large(20, 2000)
    log["customer"] = (others + log["customer"].astype(str)).where(log.index % 5 > 0, name)
    assert name not in set(read(log)["customer"])


@pytest.mark.parametrize(("name", "customers", "step"), [("4711", 20_000, 25), ("Tresen", 20, 5)])
def test_any_other_heavy_id_warns_and_the_cure_works(name, customers, step, read):
    log = large(customers).astype({"customer": str})
    log.loc[::step, "customer"] = name
    with pytest.warns(DataWarning, match=f"'{name}' has {100 // step}% .*placeholder.*--guests '{name}'"):
        assert name in set(read(log)["customer"])
    assert name not in set(read(log, guests=name)["customer"])


def test_zero_may_be_a_customer_like_any_other(read):
    read(large(4, 100))
    read(large(200))


@pytest.mark.parametrize(
    ("role", "ids", "how"),
    [
        ("customer", ["Ann@x.org", "ann@x.org"], "case"),
        ("customer", ["00104", "104"], "leading zeros"),
        ("product", ["0042", "42"], "leading zeros"),
        ("product", ["85123A", "85123a"], "case"),
    ],
)
def test_ids_that_differ_only_in_spelling_warn(role, ids, how, read):
    with pytest.warns(DataWarning, match=f"2 {role} ids .* by {how}, such as {ids[0]!r} and {ids[1]!r}"):
        read(pd.DataFrame({"customer": 1, "product": 2, "day": 3, role: ids}))


def test_case_matters_in_customers_other_ids(read):
    read(pd.DataFrame({"customer": ["a7", "A7"], "product": 2, "day": 3}))


def test_lost_zeros_are_seen_in_a_large_log(write, read, tmp_path):
    log = large()
    write(log[:99_000].assign(customer=log["customer"].astype(str).str.zfill(8)).to_parquet(), "a.parquet")
    write(log[99_000:].to_parquet(), "b.parquet")
    with pytest.warns(DataWarning, match="At least .* leading zeros"):
        read(tmp_path)


def test_files_that_overlap_count_once(sales, write, read, tmp_path):
    write(sales[sales["order_id"] < 5040].to_csv(), "a.csv")
    write(sales[sales["order_id"] >= 5030][::-1].to_parquet(), "b.parquet")
    assert len(frame := read(tmp_path)) == len(sales)
    assert frame.attrs["dropped"] == {"repeated": sales["order_id"].between(5030, 5039).sum()}


def test_so_does_one_shared_day_of_a_large_log(write, read, tmp_path):
    log = large()
    write(log[log["day"] <= 200].to_parquet(), "a.parquet")
    write(log[log["day"] >= 200].to_parquet(), "b.parquet")
    assert len(read(tmp_path)) == len(log)


def test_a_log_with_repeated_rows_that_is_dealt_to_files_does_not_overlap(sales, write, read, tmp_path):
    log = pd.concat([sales, sales[::6]]).sample(frac=1, random_state=0)
    for part in range(3):
        write(log[part::3].to_csv(), f"{part}.csv")
    assert len(read(tmp_path)) == len(log)


@pytest.mark.parametrize(("stray", "flag"), [("2031-10-24", "end"), ("1999-01-01", "start")])
def test_a_stray_date_that_is_trusted_is_named_and_the_cure_works(stray, flag, sales):
    log = sales.assign(date=(pd.Timestamp("2016-01-02") + pd.to_timedelta(sales.index % 12, "D")))
    log.loc[0, "date"] = pd.Timestamp(stray)
    with pytest.warns(DataWarning) as caught:
        DynamicFactorAnalysis(rank=1).fit(log, client="serial", trust_dates=True)
    (message,) = (str(warning.message) for warning in caught if stray in str(warning.message))
    cure = {flag: message.partition(f"--{flag} ")[2].strip("'.")}
    with pytest.warns(DataWarning, match="sparse|visits on average|first or last"):
        info = DynamicFactorAnalysis(rank=1, **cure).fit(log, client="serial").info
    assert info["dropped"]["outside_window"] == 1
