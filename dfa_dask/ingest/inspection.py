"""How a log would be read, for a person to check."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from dfa_dask.ingest.money.books import Books

_SHOWN_ROWS = 10


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """Made by `Events.inspect`; print it. The counts are of a sample unless it is `complete`."""

    columns: pd.DataFrame  # by role: the column, and why
    events: pd.DataFrame
    rows_read: int
    dropped: dict[str, int]
    notices: list[str]
    warnings: list[str]
    complete: bool
    money: Books | None = None

    def __repr__(self) -> str:
        events = self.events
        width = max(len(repr(name)) for name in self.columns["column"])
        counts = [f"{self.rows_read:,} read", f"{len(events):,} events"]
        if len(events):
            counts[1] += (
                f" of {events['customer'].nunique():,} customers and {events['product'].nunique():,} products, "
                f"from {events['time'].min()} to {events['time'].max()}"
            )
        counts += [f"{rows:,} dropped: {reason.replace('_', ' ')}" for reason, rows in self.dropped.items()]
        totalled = "the whole log" if self.money and self.money.whole else "that sample"
        sections = {
            "Columns": [f"{role:9} {name!r:{width}}  {why}" for role, name, why in self.columns.itertuples()],
            "First events": [events.head(_SHOWN_ROWS).to_string(index=False) if len(events) else "none"],
            "Rows" if self.complete else "Rows, in a sample of the log": counts,
            f"Money, in {totalled}": self.money.lines() if self.money else [],
            "Notes": self.notices,
            "Warnings": self.warnings or ["none"],
        }
        texts = {title: textwrap.indent("\n".join(lines), "  ") for title, lines in sections.items() if lines}
        return "\n\n".join(f"{title}\n{text}" for title, text in texts.items())
