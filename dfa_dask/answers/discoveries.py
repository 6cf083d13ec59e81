"""Which of many tests to believe."""

import numpy as np
from numpy.typing import NDArray

FALSE_SHARE = 0.05  # the customary rate: of twenty things that are reported, about one may be chance


def discoveries(p_values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Benjamini and Hochberg's rule over all the entries. scipy.stats has it, but takes half a second to import."""
    ordered = np.sort(p_values, axis=None)
    passing = ordered[ordered <= FALSE_SHARE * np.arange(1, ordered.size + 1) / max(ordered.size, 1)]
    return p_values <= passing.max(initial=-1.0)


def q_values(wanted: NDArray[np.float64], smallest: NDArray[np.float64], tests: int) -> NDArray[np.float64]:
    """The same rule's q-values for some of the `smallest` p-values of so many tests. Any other gets 1."""
    ordered = np.sort(smallest)
    least = np.minimum.accumulate((ordered * tests / np.arange(1, len(ordered) + 1))[::-1])[::-1]
    return np.append(np.minimum(least, 1), 1)[np.searchsorted(ordered, wanted)]
