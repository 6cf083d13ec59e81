"""What a log's amounts add up to, and what is doubtful in them, for a person to check against the books."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.ingest.columns.roles import listed
from dfa_dask.ingest.money.reading import MoneyReading
from dfa_dask.ingest.rows.tally import Tally
from dfa_dask.ledger.lines import RETURN, Lines
from dfa_dask.ledger.takings import Takings


@dataclass(frozen=True)
class Books:
    """What a log's amounts add up to."""

    purchases: float
    returns: float  # of known customers; negative
    of_other_rows: float  # the net amount of the sales that are left out, such as those to guests
    currency: str
    other_currencies: dict[str, float]  # the net amount in each, which is in none of the sums above
    whole: bool  # or of a sample
    formula: str
    left_out: tuple[str, ...]  # the other columns that look like money

    def lines(self) -> list[str]:
        net = self.purchases + self.returns
        sums = {"purchases": self.purchases, "returns": self.returns, "customers' net spend": net}
        if self.of_other_rows:
            sums |= {"rows left out, such as guests'": self.of_other_rows, "in all": net + self.of_other_rows}
        lines = [f"{value:>18,.2f} {self.currency}".rstrip() + f"  {name}" for name, value in sums.items()]
        lines += [f"{value:>18,.2f} {mark}  in none of these" for mark, value in self.other_currencies.items()]
        return [*lines, f"Amounts are {self.formula}.", *[f"Left out: {listed(self.left_out)}."][: len(self.left_out)]]


def priced_lines(lines: Lines, money: MoneyReading) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """The purchases' amounts, and the other fields of `Books`."""
    amount, takings = np.full(len(lines), np.nan) if lines.amount is None else lines.amount, Takings.of(lines)
    purchases, returns = amount[lines.is_purchase], float(np.nansum(amount[(lines.kind == RETURN) & ~lines.of_guests]))
    return purchases, {
        "returns": returns,
        "of_other_rows": round(takings.total - float(np.nansum(purchases)) - returns, 4),
        "currency": money.currency,
        "formula": money.formula,
        "left_out": tuple(money.left_out),
        "other_currencies": takings.other_currencies or {},
    }


def doubts(tally: Tally, money: MoneyReading) -> Iterator[str]:
    yield from money.doubts
    explained = 0
    if foreign := tally.about("foreign"):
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
