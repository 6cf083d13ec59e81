"""Why a customer is slipping: what their receipts show lately, against what they used to buy."""

from dataclasses import dataclass

import pandas as pd

from dfa_dask.core.window import Window

_GAPS = 3  # of the customer's usual ones: in less time, a missed visit or two may be chance
_CLEAR_FALL = 0.8  # of the usual figure
_LISTED = 5


@dataclass(frozen=True, eq=False)
class Decline:
    """*Lately* is the time after `border`. The *usual* figures are of the time up to it, scaled to the same length."""

    first: float  # their first purchase; this and `border` are in the clock's numbers
    border: float
    figures: pd.DataFrame  # `usual` and `lately`, of `visits`, `size` and `size_a_visit`
    falls: pd.DataFrame  # the same columns, for the subjects whose size fell most

    @staticmethod
    def of(sales: pd.DataFrame, window: Window, horizon: float, usual_gap: float) -> "Decline | None":
        """`sales` are lines with `receipt`, `time`, `subject` and `size`, which is what was paid or else 1.

        Lately is the longest of the horizon, a few of their usual gaps and their absence, in whole days. But it is at
        most half of their time as a customer. None for someone who came once, and so has nothing usual.
        """
        time = pd.Series(window.clock.to_numbers(sales["time"]), sales.index).groupby(sales["receipt"]).transform("min")
        if time.nunique() < 2:
            return None
        first, day = time.min(), window.day
        length = min(max(horizon, _GAPS * usual_gap * day, window.end - time.max()), (window.end - first) / 2)
        if window.clock.dated and length >= day:
            length = length // day * day
        border = window.end - length
        is_late = time > border + window.resolution
        weights = pd.DataFrame({"usual": ~is_late * length / (border - first), "lately": is_late * 1.0})
        visits, sizes = weights.groupby(sales["receipt"]).first().sum(), weights.mul(sales["size"].fillna(0), axis=0)
        figures = pd.DataFrame({"visits": visits, "size": sizes.sum(), "size_a_visit": sizes.sum() / visits}).T
        subjects = sizes.groupby(sales["subject"]).sum()
        lost = (subjects["usual"] - subjects["lately"])[_fell(subjects)]
        return Decline(first, border, figures, subjects.loc[lost.nlargest(_LISTED).index])

    @property
    def fallen(self) -> list[str]:
        """The figures that are clearly below their usual ones."""
        return self.figures.index[_fell(self.figures)].tolist()


def _fell(table: pd.DataFrame) -> pd.Series:
    return table["lately"] < _CLEAR_FALL * table["usual"]
