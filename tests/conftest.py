import os
import shutil

# Set before anything imports botocore or NumPy. No test may look for real credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402

from tests.servers import S3Server  # noqa: E402

BROWSERS = ("chromium", "chromium-browser", "google-chrome")  # .ci/run looks for the same


@pytest.fixture(scope="module")
def client():
    """A real cluster of threads in this process, on loopback. Even idle, it would slow the other modules."""
    from dfa_dask.cluster import connect

    with connect() as running:
        yield running


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """A SeaweedFS server with the bucket `logs`. This process and its children are pointed at it."""
    import s3fs

    with S3Server(tmp_path_factory.mktemp("s3")) as server, pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield server


@pytest.fixture(scope="session")
def retail():
    """A small log with baskets and dates, and the truth behind it."""
    from dfa_dask.simulate import RetailDesign, simulate

    return simulate(RetailDesign(customers=300, products=80, rank=3, seed=1))


@pytest.fixture(scope="session")
def retail_model(retail):
    from dfa_dask import DynamicFactorAnalysis

    return DynamicFactorAnalysis(rank=3).fit(retail[0], client="serial")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (path := next(filter(None, map(shutil.which, BROWSERS)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH. Install it to test the page.")
    with sync_playwright() as driver:
        # No name resolves, so the browser's own housekeeping cannot leave this machine.
        flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield (running := driver.chromium.launch(executable_path=path, args=flags))
        running.close()
