"""What a ledger's lines add up to, to check against the till."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.ledger.lines import Lines


@dataclass(frozen=True)
class Takings:
    """The sums are after returns, and in the log's own currency unless they name another."""

    lines: int = 0
    first: float = np.inf
    last: float = -np.inf
    total: float = 0.0
    guests: float = 0.0
    other_currencies: dict[str, float] | None = None

    @staticmethod
    def of(lines: Lines) -> "Takings":
        amount, foreign = np.zeros(len(lines)) if lines.amount is None else np.nan_to_num(lines.amount), None
        if (abroad := lines.has("currency")).any():
            some = lines.columns(abroad, ("currency", "foreign_amount"))
            foreign = pd.Series(some["foreign_amount"]).groupby(some["currency"].to_pylist()).sum().to_dict()
        span = float(lines.time.min(initial=np.inf)), float(lines.time.max(initial=-np.inf))
        return Takings(len(lines), *span, float(amount.sum()), float(amount[lines.of_guests].sum()), foreign)

    def __add__(self, other: "Takings") -> "Takings":
        ours, theirs = self.other_currencies or {}, other.other_currencies or {}
        return Takings(
            self.lines + other.lines,
            min(self.first, other.first),
            max(self.last, other.last),
            self.total + other.total,
            self.guests + other.guests,
            {mark: ours.get(mark, 0.0) + theirs.get(mark, 0.0) for mark in sorted(ours | theirs)} or None,
        )

    def as_json(self) -> dict[str, Any]:
        """Sums are rounded, or their last digits would depend on the blocks."""
        sums = {"total": round(self.total, 4), "guests": round(self.guests, 4)}
        foreign = {mark: round(total, 4) for mark, total in (self.other_currencies or {}).items()}
        return {"lines": self.lines, "first": self.first, "last": self.last, **sums, "other_currencies": foreign}

    def in_words(self, currency: str) -> str:
        guests = f", of which guests spent {self.guests:,.2f}" * bool(self.guests)
        text = f"The amounts add up to {f'{self.total:,.2f} {currency}'.strip()} after returns{guests}."
        left_out = " and ".join(f"{total:,.2f} {mark}" for mark, total in (self.other_currencies or {}).items())
        return text + f" That leaves out {left_out}." * bool(left_out)
