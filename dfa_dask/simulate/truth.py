"""The parameters behind a simulated log, and their folder of Parquet and JSON."""

import io
import json
from dataclasses import asdict
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import ArrayLike

from dfa_dask.core.window import Clock, Window
from dfa_dask.errors import InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.simulate.designs import DESIGNS, Design
from dfa_dask.simulate.multipliers import Multipliers, week_of
from dfa_dask.simulate.paths import TERMS, Array, Ids, TruePaths

FORMAT_VERSION = 1
MANIFEST = "truth/design.json"
CUSTOMERS_PER_FILE = 100_000


class TrueParameters(Protocol):
    window: Window
    loadings: Array

    def paths(self, customers: Ids) -> TruePaths: ...


class Truth:
    """The parameters behind a simulated log, from `simulate`, `write_simulation` or `load_truth`.

    Time t runs from 0 to 1. Until they leave, customer i buys product j at the mean rate
    calendar_j(t) × habits_ij × exp(factors_i(t) · loadings_j). Ids count from 1.
    They are integers in the log, and text here, as in a fitted model.
    """

    def __init__(self, design: Design, parameters: TrueParameters) -> None:
        self.design = design
        self._parameters = parameters

    def __repr__(self) -> str:
        return f"Truth({self.design})"

    @property
    def start(self) -> Any:
        """The log's time at t = 0."""
        return self._parameters.window.times(0)[0]

    @property
    def end(self) -> Any:
        """The log's time at t = 1."""
        return self._parameters.window.times(1)[0]

    @property
    def loadings(self) -> pd.DataFrame:
        """The true loadings: a row for each product, and a column for each factor."""
        products = pd.Index(np.arange(1, self.design.products + 1).astype(str), name="product")
        return pd.DataFrame(self._parameters.loadings, products, _factor_names(self.design.rank), copy=True)

    def factors(self, t: ArrayLike, customers: ArrayLike | None = None) -> Array:
        """The true factors at times `t`, as customers x len(t) x rank. By default, of all customers in order of id."""
        return self._parameters.paths(self._ids(customers)).at(np.asarray(t, dtype=np.float64).ravel())

    def jumps(self) -> pd.DataFrame:
        """The planted jumps by customer: `t`, `time` and the shift of each factor."""
        customers = self._ids(None)
        paths = self._parameters.paths(customers)
        rows = np.flatnonzero(~np.isnan(paths.jump_t))
        index = pd.Index(customers[rows].astype(str), name="customer")
        table = pd.DataFrame(paths.terms[rows, TERMS.index("jump")], index, _factor_names(self.design.rank))
        table.insert(0, "t", paths.jump_t[rows])
        table.insert(1, "time", self._parameters.window.times(paths.jump_t[rows]))
        return table

    def calendar(self, t: ArrayLike, products: ArrayLike | None = None) -> Array:
        """The true calendar at times `t`, as products x len(t). By default, of all products in order of id.

        It is 0 while a product is not on sale, its lift in a promoted week, and otherwise 1. In a `separable`
        design these are multiplied by the product's popularity, whose mean is 1.
        """
        ids, t = self._product_ids(products)[:, None], np.asarray(t, dtype=np.float64).ravel()
        return self._multipliers.on_sale(ids, t) * self._multipliers.appeal(ids, week_of(t))

    def habits(self, customers: ArrayLike | None = None, products: ArrayLike | None = None) -> Array:
        """The true habits, as customers x products. By default of all, in order of id; name ids if they are many."""
        return self._multipliers.habit(self._ids(customers)[:, None], self._product_ids(products))

    def leavers(self) -> pd.DataFrame:
        """The customers who stop for good, and when: `t` and `time`."""
        customers = self._ids(None)
        t = self._multipliers.leaving_t(customers)
        rows = np.flatnonzero(np.isfinite(t))
        table = pd.DataFrame({"t": t[rows]}, pd.Index(customers[rows].astype(str), name="customer"))
        table.insert(1, "time", self._parameters.window.times(t[rows]))
        return table

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self.design)

    def _product_ids(self, products: ArrayLike | None) -> Ids:
        if products is None:
            return np.arange(1, self.design.products + 1)
        return whole_ids(products, self.design.products, "product")

    def _ids(self, customers: ArrayLike | None) -> Ids:
        if customers is None:
            return np.arange(1, self.design.customers + 1)
        return whole_ids(customers, self.design.customers, "customer")


def whole_ids(ids: ArrayLike, count: int, kind: str) -> Ids:
    given = np.ravel(ids)
    numbers = np.asarray(pd.to_numeric(given, errors="coerce"), dtype=np.float64)
    known = (numbers >= 1) & (numbers <= count) & (numbers == np.floor(numbers))
    if not known.all():
        raise InputError(f"The simulation has no {kind} {given[~known][0]}: its ids are 1 to {count}.")
    return numbers.astype(np.int64)


def write_truth(design: Design, parameters: TrueParameters, out: str, runner: Runner, n_events: int) -> None:
    for _ in runner.stream(_write_paths, range(0, design.customers, CUSTOMERS_PER_FILE), (design, parameters, out)):
        pass
    columns = dict(zip(_factor_names(design.rank), parameters.loadings.T, strict=True))
    write_table(f"{out}/truth/loadings.parquet", pa.table({"product": 1 + np.arange(design.products), **columns}))
    manifest = {
        "format_version": FORMAT_VERSION,
        "design": next(name for name, kind in DESIGNS.items() if isinstance(design, kind)),
        "settings": asdict(design),
        "n_events": n_events,
        "window": asdict(parameters.window),
    }
    files.write_bytes(f"{out}/{MANIFEST}", json.dumps(manifest, indent=2).encode())


def load_truth(folder: files.PathLike) -> Truth:
    """The truth that `write_simulation` stored in this folder."""
    folder = files.absolute(folder)
    if not files.exists(f"{folder}/{MANIFEST}"):
        raise InputError(f"{redact(folder)} holds no finished simulation: it lacks {MANIFEST}. Check the path.")
    try:
        manifest = json.loads(files.read_bytes(f"{folder}/{MANIFEST}"))
        if manifest["format_version"] != FORMAT_VERSION:
            raise ValueError(f"format version {manifest['format_version']} is unknown to this release")
        design = DESIGNS[manifest["design"]](**manifest["settings"])
        window = manifest["window"]
        return Truth(design, _Stored(folder, Window(Clock(**window["clock"]), window["start"], window["end"])))
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise InputError(f"Cannot read the truth in {redact(folder)} ({error}). Simulate it again.") from None


class _Stored:
    """Reads only the files of the customers that are asked for, and remembers the last."""

    def __init__(self, folder: str, window: Window) -> None:
        self.folder, self.window = folder, window
        self.loadings = _read_numbers(f"{folder}/truth/loadings.parquet")
        self._last: tuple[int, Array] | None = None

    def paths(self, customers: Ids) -> TruePaths:
        rank = self.loadings.shape[1]
        rows = np.empty((len(customers), len(TERMS) * rank + 1))
        file, row = np.divmod(customers - 1, CUSTOMERS_PER_FILE)
        for index in np.unique(file):
            last = self._last
            if last is None or last[0] != index:
                last = self._last = index, _read_numbers(_paths_url(self.folder, index))
            rows[file == index] = last[1][row[file == index]]
        return TruePaths(rows[:, :-1].reshape(-1, len(TERMS), rank), rows[:, -1])


def _write_paths(first: int, job: tuple[Design, TrueParameters, str]) -> None:
    design, parameters, out = job
    customers = 1 + np.arange(first, min(first + CUSTOMERS_PER_FILE, design.customers))
    paths = parameters.paths(customers)
    names = [f"{term}_{factor + 1}" for term in TERMS for factor in range(design.rank)]
    columns = dict(zip(names, paths.terms.reshape(len(customers), -1).T, strict=True))
    table = pa.table({"customer": customers, **columns, "jump_t": paths.jump_t})
    write_table(_paths_url(out, first // CUSTOMERS_PER_FILE), table)


def write_table(url: str, table: pa.Table) -> None:
    buffer = io.BytesIO()
    pq.write_table(table, buffer, compression="zstd")
    files.write_bytes(url, buffer.getvalue())


def _read_numbers(url: str) -> Array:
    """All columns but the first, which holds the ids."""
    table = pq.ParquetFile(pa.BufferReader(files.read_bytes(url))).read()
    return np.column_stack([column.to_numpy() for column in table.columns[1:]])


def _paths_url(folder: str, index: int) -> str:
    return f"{folder}/truth/paths/part-{index:06d}.parquet"


def _factor_names(rank: int) -> list[str]:
    return [f"factor_{factor + 1}" for factor in range(rank)]
