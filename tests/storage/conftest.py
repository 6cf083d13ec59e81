import re

import numpy as np
import pandas as pd
import pytest

from dfa_dask.runtime import access, files
from tests.storage.aws import Aws


@pytest.fixture(scope="session")
def proxy(s3):
    with Aws(s3) as running:
        yield running


class Clock:
    """Stands for `time` where storage is retried, so that waiting takes none."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(files, "time", clock := Clock())
    return clock


@pytest.fixture
def aws(proxy, clock, monkeypatch, tmp_path_factory):
    """S3 through the proxy. Only this package retries, and only the test's own keys can be found."""
    proxy.reset()
    monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path_factory.getbasetemp() / "absent"))
    monkeypatch.setattr(access, "_own", access.Grants({}))
    return proxy


@pytest.fixture
def no_keys(aws, monkeypatch):
    """Call it to take the keys out of the environment."""
    return lambda: [monkeypatch.delenv(name) for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]


@pytest.fixture
def prefix(request):
    """A folder of the bucket `logs` for this test alone."""
    return re.sub(r"\W+", "-", request.node.name).strip("-")


@pytest.fixture(scope="session")
def frame():
    """300 purchases, each at its own hour."""
    numbers = np.arange(300)
    return pd.DataFrame(
        {
            "customer": [f"c{number % 20}" for number in numbers],
            "product": [f"p{number % 7}" for number in numbers],
            "time": (pd.Timestamp("2024-01-01") + pd.to_timedelta(numbers, "h")).as_unit("us"),
            "shop": np.where(numbers % 3, "north", "south side"),
        }
    )
