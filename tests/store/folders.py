"""Writing a model's folder and looking into it, for the tests of writers and readers."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dfa_dask.core.model_data import open_part
from dfa_dask.engine.job import job_at
from dfa_dask.runtime import files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import writing
from dfa_dask.store.claim import claimed


def contents(out):
    return {name: files.read_bytes(f"{out}/{name}") for name in files.list_files(out) if "_claim" not in name}


def extras(out):
    return [name for name in files.list_files(out) if name.startswith("_") or ".partial" in name]


def write(out, model, **options):
    data = model._data
    with claimed(out, "update"), job_at(out, Runner()):
        writing.write_model(out, replace(data, runner=Runner(), tables={}), **options)


def factors(model):
    data = model._data
    return np.concatenate([open_part(source, data.shared, history=True).factors for source in data.sources])


def assert_reads_as(opened, model):
    np.testing.assert_allclose(factors(opened), factors(model), rtol=1e-6)


@contextmanager
def after_first(monkeypatch, owner, name, action):
    real, pending = getattr(owner, name), [action]

    def call(*args, **options):
        result = real(*args, **options)
        if pending:
            pending.pop()()
        return result

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, call)
        yield
    assert not pending
