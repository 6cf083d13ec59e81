"""Who is forgotten: only a customer whose id is listed exactly. An id that matches nobody is named."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.calendar import DAY
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Window
from dfa_dask.engine.update.changes import Changes
from dfa_dask.errors import DataWarning
from dfa_dask.ingest.rows.ids import unpadded
from dfa_dask.ledger.erasures import Erasures
from dfa_dask.store.label_tables import CUSTOMERS, packed, unpacked
from dfa_dask.store.side_tables import erasures_in, with_erasures

_BEHIND = 120 * DAY  # a log that ends less long ago is a running shop's, even if that exports once a quarter


def resembling(customers: Any, listed: NDArray[np.object_]) -> list[str]:
    """The customers whose ids are listed, or would be but for case, punctuation and leading zeros."""
    if not len(listed):
        return []
    return np.asarray(customers)[pc.is_in(_bare(customers), _bare(listed)).to_numpy(zero_copy_only=False)].tolist()


def forgetting(
    model: ModelData, listed: NDArray[np.object_], changes: Changes, window: Window
) -> tuple[Mapping[str, Any], int]:
    """The model's tables without these customers and with their erasure, and how many listed ids match nobody.

    An id that matches nobody is remembered too, as its rows may yet come in a late file.
    """
    if not len(listed):
        return model.tables, 0
    erasures = erasures_in(model.tables) or Erasures()
    before = set(listed[erasures.last_erased(listed) > -np.inf])
    tables, unmatched = _without_customers(model.tables, listed, set(changes.resembling), before)
    is_running = window.clock.dated and window.end < time.time() < window.end + _BEHIND
    today = time.time() if is_running else window.end  # a running shop's last rows are still to come
    until = np.fmax(today, pd.concat(changes.last_forgotten).reindex(listed).to_numpy(float))
    # Those whom a --where left out stay out for good, though it no longer names them.
    barred = {value for rule in model.manifest.rows.get("where", ()) if not rule["equal"] for value in rule["values"]}
    more = erasures.adding(listed, until).adding([id for id in listed if id.lower() in barred], np.inf)
    return tables if more.until.equals(erasures.until) else with_erasures(tables, more), unmatched


def _without_customers(
    tables: Mapping[str, Any], listed: NDArray[np.object_], buyers: set[str], erased: set[str]
) -> tuple[Mapping[str, Any], int]:
    """The tables, as the same object if no row goes, and how many listed ids match nobody.

    `buyers` are the customers with purchases whose ids resemble a listed one. A row of the table of customers goes if
    its buyer does, and stays if its buyer stays. As in the report, the row of 007 may be written 7.
    """
    table, facts = unpacked(tables, CUSTOMERS)
    rows = set() if table is None else set(resembling(table.index, listed))
    wanted = set(listed)
    without_row = _grouped(buyers - rows, _unpadded(buyers - rows))
    gone, matched = [], wanted & buyers
    for row, key in zip(rows, _unpadded(rows), strict=True):
        if owners := wanted.intersection([row] if row in buyers else without_row.get(key, [row])):
            gone.append(row)
            matched |= owners
    if missed := wanted - matched - erased:
        _name_misses(sorted(missed), (buyers | rows.difference(gone)) - wanted, len(wanted))
    if table is not None and gone:
        tables = {**tables, CUSTOMERS: packed(table.drop(gone), facts)}
    return tables, len(missed)


def without_mentions(manifest: Manifest, listed: NDArray[np.object_]) -> Manifest:
    """Less the stored warnings that quote one of these ids, and less those ids in a remembered --where."""
    spelled, rows = {*listed, *map(str.lower, listed)}, dict(manifest.rows)
    if "where" in rows:
        rules = (
            {**rule, "values": [value for value in rule["values"] if value not in spelled]} for rule in rows["where"]
        )
        rows["where"] = [rule for rule in rules if rule["values"] or rule["equal"]]
    quoted = [*map(repr, spelled), *(f"={id}'" for id in spelled)]
    kept = [each for each in manifest.warnings if not any(map(each.message.__contains__, quoted))]
    return replace(manifest, warnings=tuple(kept), rows=rows)


def _name_misses(missed: list[str], staying: set[str], n_listed: int) -> None:
    """This warning is not stored, as the folder must not keep the ids."""
    alike = _grouped(sorted(staying), _bare(sorted(staying)).to_pylist())
    near = {miss: alike[key] for miss, key in zip(missed, _bare(missed).to_pylist(), strict=True) if key in alike}
    named = [f"{miss!r} (did you mean {' or '.join(map(repr, ids))}?)" for miss, ids in near.items()]
    named += [repr(miss) for miss in missed if miss not in near]
    some = f"{len(missed):,} of the {n_listed:,} ids of --forget match nobody"
    warnings.warn(
        f"{some if len(missed) < n_listed else 'No customer of --forget is in the model'}, so nothing is removed for "
        f"{', '.join(named)}. Write them as the log does and run again.",
        DataWarning,
        stacklevel=2,
    )


def _bare(ids: Any) -> pa.Array:
    text = pc.utf8_lower(pa.array(np.asarray(ids, object), pa.string()))
    return pc.replace_substring_regex(pc.replace_substring_regex(text, r"0*(\d+)", r"\1"), r"[^\pL\pN]", "")


def _unpadded(ids: set[str]) -> list[str]:
    return unpadded(pd.Index(list(ids), dtype="str")).tolist()


def _grouped(ids: Any, keys: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for customer, key in zip(ids, keys, strict=True):
        groups.setdefault(key, []).append(customer)
    return groups
