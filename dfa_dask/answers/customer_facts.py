"""How the user's table of customers matches a model, and the regression of the factors on it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.regression import Regression, regress
from dfa_dask.answers.sides import Match
from dfa_dask.core.model_data import ModelData, time_average
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.errors import InputError, with_flags
from dfa_dask.ingest.rows.ids import matching_rows, unpadded
from dfa_dask.store.label_tables import CUSTOMERS, unpacked

MOST_REGRESSED = 200_000


@dataclass(frozen=True)
class FactsStudy:
    match: Match | None = None
    regression: Regression | None = None
    fault: str = ""  # why the table cannot be used


@dataclass(frozen=True, eq=False)
class _Listed:
    """Those of `among` customers whom the table may have."""

    ids: NDArray[np.object_]
    scores: NDArray[np.float64]  # their factors, averaged over time
    among: int
    example: str


class CustomerFacts(Answer[_Listed | None, FactsStudy]):
    """The match and the regression. Blocks are random sets of customers, so the first serve once enough match."""

    def __init__(self, model: ModelData) -> None:
        # Every worker gets this object, so it keeps only the table's ids, and `finish` reads the rest.
        self._manifest, table = model.manifest, unpacked(model.tables, CUSTOMERS)[0]
        self._packed = {kind: source for kind, source in model.tables.items() if kind == CUSTOMERS}
        self._keys = pd.Index([] if table is None or table.empty else unpadded(table.index), object).unique()

    def reduce(self, block: OpenBlock) -> _Listed | None:
        if self._keys.empty:  # all may have been forgotten
            return None
        ids = (part := block.tastes).customers
        listed = self._keys.get_indexer(unpadded(pd.Index(ids, dtype="str")).astype(object)) >= 0
        return _Listed(ids[listed], time_average(part.factors[listed]), len(ids), next(iter(ids), ""))

    def combine(self, earlier: _Listed | None, later: _Listed | None) -> _Listed | None:
        if earlier is None or later is None or len(earlier.ids) >= MOST_REGRESSED:
            return earlier
        ids, scores = np.append(earlier.ids, later.ids), np.concatenate([earlier.scores, later.scores])
        return _Listed(ids, scores, earlier.among + later.among, earlier.example or later.example)

    def finish(self, total: _Listed | None) -> FactsStudy:
        table, facts = unpacked(self._packed, CUSTOMERS)
        if total is None or table is None:
            return FactsStudy()
        rows = matching_rows(pd.Index(total.ids, dtype="str"), table.index)
        sampled = total.among < self._manifest.n_customers
        remark = "They are a random sample of the model's customers." if sampled else ""
        match = Match.of("customer", rows, total.among, table.index, total.example, remark)
        if not (match.matched and self._manifest.rank):
            return FactsStudy(match)
        try:
            formula = facts.get("formula")
            return FactsStudy(match, regress(total.scores[rows >= 0], table.iloc[rows[rows >= 0]], formula))
        except InputError as error:
            return FactsStudy(fault=with_flags(error))
