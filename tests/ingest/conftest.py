import pytest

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
def tiny_pieces(monkeypatch):
    """Makes small files split as large ones do."""
    monkeypatch.setattr(limits, "PIECE_BYTES", 1500)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 700)
    monkeypatch.setattr(limits, "PIECE_ROWS", 40)
    monkeypatch.setattr(limits, "HEAD_BYTES", 600)
