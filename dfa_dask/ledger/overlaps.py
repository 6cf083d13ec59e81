"""Which files of one log repeat earlier ones, as overlapping exports do.

Equal lines alone prove nothing, since a log that is cut or dealt into files has some too. Whole visits do.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.ledger.lines import Lines

_CONTENT = ("product", "amount", "quantity")


@dataclass(frozen=True)
class FileSpans:
    """The first and last time in each file of a log. A file without lines has an empty span."""

    first: NDArray[np.float64]
    last: NDArray[np.float64]

    @staticmethod
    def of(spans: dict[int, tuple[float, float]], n_files: int) -> "FileSpans":
        first, last = np.array([spans.get(file, (np.inf, -np.inf)) for file in range(n_files)], float).reshape(-1, 2).T
        return FileSpans(first, last)

    def before_each(self, first: float = np.inf, last: float = -np.inf) -> NDArray[np.float64]:
        """Files x 2: the span of all the files before each, and of the one that is given."""
        firsts, lasts = np.append(first, self.first[:-1]), np.append(last, self.last[:-1])
        return np.column_stack([np.minimum.accumulate(firsts), np.maximum.accumulate(lasts)])


def spans_by_file(groups: list[Lines]) -> dict[int, tuple[float, float]]:
    times = [pd.Series(lines.time, lines.file) for lines in groups if lines.file is not None]
    ends = pd.concat(times).groupby(level=0).agg(["min", "max"]) if times else pd.DataFrame()
    return {file: (first, last) for file, first, last in ends.itertuples()}


def repeated_visits(lines: Lines, spans: FileSpans) -> NDArray[np.int64]:
    """Counts for each file, which add up over blocks of whole customers. `layers_of` names the columns."""
    counts = np.zeros((len(spans.first), 7), np.int64)
    if lines.file is None or not len(lines):
        return counts
    visit = lines.keys("customer", "time", "basket")
    product, line = ((lines.keys(*names) >> np.uint64(32)).astype(np.int64) for names in (["product"], _CONTENT))
    runs = np.flatnonzero((visit != np.roll(visit, 1)) | (np.diff(lines.file, prepend=-1) != 0))
    visits = pd.DataFrame({"visit": visit[runs], "file": lines.file[runs], "time": lines.time[runs]})
    visits = visits.assign(lines=np.diff(runs, append=len(lines)), least=np.minimum.reduceat(product, runs))
    visits = visits.assign(products=np.add.reduceat(product, runs), content=np.add.reduceat(line, runs))
    sums = {"time": "first", "least": "min"} | dict.fromkeys(("lines", "products", "content"), "sum")
    visits = visits.groupby(["visit", "file"], as_index=False, sort=False).agg(sums).sort_values("file", kind="stable")
    shared, alike, copy = (visits.duplicated(["visit", *more]) for more in ([], ["products"], ["content"]))
    inside = visits["time"].between(*spans.before_each()[visits["file"]].T)
    mixed = alike & (visits["products"] != visits["least"] * visits["lines"])
    for at, column in enumerate((shared, alike, mixed, copy, copy * visits["lines"], inside, ~inside)):
        counts[:, at] = np.bincount(visits["file"], column, len(counts))
    return counts


def layers_of(counts: NDArray[np.int64]) -> NDArray[np.intp]:
    """Each file's layer, from 0. A file that repeats earlier ones opens the next.

    It does if most of the visits that it shares with them have the same products there, and chance cannot explain
    that: one of those has several products, or most of its visits within their span are exact copies, or it has no
    other visits at all.
    """
    shared, alike, with_several_products, copies, copied_lines, inside, outside = counts.T
    beyond_chance = (
        (with_several_products > 0) | (2 * copies > inside) & (copied_lines > 1) | (alike == inside + outside)
    )
    return np.cumsum((2 * alike > shared) & beyond_chance)
