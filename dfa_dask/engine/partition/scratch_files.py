"""A block's lines and purchases between tasks: in the cluster's memory, or in the job's scratch folder."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dfa_dask.core.event_columns import from_arrow, narrowed
from dfa_dask.core.purchases import Purchases
from dfa_dask.ledger.lines import Lines
from dfa_dask.runtime import files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store.arrow_bytes import from_bytes, to_bytes


@dataclass(frozen=True)
class ScratchLines:
    url: str

    def read(self) -> Lines:
        table = from_bytes(files.read_bytes(self.url))
        columns: dict[str, Any] = {name: from_arrow(table[name]) for name in table.column_names}
        return Lines(**columns)


def put_lines(folder: str | None, name: str, lines: Lines) -> Lines | ScratchLines:
    """A source for `open_lines`."""
    if folder is None:
        return lines
    columns = {key: narrowed(c) if isinstance(c, pa.DictionaryArray) else c for key, c in lines.columns().items()}
    files.write_bytes(url := f"{folder}/{name}.arrow", to_bytes(columns))
    return ScratchLines(url)


def put_block(folder: str | None, name: str, purchases: Purchases) -> Purchases | str:
    """A handle for `read_block`."""
    if folder is None:
        return purchases
    events = pa.LargeListArray.from_arrays(purchases.starts, pa.record_batch(purchases.columns()).to_struct_array())
    files.write_bytes(
        url := f"{folder}/{name}.arrow",
        to_bytes({"customer": pa.array(purchases.customers, pa.string()), "events": events}),
    )
    return url


def read_block(handle: Purchases | str) -> Purchases:
    if not isinstance(handle, str):
        return handle
    table = from_bytes(files.read_bytes(handle))
    events = table["events"]
    columns: dict[str, Any] = {field.name: from_arrow(events.values.field(field.name)) for field in events.values.type}
    return Purchases(table["customer"].to_numpy(zero_copy_only=False), events.offsets.to_numpy(), **columns)


def left_on_workers(runner: Runner, handles: Iterable[Any], n_large: int) -> Iterator[tuple[Any, ...]]:
    """Of tasks that each give a tuple: handles on its first few items, and then its last item itself."""
    items = [runner.items(handles := list(handles), at) for at in range(n_large + 1)]
    del handles
    for *large, small in zip(*items, strict=True):
        yield *large, runner.result(small)
