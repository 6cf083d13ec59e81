"""Every customer's list of next purchases."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.last_night import LastNight, refreshed
from dfa_dask.answers.tables import LargeTable, beside, dated, for_people
from dfa_dask.core.model_data import ModelData, Part
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.forecast.scoring.forecasters import HabitForecaster
from dfa_dask.forecast.scoring.restrictions import Restrictions
from dfa_dask.forecast.scoring.tables import top_products
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.fees import fee_products

_LISTED = 10


class NextPurchases(Answer[int, int]):
    """Writes each customer's list, dated by the night on which it was made. The result is its number of rows."""

    def __init__(
        self, model: ModelData, forecaster: HabitForecaster, table: LargeTable, last_night: LastNight | None
    ) -> None:
        self._forecaster, self._table, self._last_night = forecaster, table, last_night
        self._n_customers = model.manifest.n_customers
        self._allowed = Restrictions.read(model.shared.products, None, None, False)
        self._allowed.products[fee_products(model)] = False
        self._labels = catalogue_of(model).labels.set_axis(pd.Index(model.shared.products, dtype="str"))

    def reduce(self, block: OpenBlock) -> int:
        def lists(rows: NDArray[np.intp]) -> list[pd.DataFrame]:
            some = block.purchases.take(rows)
            part = block.whole(rows) if self._forecaster.borrows_shares else Part.pathless(some)
            listed = top_products(part, block.shared, self._forecaster, self._allowed, _LISTED, self._n_customers)
            return [dated(listed, block.shared.window)]

        (frame,) = refreshed(self._last_night, "next_purchases", block, lists)
        self._table.write_piece(block.number, beside(for_people(frame), "product", self._labels))
        return len(frame)

    def finish(self, total: int) -> int:
        self._table.join()
        return total
