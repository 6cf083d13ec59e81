"""What a log's amounts add up to, and what is doubtful in them, for a person to check against the books."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.money import shared_out
from dfa_dask.ingest.columns.roles import listed
from dfa_dask.ingest.money.reading import MoneyReading
from dfa_dask.ingest.rows.batch import Batch
from dfa_dask.ingest.rows.tally import Tally


@dataclass(frozen=True)
class Books:
    """Sums of money."""

    purchases: float
    returns: float  # of known customers; negative
    of_other_rows: float  # the net amount of the sales that are left out, such as those to guests
    currency: str
    whole: bool  # or of a sample

    def lines(self) -> list[str]:
        net = self.purchases + self.returns
        sums = {"purchases": self.purchases, "returns": self.returns, "customers' net spend": net}
        if self.of_other_rows:
            sums |= {"rows left out, such as guests'": self.of_other_rows, "in all": net + self.of_other_rows}
        return [f"{value:>18,.2f} {self.currency}".rstrip() + f"  {name}" for name, value in sums.items()]


def amounts_of(batches: Sequence[Batch], money: MoneyReading) -> NDArray[np.float64]:
    if not money.of_orders or not batches:
        return np.concatenate([np.empty(0), *(batch.amount for batch in batches if batch.amount is not None)])
    columns = Batch.joined_columns(batches)
    order = columns["customer"].indices.to_numpy(), columns["time"], columns.get("basket", columns["time"])
    return shared_out(columns["amount"], *order)


def beside_purchases(batches: Sequence[Batch], money: MoneyReading) -> dict[str, Any]:
    """The other fields of `Books`. An order's total is not added up over rows that are left out: it may repeat."""
    returns = amounts_of([batch.returns for batch in batches if batch.returns], money)
    others = sum(batch.seen["money", "others"] - batch.seen["money", "others back"] for batch in batches)
    return {
        "returns": float(np.nansum(returns)),
        "of_other_rows": float(others * (not money.of_orders)),
        "currency": money.currency,
    }


def doubts(tally: Tally, money: MoneyReading) -> Iterator[str]:
    yield from money.doubts
    explained = 0
    if foreign := tally.about("foreign"):
        explained += foreign.total()
        yield (
            f"The log has several currencies, which cannot be added up. Spend counts only {money.currency!r}, and not "
            f"the {foreign.total():,} purchase(s) in {listed(sorted(foreign), 8)}. Name a column in one currency with "
            "--amount, or choose one with --where."
        )
    for role, rows in tally.about("unreadable").items():
        explained += rows
        yield (
            f"Column {money.columns[role]!r} holds no number in {rows:,} row(s), which count as if it were blank. "
            "Correct them, or pass --amount none."
        )
    blank = 0 if money.of_orders else tally.about("money")["blank"] - explained
    if blank > 0.01 * tally.events:
        yield (
            f"{blank:,} of {tally.events:,} purchases have no amount in {money.formula}. Past spend leaves them out, "
            "and forecasts take them at the mean. Fill them in, or pass --amount none."
        )
