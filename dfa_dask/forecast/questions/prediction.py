"""A question's answer, as users see it."""

import copy
from typing import Any

import pandas as pd

from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.spreadsheet import check_ending, write_table

_SHOWN, _LEAST_SHOWN = 4, 0.0005  # of the importances


class Prediction:
    """Each customer's answer to a question. Made by `Model.predict`; print it to see how far it can be trusted."""

    def __init__(self, table: pd.DataFrame, facts: dict[str, Any]) -> None:
        self._table, self._facts = table, facts

    @property
    def table(self) -> pd.DataFrame:
        """`customer`, `expected`, with a threshold `probability`, and `position`, which is 1 for the highest."""
        return self._table.copy(deep=False)

    @property
    def info(self) -> dict[str, Any]:
        """The `question` in words, the `method` ("learned" or "plain count") and the `backtest`, if there is one.

        That has its `measure` ("auc" or "gini"), the `score` and that of the `plain_count`, the number of `cases`,
        the day `since` which they came, and `importances`: how far the score falls if a family of features is shuffled.
        """
        return copy.deepcopy(self._facts)

    def save(self, path: PathLike) -> int:
        """Write the table as Parquet or CSV, locally or on S3. Returns the number of rows."""
        check_ending(path)
        return write_table([self._table], path)

    def __repr__(self) -> str:
        table, tested = self._table, self._facts["backtest"]
        likely = f", and a yes from about {table['probability'].sum():,.0f}" if "probability" in table else ""
        lines = [f"{self._facts['question']}: {len(table):,} customers."]
        lines.append(f"Expected in all: {table['expected'].sum():,.0f}{likely}.")
        if not table["expected"].any():
            lines.append("The outlook expects none, as there has been none of late. The order is for if it comes back.")
        if self._facts["method"] != "learned":
            lines.append("The log has too few earlier cases to learn from, so this is a plain count of the past.")
        if tested is None:
            return "\n".join([*lines, "The latest days have too few cases to test it on."])
        lines.append(
            f"Tested on the days since {tested['since'].removesuffix(' 00:00:00')}, with {tested['cases']:,} cases: "
            f"{'AUC' if tested['measure'] == 'auc' else 'Gini'} {tested['score']:.3f}, "
            f"against {tested['plain_count']:.3f} for a plain count of the past."
        )
        leading = [f"{name} ({loss:.3f})" for name, loss in tested["importances"].items() if loss >= _LEAST_SHOWN]
        if leading and self._facts["method"] == "learned":
            lines.append(f"What mattered most: {', '.join(leading[:_SHOWN])}.")
        return "\n".join(lines)
