"""Warnings about unused columns whose values look like statuses or quantities, under names that do not say so."""

from collections.abc import Iterable

import pandas as pd

from dfa_dask.ingest.cells import strings
from dfa_dask.ingest.columns.roles import listed
from dfa_dask.ingest.columns.vocabulary import fits, known, says, simplify, words_of
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.filters import Status
from dfa_dask.ingest.rows.numerals import parse_quantities

_MOST_VALUES = 12
_MOST = 0.9
_DOZEN = 12  # the median quantity is no larger, even at a wholesaler


def review_other_columns(
    top: pd.DataFrame, used: Iterable[str], statuses: bool, quantities: bool, notes: Notes
) -> None:
    """Only warnings: with no name to go by, the values of a log's first rows are too little to leave rows out for."""
    taken = set(map(simplify, used))
    for name in (name for name in top if simplify(name) not in taken):
        counts = top[name][top[name] != ""].value_counts()
        messages = _status(name, counts) if statuses else None, _signed_quantity(name, counts) if quantities else None
        for message in filter(None, messages):
            notes.warn(message)


def _status(name: str, counts: pd.Series) -> str | None:
    if len(counts) > _MOST_VALUES or fits(name, "not_status"):
        return None
    verdicts = {value: Status(name).is_purchase(value) for value in counts.index}
    others = sorted(value for value in verdicts if verdicts[value] is False)
    understood = sum(counts[value] for value in verdicts if verdicts[value] is not None)
    if not others or understood <= _MOST * counts.sum() or not any(says(value, "sold") for value in verdicts):
        return None
    condition = f"{name}!={','.join(others)}"
    return (
        f"Column {name!r} holds {listed(others)}, but those rows count as purchases. Leave them out with "
        f"--where {condition!r}, or accept all with --keep-non-purchases."
    )


def _signed_quantity(name: str, counts: pd.Series) -> str | None:
    """Small whole numbers, hardly ever 0, of which some are negative. In a column of ids, -1 stands for none."""
    if set(known("id")).intersection(words_of(name)[-1:]):
        return None
    numbers = parse_quantities(strings(counts.index))
    shares = counts.to_numpy() / counts.sum()
    counted = shares[(numbers == numbers.round()) & (numbers != 0)].sum()
    small = shares[(numbers > 0) & (numbers <= _DOZEN)].sum()
    negative = shares[numbers < 0].sum()
    if not negative or counted <= _MOST or small <= 0.5:
        return None
    return (
        f"Column {name!r} looks like quantities, and is negative in {negative:.1%} of the sampled rows. Those count as "
        f"purchases. If they are returns, leave them out with --quantity {name!r}; if not, pass --quantity none."
    )
