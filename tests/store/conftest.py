import pytest

from dfa_dask import DynamicFactorAnalysis
from tests.storage.aws import Aws


@pytest.fixture(scope="module")
def models(retail):
    """They differ in rank, and in the number of files."""
    estimators = [DynamicFactorAnalysis(rank=rank, method="static", blocks=1 + rank % 2) for rank in (1, 2, 3)]
    return [estimator.fit(retail[0], client="serial") for estimator in estimators]


@pytest.fixture(params=["disk", "s3"])
def out(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
    return f"s3://logs/writers/{tmp_path.name}" if request.param == "s3" else str(tmp_path / "new/model")


@pytest.fixture
def aws(s3, monkeypatch):
    with Aws(s3) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        yield proxy
