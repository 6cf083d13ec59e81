"""Frozen dataclasses of arrays: a method's parameters, which are stored, and its statistics, which are summed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


class _Sized:
    def __sizeof__(self) -> int:
        """Dask reads this to decide what to move and what to spill."""
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())


@dataclass(frozen=True, eq=False)
class Parameters(_Sized):
    """All that customers share. The fields' names are those of the stored arrays, so they must not change."""

    loadings: NDArray[np.float64]  # products x rank, before rotation

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    def as_arrays(self) -> dict[str, NDArray[np.float64]]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[np.float64]]) -> Self:
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})


@dataclass(frozen=True, eq=False)
class Summable(_Sized):
    """Statistics that add up across blocks, field by field. A field may be None in all of them."""

    def __add__(self, other: Self) -> Self:
        def total(name: str) -> Any:
            mine = getattr(self, name)
            return None if mine is None else mine + getattr(other, name)

        return type(self)(**{field.name: total(field.name) for field in fields(self)})
