"""Who has been forgotten, kept so that their earlier rows never return, and without their ids."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Erasures:
    key: str = field(default_factory=lambda: os.urandom(16).hex())  # of the hash, and different in every model
    until: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))  # by hash: the last time that is erased

    def last_erased(self, customers: Iterable[str]) -> NDArray[np.float64]:
        """For each id, the time up to which its rows are erased. Minus infinity for all but the forgotten."""
        return self.until.reindex(self._hashes(customers)).fillna(-np.inf).to_numpy()

    def adding(self, customers: Iterable[str], until: float | NDArray[np.float64]) -> "Erasures":
        both = pd.concat([self.until, pd.Series(until, self._hashes(customers), float)])
        return Erasures(self.key, both.groupby(level=0).max())

    def _hashes(self, customers: Iterable[str]) -> pd.Index:
        key = bytes.fromhex(self.key)
        return pd.Index([hashlib.blake2b(id.encode(), key=key, digest_size=16).hexdigest() for id in customers], "str")
