import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dfa_dask
from dfa_dask import DynamicFactorAnalysis, InputError
from dfa_dask.engine import fingerprint

LOG = pd.DataFrame(
    {"customer": [n % 7 for n in range(700)], "product": [n % 5 for n in range(700)], "time": range(700)}
)
RELEASED = "daa488e830a0a9bc8ac5"  # what release 0.1.0 stored for `fit` below


def fit(out, seed=0):
    estimator = DynamicFactorAnalysis(method="static", rank=1, seed=seed)
    return estimator.fit(LOG, client="serial", out=out, reuse=True, report=False)


def test_changed_code_fits_again_without_overwrite(tmp_path, monkeypatch, caplog):
    first = fit(tmp_path).info
    assert fit(tmp_path).info == first
    monkeypatch.setattr(fingerprint, "source_digest", lambda: "changed")
    with pytest.raises(InputError, match="already holds a model"):
        fit(tmp_path, seed=1)
    assert fit(tmp_path).info["fingerprint"].endswith("-changed")
    assert "fitting it again" in caplog.text


def test_a_released_model_of_the_same_inputs_is_fitted_again(tmp_path):
    info = fit(tmp_path).info
    (tmp_path / "model.json").write_text(json.dumps(info | {"fingerprint": RELEASED}))
    leftover = tmp_path / f"_scratch/runs/{RELEASED}/rank-1.parquet"
    leftover.parent.mkdir(parents=True)
    leftover.write_bytes(b"of another layout")
    assert fit(tmp_path).info["fingerprint"] == info["fingerprint"]


@pytest.mark.parametrize(
    ("name", "decides"),
    [("methods/interface.py", True), ("numerics/simd.py", True), ("engine/fit.py", True), ("report/page.py", False)],
)
def test_only_code_that_decides_a_fit_is_in_the_digest(tmp_path, name, decides):
    package = Path(dfa_dask.__file__).parent
    same, changed = (shutil.copytree(package, tmp_path / to, ignore=lambda *_: ["__pycache__"]) for to in "ab")
    (changed / name).write_text("")
    assert (fingerprint.source_digest(changed) != fingerprint.source_digest(same)) == decides
