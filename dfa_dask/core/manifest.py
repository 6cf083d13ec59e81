"""What model.json holds, typed. docs/model-format.md gives the meaning of each key."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from dfa_dask.core.window import Window
from dfa_dask.errors import ConvergenceWarning, DataWarning


@dataclass(frozen=True, kw_only=True)
class RankRow:
    """One candidate rank. With a penalty, `gain` is of the step up to it; without one, it is over rank 0."""

    rank: int
    loglik: float
    held_out: float | None = None
    penalty: float | None
    ic: float | None
    gain: float | None
    noise: float | None
    rounds: int
    converged: bool  # to the tolerance that it was given
    stopped_early: bool | None = None  # it had clearly lost; None if no candidate had
    share: float | None = None  # of the customers, that it was last fitted to; None if all were fitted to all

    def as_json(self) -> dict[str, Any]:
        optional = ("held_out", "stopped_early", "share")
        return {key: value for key, value in asdict(self).items() if key not in optional or value is not None}


@dataclass(frozen=True)
class Gain:
    """What a term adds to the log probability of a held-out purchase, beyond the terms before it."""

    term: str
    gain: float
    se: float


@dataclass(frozen=True)
class FactorStability:
    factor: int  # from 1
    correlation: float  # of its loadings in two halves of the customers
    stable: bool


@dataclass(frozen=True, kw_only=True)
class UpdateRecord:
    """What one update did. The counts are of rows, unless their names say otherwise."""

    at: str
    end: str
    added: int = 0
    known: int = 0
    late: int = 0
    of_new_customers: int = 0
    of_new_products: int = 0
    new_customers: int = 0
    new_products: int = 0
    expired: int = 0
    forgotten: int = 0
    forgotten_customers: int = 0
    dropped: Mapping[str, int]
    score: float | None
    se: float | None
    scored: int
    adjusted: bool  # whether the loadings were
    strays: Mapping[str, int]  # the first few dates that were set aside, with their rows
    unmatched: int = 0  # ids to forget that matched nobody
    repriced: int = 0  # held rows that were sent again with another amount
    returns: int = 0
    cancelled: int = 0  # held rows that were cancelled, or moved to another customer
    of_guests: int = 0  # sales to guests that were added
    previous_end: str | None = None  # of the window, if the update moved it on

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value or key not in _IF_ANY}


@dataclass(frozen=True)
class PartEntry:
    first_bucket: int
    customers: int


@dataclass(frozen=True)
class FileEntry:
    bytes: int
    crc32: int


@dataclass(frozen=True)
class FitWarning:
    category: type[Warning]
    message: str


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The fields are model.json's keys, in their order."""

    format_version: int
    method: str
    rank: int
    bandwidth: float | None
    grid: int
    converged: bool
    selection: tuple[RankRow, ...]
    notices: tuple[str, ...]
    logliks: tuple[float, ...]
    settings: Mapping[str, Any]  # from `Settings.as_json`
    columns: Mapping[str, str]
    fingerprint: str
    written_by: str
    n_customers: int
    n_products: int
    n_events: int
    rows_read: int
    dropped: Mapping[str, int]
    window: Window
    warnings: tuple[FitWarning, ...]
    seconds: Mapping[str, float]
    parts: tuple[PartEntry, ...]
    gains: tuple[Gain, ...] = ()
    stability: tuple[FactorStability, ...] = ()
    learned: Mapping[str, float] = field(default_factory=dict)
    catalogue: Mapping[str, Any] = field(default_factory=dict)  # the `levels` that were tried, and the `level` chosen
    rows: Mapping[str, Any] = field(default_factory=dict)  # from `choice_of_rows`
    updates: tuple[UpdateRecord, ...] = ()
    analysis: Mapping[str, Any] = field(default_factory=dict)  # the `horizon`, if the folder keeps answers
    ledger: Mapping[str, Any] = field(default_factory=dict)  # its `Takings`, and what reading it needs
    lagging: Mapping[str, Any] = field(default_factory=dict)  # the `files` that quick updates left at an older `window`
    transformed: bool = False
    files: Mapping[str, FileEntry] | None = None  # None until the model is stored
    data_folder: str | None = None  # set only while a model replaces another
    stored: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)  # the JSON it was read from

    @property
    def previous_end(self) -> str | None:
        """Of the window, before the latest update that added anything. So a rerun finds the same things new."""
        return next((each.previous_end for each in reversed(self.updates) if each.added), None)

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Manifest":
        """Raises KeyError, TypeError or AttributeError if an entry that the model needs is absent or malformed."""
        selection = tuple(_record(RankRow, row) for row in stored["selection"])
        transformed = stored.get("transformed", False)
        return Manifest(
            format_version=stored["format_version"],
            method=stored["method"],
            rank=stored["rank"],
            bandwidth=stored["bandwidth"],
            grid=stored["grid"],
            converged=stored["converged"],
            selection=selection,
            notices=tuple(stored.get("notices", ())),
            logliks=tuple(stored.get("logliks", ())),
            settings=stored["settings"],
            columns=stored["columns"],
            fingerprint=stored.get("fingerprint", ""),
            written_by=stored.get("written_by", ""),
            n_customers=stored["n_customers"],
            n_products=stored["n_products"],
            n_events=stored["n_events"],
            rows_read=stored["rows_read"],
            dropped=stored["dropped"],
            window=Window.from_json(stored["window"]),
            warnings=_typed_warnings(stored.get("warnings", []), selection, transformed or "updates" in stored),
            seconds=stored.get("seconds", {}),
            parts=tuple(_record(PartEntry, part) for part in stored["parts"]),
            gains=tuple(_record(Gain, row) for row in stored.get("gains", ())),
            stability=tuple(_record(FactorStability, row) for row in stored.get("stability", ())),
            learned=stored.get("learned", {}),
            catalogue=stored.get("catalogue", {}),
            rows=stored.get("rows", {}),
            updates=tuple(map(_update_record, stored.get("updates", ()))),
            analysis=stored.get("analysis", {}),
            ledger=stored.get("ledger", {}),
            lagging=stored.get("lagging", {}),
            transformed=transformed,
            files=_file_entries(stored["files"]) if "files" in stored else None,
            data_folder=stored.get("data_folder"),
            stored=stored,
        )

    def as_json(self) -> dict[str, Any]:
        """A fresh copy. What has not changed since it was read stays as stored, with any keys unknown here."""
        entries = self._entries()
        as_read = Manifest.from_json(self.stored)._entries() if self.stored else {}
        kept = {key: value for key, value in self.stored.items() if key in entries or key not in as_read}
        changed = {key: value for key, value in entries.items() if key not in as_read or value != as_read[key]}
        return copy.deepcopy(kept | changed)

    def _entries(self) -> dict[str, Any]:
        entries = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "stored"}
        files = None if self.files is None else {name: asdict(entry) for name, entry in self.files.items()}
        entries |= {
            "selection": [row.as_json() for row in self.selection],
            "notices": list(self.notices),
            "logliks": list(self.logliks),
            "window": self.window.as_json(),
            "warnings": [warning.message for warning in self.warnings],
            "parts": [asdict(part) for part in self.parts],
            "gains": [asdict(row) for row in self.gains],
            "stability": [asdict(row) for row in self.stability],
            "updates": [row.as_json() for row in self.updates],
            "files": files,
        }
        absent = _OPTIONAL if self.gains else (*_OPTIONAL, "gains", "stability", "learned")
        return {key: value for key, value in entries.items() if value or key not in absent}


_IF_ANY = ("previous_end", "strays", "unmatched", "repriced", "returns", "cancelled", "of_guests")
_OPTIONAL = ("catalogue", "rows", "updates", "analysis", "ledger", "lagging", "transformed", "files", "data_folder")


def _update_record(row: Mapping[str, Any]) -> UpdateRecord:
    """Earlier releases wrote fewer keys. One that wrote no `adjusted` adjusted the loadings after every change."""
    changed = any(row[count] for count in ("added", "expired", "forgotten_customers"))
    return _record(
        UpdateRecord, {"adjusted": changed, **dict.fromkeys(_IF_ANY, 0), "strays": {}, "previous_end": None, **row}
    )


def _record(kind: Any, stored: Mapping[str, Any]) -> Any:
    names = [field.name for field in fields(kind) if field.name in stored or field.default is not None]
    return kind(**{name: stored[name] for name in names})


def _file_entries(stored: Mapping[str, Any]) -> dict[str, FileEntry]:
    return {name: _record(FileEntry, entry) for name, entry in stored.items()}


def _typed_warnings(messages: list[str], selection: tuple[RankRow, ...], transformed: bool) -> tuple[FitWarning, ...]:
    """Only the text is stored. A fit with an unconverged rank says so last; all other warnings are of the data."""
    unconverged = not transformed and not all(row.converged for row in selection)
    return tuple(
        FitWarning(ConvergenceWarning if unconverged and number == len(messages) else DataWarning, message)
        for number, message in enumerate(messages, 1)
    )
