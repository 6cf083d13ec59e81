"""Random draws that depend only on a customer's id and the seed, so not on blocks or on the order of rows."""

from enum import IntEnum

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text, mix
from dfa_dask.core.purchases import Purchases

HELD_SHARE = 0.2


class Purpose(IntEnum):
    HOLD_OUT, CONTROLS, SCORING_CONTROLS, SCORED_ROWS, PRIOR_SAMPLE, TRAINING_CONTROLS, TOTALS = range(7)


def uniform_draws(purchases: Purchases, purpose: Purpose, seed: int) -> NDArray[np.float64]:
    """A uniform number for each customer."""
    return _uniform(random_keys(purchases.customers, purpose, seed))


def uniform_draws_within(
    purchases: Purchases, purpose: Purpose, seed: int, owner: NDArray[np.integer], number: NDArray[np.integer]
) -> NDArray[np.float64]:
    """A uniform number for each pair of a customer's position and a number, such as a basket's."""
    return _uniform(_mixed(random_keys(purchases.customers, purpose, seed)[owner] + number.astype(np.uint64)))


def held_out(purchases: Purchases, seed: int) -> NDArray[np.bool_]:
    """Marks the events of a fifth of the baskets. Whole baskets, since one item gives away the others."""
    return uniform_draws_within(purchases, Purpose.HOLD_OUT, seed, purchases.owner, purchases.basket) < HELD_SHARE


def random_keys(customers: NDArray[np.object_], purpose: Purpose, seed: int) -> NDArray[np.uint64]:
    """64 random bits for each customer."""
    salt = _mixed(_mixed(np.array([seed], np.uint64)) + np.uint64(purpose))
    return _mixed(hash_text(pa.array(customers, pa.string())) ^ salt)


def _mixed(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    return mix(keys + np.uint64(0x9E3779B97F4A7C15))


def _uniform(keys: NDArray[np.uint64]) -> NDArray[np.float64]:
    return (keys >> np.uint64(11)) / 2.0**53
