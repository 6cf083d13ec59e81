"""Names a result by what decides it, for checkpoints and for reuse."""

import functools
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dfa_dask.core.window import Window
from dfa_dask.engine.partition.log_summary import LogSummary
from dfa_dask.settings import Settings

# Not `ingest/`, whose work shows in the digest of the events, nor anything that only reads a model.
_DECIDING = ("core", "numerics", "history", "ledger", "methods", "engine")
# Release 0.1.0 hashed its number with the inputs. Keeping it lets the inputs of its models be recognised.
_SALT = "0.1.0"


@dataclass(frozen=True)
class Fingerprint:
    inputs: str  # a digest of the events and settings
    source: str  # of the code, and then of any catalogue and amounts; empty for a model of release 0.1.0

    def __str__(self) -> str:
        return f"{self.inputs}-{self.source}"

    def with_extra(self, digest: str | int) -> "Fingerprint":
        """Like new code, a new catalogue or other amounts make a model stale, and yet it is the same job's."""
        return Fingerprint(self.inputs, f"{self.source}.{digest}") if digest else self

    @staticmethod
    def parse(text: str) -> "Fingerprint":
        inputs, _, source = text.partition("-")
        return Fingerprint(inputs, source)

    @staticmethod
    def of(*facts: Any) -> "Fingerprint":
        return Fingerprint(hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20], source_digest())


def fit_fingerprint(
    summary: LogSummary, window: Window, settings: Settings, *tables: pd.DataFrame | None
) -> Fingerprint:
    """Of the events and every setting that bears on the result, but not of how the work is divided."""
    chosen = {key: value for key, value in settings.as_json().items() if key != "blocks"}
    digests = [
        None if table is None else hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy().tobytes()).hexdigest()
        for table in tables
    ]
    facts = summary.digest, summary.rows_read, summary.dropped, window.as_json(), chosen, digests, _SALT
    return Fingerprint.of(*facts).with_extra(summary.money_digest)


@functools.cache
def source_digest(package: Path = Path(__file__).parent.parent) -> str:
    sources = sorted(path for folder in _DECIDING for path in (package / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources)).hexdigest()[:8]
