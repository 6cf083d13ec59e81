"""One JSON array of objects, decoded as a stream."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.formats.json_lines import AS_WRITTEN, JsonTable, json_names
from dfa_dask.ingest.formats.text import Head
from dfa_dask.ingest.table import Chunk

_BETWEEN = re.compile(r"[\s,]*")
_RECORDS = 50_000


def _records(texts: Iterable[str], label: str) -> Iterator[tuple[int, Any, str]]:
    """The number, value and text of each element. Several arrays in a row, as pages of an API, count as one."""
    rest, count, inside = "", 0, False
    for text in texts:
        rest, at = rest + text, 0
        while (at := _BETWEEN.match(rest, at).end()) < len(rest):  # type: ignore[union-attr]
            if rest[at] == "[]"[inside]:
                at, inside = at + 1, not inside
                continue
            try:
                record, end = AS_WRITTEN.raw_decode(rest, at)
            except (ValueError, RecursionError):
                break  # it may be whole once there is more text
            count += 1
            yield count, record, rest[at:end]
            at = end
        if len(rest := rest[at:]) > limits.LINE_BYTES:
            break
    if rest or inside:
        raise InputError(
            f"{label}, after object {count}: the JSON array is cut short or broken at {rest!r:.80}. Export it again."
        )


@dataclass(frozen=True, kw_only=True)
class JsonArray(JsonTable):
    unit = "object"

    @property
    def splittable(self) -> bool:
        return False

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        names = {key: self.names[at] for key, at in fields.items()}
        texts = (data.decode() for data, _ in self._utf8(limits.HEAD_BYTES))
        records = _records(texts, self.label)
        while some := list(itertools.islice(records, 1000 if peek else _RECORDS)):
            yield self._from_records(some, names)


def json_array(head: Head) -> JsonArray:
    records = []
    with contextlib.suppress(InputError):  # the head ends anywhere
        for _, record, _ in _records([head.text], head.blob.label):
            records += [record] if isinstance(record, dict) else []
    if not records and not re.fullmatch(r"[\s\[\]]*", head.text):
        raise InputError(f"{head.blob.label}: the JSON array is cut short or broken at its start. Export it again.")
    return JsonArray(**head.table_options(), **json_names(records))
