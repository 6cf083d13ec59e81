"""What a shop's page needs beside its tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.lapses import Lapses
from dfa_dask.answers.segments import SegmentTables
from dfa_dask.answers.trends import BinnedSales
from dfa_dask.core.purchases import Purchases


@dataclass(frozen=True)
class ShopFindings:
    timeline: BinnedSales
    sample: Purchases | None  # of the customers, if their changes of taste may be asked for
    came_once: float  # the share of the customers
    busiest_tenth: float  # its share of the purchases
    studied: int  # customers, for lapses and shifts
    lapses: Lapses
    shift_tested: int
    stories: pd.DataFrame
    segments: SegmentTables | None
    level: str | None  # of the categories that the page leads with
    members: dict[str, NDArray[np.intp]]  # their rows of the timeline
    span: str  # of the latest days, and of the chance of a visit
    horizon: str | None  # this and the rest come from an outlook
    evaluation: dict[str, Any] | None
    sudden_moves: pd.DataFrame  # at that level, or else of products
    long_miss: str | None  # a warning that sales have left the outlook's interval
    closed_days: tuple[int, int]  # in closures of a week or more: of the latest days, and of those before
    product_sales: pd.DataFrame  # by period, for the server's charts
