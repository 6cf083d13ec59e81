"""Link functions: the rate f(x) at which a pair with score x has events."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]


class Link(ABC):
    """Subclass this to add a link. f must be positive and convex, and log f concave."""

    name: str

    @abstractmethod
    def rate(self, x: Array) -> tuple[Array, Array, Array]:
        """f(x) with its first and second derivatives."""

    def log_rate(self, x: Array) -> tuple[Array, Array, Array]:
        """log f(x) with its first and second derivatives."""
        value, first, second = self.rate(x)
        ratio = first / value
        return np.log(value), ratio, second / value - ratio**2


class Exp(Link):
    name = "exp"

    def rate(self, x: Array) -> tuple[Array, Array, Array]:
        value = np.exp(x)
        return value, value, value

    def log_rate(self, x: Array) -> tuple[Array, Array, Array]:
        return x, np.ones_like(x), np.zeros_like(x)


class Softplus(Link):
    name = "softplus"

    def rate(self, x: Array) -> tuple[Array, Array, Array]:
        small = np.exp(-np.abs(x))
        share = 1 / (1 + small)
        return np.maximum(x, 0) + np.log1p(small), np.where(x > 0, share, small * share), small * share**2


LINKS: dict[str, Link] = {link.name: link for link in (Exp(), Softplus())}
