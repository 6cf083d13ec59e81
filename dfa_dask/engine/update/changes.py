"""What an update did to the blocks, summed over them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.records import Summable
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.trading_days import TradingDays


@dataclass(frozen=True, eq=False)
class Changes(Summable):
    events: EventCounts  # of the result
    rows: Counter[str]
    changed: NDArray[np.int64]  # events of each product that came or went
    by_day: NDArray[np.int64]  # baskets
    trading_days: TradingDays  # of the result
    score: NDArray[np.float64]  # see `foresight`
    resembling: list[str]  # customers whose ids are, or are like, those to forget
    last_forgotten: list[pd.Series]  # by forgotten customer: the latest time on a line of theirs
    price_ratios: list[pd.DataFrame]  # see `UsualPrices.ratios`
