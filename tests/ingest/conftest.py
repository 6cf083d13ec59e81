import warnings

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning
from dfa_dask.ingest import limits, read_events


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file and gives its path."""

    def write(content, name="log.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def read():
    """Reads a log into a frame, checking that no row goes uncounted."""

    def read(source, **options):
        frame = read_events(source, **options).to_pandas()
        assert frame.attrs["rows_read"] == len(frame) + sum(frame.attrs["dropped"].values())
        return frame

    return read


@pytest.fixture
def rows(read):
    """Reads a log into sorted (customer, product, time) tuples."""

    def rows(source, **options):
        frame = read(source, **options)
        return sorted(zip(frame["customer"], frame["product"], frame["time"], strict=True))

    return rows


@pytest.fixture
def no_warning():
    """Fails the test on a data warning that it does not expect."""
    with warnings.catch_warnings(action="error", category=DataWarning):
        yield


@pytest.fixture
def sales():
    """A plain log: 60 orders of one to four lines, by 12 customers, with 9 products."""
    random = np.random.default_rng(0)
    orders = [
        (5000 + order, f"c{order % 12}", f"P{sku}", pd.Timestamp("2024-01-04 09:04") + order * pd.Timedelta("67h 7min"))
        for order in range(60)
        for sku in random.choice(9, random.integers(1, 5), replace=False)
    ]
    return pd.DataFrame(orders, columns=["order_id", "customer", "sku", "date"])


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Makes small files split as large ones do."""
    monkeypatch.setattr(limits, "PIECE_BYTES", 1500)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 700)
    monkeypatch.setattr(limits, "PIECE_ROWS", 40)
    monkeypatch.setattr(limits, "HEAD_BYTES", 600)
