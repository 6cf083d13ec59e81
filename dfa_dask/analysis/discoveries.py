"""Which of many tests to believe."""

import numpy as np
from numpy.typing import NDArray

FALSE_SHARE = 0.05  # the customary rate: of twenty things that are reported, about one may be chance


def discoveries(p_values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Benjamini and Hochberg's rule over all the entries. scipy.stats has it, but takes half a second to import."""
    ordered = np.sort(p_values, axis=None)
    passing = ordered[ordered <= FALSE_SHARE * np.arange(1, ordered.size + 1) / max(ordered.size, 1)]
    return p_values <= passing.max(initial=-1.0)
