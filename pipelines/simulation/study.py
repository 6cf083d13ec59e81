"""The paper's tables: the design behind each cell, the fits it needs, and the published figures."""

import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import resources

import pandas as pd

from dfa_dask.simulate import PaperDesign

SETTINGS = [f"{signal} {pattern}" for signal in ("S1", "S2") for pattern in ("C1", "C2", "C3")]
PUBLISHED_REPLICATIONS = 50
TRUE_RANK = 3
CANDIDATES = range(1, 6)
DEFAULT_REPLICATIONS = 2
# What runs when no table or size is named: replications by table and size.
TOUR = {
    "dependent": {100: 5, 200: 2, 400: 1},
    "independent": {100: 5, 200: 2, 400: 1},
    "independent-angles": {100: 5, 200: 2, 400: 1},
    "dependent-low": {100: 2},
    "independent-low": {100: 2},
    "dependent-121": {100: 1},
    "independent-121": {100: 1},
    "dependent-rank": {100: 1},
    "independent-rank": {100: 1},
    "dependent-low-rank": {100: 1},
    "wide": {100: 1},
}


@dataclass(frozen=True)
class Fit:
    """One way to fit a log: at the true rank, or over all candidates."""

    method: str = "kernel"
    grid: int = 31
    select: bool = False

    @property
    def name(self) -> str:
        return f"{self.method}-{self.grid}" + ("-select" if self.select else "")


Work = dict[PaperDesign, list[Fit]]


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    dependent: bool
    rate: str = "regular"
    grid: int = 31
    measure: str = "error"  # or angles, or rank
    wide: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return (100, 200, 400, 800, 1600) if self.wide else (100, 200, 400, 800)

    @property
    def size_name(self) -> str:
        return "N" if self.wide else "J"

    def design(self, size: int, setting: str, replication: int) -> PaperDesign:
        signal, pattern = setting.split()
        customers, products = (size, 800) if self.wide else (2 * size, size)
        design = PaperDesign(
            customers=customers,
            products=products,
            rank=TRUE_RANK,
            signal=signal,
            pattern=pattern,
            dependent=self.dependent,
            rate=self.rate,
        )
        # Each design has seeds of its own, so cells are independent; tables of one design share their logs.
        return replace(design, seed=zlib.crc32(cell_name(design).encode()) + replication)

    def fits(self, methods: tuple[str, ...]) -> list[Fit]:
        if self.measure == "rank":
            return [Fit(select=True)] if "kernel" in methods else []
        if self.grid != Fit.grid:  # the other methods do not depend on the kernel's grid
            return [Fit(grid=self.grid)] if "kernel" in methods else []
        return [Fit(method) for method in methods]


def _tables() -> list[Table]:
    tables = []
    for name, dependent in (("dependent", True), ("independent", False)):
        events = f"{name.capitalize()} events"
        tables += [
            Table(name, f"{events}: error", dependent),
            Table(f"{name}-121", f"{events}, 121 grid points: error", dependent, grid=121),
            Table(f"{name}-rank", f"{events}: rank", dependent, measure="rank"),
            Table(f"{name}-low", f"{events}, low rate: error", dependent, "low"),
            Table(f"{name}-low-rank", f"{events}, low rate: rank", dependent, "low", measure="rank"),
        ]
    return [
        *tables,
        Table("independent-angles", "Independent events: product of sines × 10⁶", False, measure="angles"),
        Table("wide", "Dependent events, J = 800: error", True, wide=True),
        Table("wide-rank", "Dependent events, J = 800: rank", True, measure="rank", wide=True),
    ]


TABLES = {table.name: table for table in _tables()}


def cell_name(design: PaperDesign) -> str:
    events = "dependent" if design.dependent else "independent"
    return f"{events}-{design.rate}-{design.customers}x{design.products}-{design.signal}-{design.pattern}"


def plan(
    tables: Sequence[Table],
    sizes: Sequence[int],
    settings: Sequence[str],
    methods: tuple[str, ...],
    replications: int | None,
    tour: bool,
) -> Work:
    """The fits of each log, first replications first, so that an interrupted run has whole tables."""
    work: Work = {}
    for replication, table in itertools.product(range(PUBLISHED_REPLICATIONS), tables):
        for size in table.sizes:
            if tour:
                count = TOUR.get(table.name, {}).get(size, 0)
            else:
                count = DEFAULT_REPLICATIONS if size in (sizes or table.sizes) else 0
            if count and table.fits(methods) and replication < (count if replications is None else replications):
                for setting in settings:
                    fits = work.setdefault(table.design(size, setting, replication), [])
                    fits += [fit for fit in table.fits(methods) if fit not in fits]
    return work


def bandwidth(design: PaperDesign) -> float:
    """The paper's rule. Its errors for J > N point to min(N, J) in the place of J, which is used here."""
    size = min(design.customers, design.products)
    return 0.1 * (size ** (2 / 3)) ** -0.19 if design.dependent else 0.1 * (size / math.log(size) ** 2) ** -0.2


def penalty_per_factor(design: PaperDesign) -> float:
    """The paper's v / (r N J)."""
    return 40 * bandwidth(design) ** 1.99 if design.dependent else 4000 * bandwidth(design) ** 3.99


def published() -> pd.DataFrame:
    """Indexed by table, row (kernel, static, under or over) and size, with a column for each setting."""
    with resources.files(__package__).joinpath("published.csv").open() as file:
        return pd.read_csv(file, comment="#", index_col=["table", "row", "size"]).sort_index()
