"""What ask-and-tell minimisers share: when to stop, and how far to back off."""

import numpy as np


def gains_have_ended(values: list[float], predicted_reduction: float, slack: float, window: int) -> bool:
    """Whether the last `window` accepted rounds lowered the loss by at most `slack` in all."""
    if len(values) > window and values[-1 - window] - values[-1] <= slack:
        return True
    # Where convergence is fast there is no call to sit out the whole window.
    recent = values[-3] - values[-1] if len(values) > 2 else np.inf
    return recent <= slack and predicted_reduction <= slack / 100


def backtrack_share(slope: float, rise: float) -> float:
    """How much to keep of a step that raised the value by `rise`, where the gradient predicted `slope`.

    It is the minimum of the parabola through what is known, within the usual safeguards of 0.1 and 0.5.
    """
    share = -slope / (2 * (rise - slope))
    return min(share, 0.5) if share > 0.1 else 0.1
