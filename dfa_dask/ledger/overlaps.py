"""Which files of one log repeat earlier ones, as overlapping exports do.

Equal lines alone prove nothing, since a log that is cut or dealt into files has some too. Whole visits do.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.ledger.lines import VOID, Lines, Mask

_CONTENT = ("product", "amount", "quantity")
_MOST_AMENDED = 100_000  # orders, whose lines the driver compares
_COUNTS = (  # of a file's visits
    "shared",  # with an earlier file
    "alike",  # shared, with the same products there
    "telling",  # alike, and with several products or a cancelled order
    "alike_orders",  # alike, with an order's id
    "twin_orders",  # orders of one product on several lines, whose parts would be alike if they were split
    "copies",  # alike, with the same amounts
    "copied_lines",
    "inside",  # the span of the earlier files
    "inside_orders",
    "outside",
)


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
    """Files x `_COUNTS`, which add up over blocks of whole customers."""
    counts = np.zeros((len(spans.first), len(_COUNTS)), np.int64)
    if lines.file is None or not len(lines):
        return counts
    visit = lines.keys("customer", "time", "basket")
    product, line = ((lines.keys(*names) >> np.uint64(32)).astype(np.int64) for names in (["product"], _CONTENT))
    runs = np.flatnonzero((visit != np.roll(visit, 1)) | (np.diff(lines.file, prepend=-1) != 0))
    visits = pd.DataFrame({"visit": visit[runs], "file": lines.file[runs], "time": lines.time[runs]})
    visits = visits.assign(lines=np.diff(runs, append=len(lines)), least=np.minimum.reduceat(product, runs))
    visits = visits.assign(products=np.add.reduceat(product, runs), content=np.add.reduceat(line, runs))
    visits = visits.assign(has_id=lines.has("basket")[runs], void=lines.kind[runs] == VOID)
    sums = dict.fromkeys(("time", "has_id", "void"), "first") | {"least": "min"}
    sums |= dict.fromkeys(("lines", "products", "content"), "sum")
    visits = visits.groupby(["visit", "file"], as_index=False, sort=False).agg(sums).sort_values("file", kind="stable")
    shared, alike, copy = (visits.duplicated(["visit", *more]) for more in ([], ["products"], ["content"]))
    inside = visits["time"].between(*spans.before_each()[visits["file"]].T)
    one_product, has_id = visits["products"] == visits["least"] * visits["lines"], visits["has_id"]
    columns = {
        "shared": shared,
        "alike": alike,
        "telling": alike & (~one_product | has_id & visits["void"]),
        "alike_orders": alike & has_id,
        "twin_orders": has_id & one_product & (visits["lines"] > 1),
        "copies": copy,
        "copied_lines": copy * visits["lines"],
        "inside": inside,
        "inside_orders": inside & has_id,
        "outside": ~inside,
    }
    for at, name in enumerate(_COUNTS):
        counts[:, at] = np.bincount(visits["file"], columns[name], len(counts))
    return counts


def repeating_files(counts: NDArray[np.int64]) -> Mask:
    """Whether each file repeats earlier ones: most of the visits that it shares with them have the same products
    there, and a log that is only split into files would not look so."""
    of = pd.DataFrame(counts, columns=list(_COUNTS))
    beyond_chance = (
        (of["telling"] > 0)
        | (2 * of["copies"] > of["inside"]) & (of["copied_lines"] > 1)
        | (2 * of["alike_orders"] > of["inside"]) & (of["alike_orders"] > 1)
        | (of["alike_orders"] > 0) & (of["twin_orders"].sum() == 0)
        | (of["alike"] == of["inside"] + of["outside"])
    )
    return ((2 * of["alike"] > of["shared"]) & beyond_chance).to_numpy()


def amending_files(counts: NDArray[np.int64]) -> Mask:
    """Whether each file goes on from earlier ones and has a few orders of their days, which may have changed hands."""
    of = pd.DataFrame(counts, columns=list(_COUNTS))
    amends = (of["shared"] == 0) & (of["inside_orders"] == of["inside"]) & of["inside"].between(1, of["outside"])
    return amends.to_numpy() & (of["inside"][amends].sum() <= _MOST_AMENDED)
