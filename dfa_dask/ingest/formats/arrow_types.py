"""Arrow's rarer types as the plain ones that its compute functions, and so the reader, can work on."""

import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.ingest import cells
from dfa_dask.ingest.formats.json_objects import evaluate

_PLAIN = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary(), pa.float16(): pa.float32()}
_FIRST_DAY, _DAY_AFTER_LAST = -719_162, 2_932_897  # of Python's calendar


def plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, plain_type(kind.value_type), kind.ordered)
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type) if isinstance(kind, pa.JsonType) else kind
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    return _PLAIN.get(kind, kind)


def plain_column(column: pa.Array) -> pa.Array:
    kind = plain_type(column.type)
    if pa.types.is_dictionary(kind):
        return pa.DictionaryArray.from_arrays(column.indices, plain_column(column.dictionary), safe=False)
    if isinstance(column.type, pa.JsonType):
        return evaluate("coalesce(TRY(json ->> '$'), json)", column.storage.cast(kind))  # a string without its quotes
    if kind != column.type:
        column = column.cast(kind)
    return _dates_as_text(column) if _leaves_the_calendar(column) else column


def _ticks(column: pa.Array) -> tuple[pa.Array, int]:
    """Dates as counts, and how many of them make a day."""
    if pa.types.is_date32(column.type):
        return column.view(pa.int32()), 1
    return column.view(pa.int64()), 86400 * cells.TICKS[getattr(column.type, "unit", "ms")]


def _leaves_the_calendar(column: pa.Array) -> bool:
    if not cells.is_date(column.type) or column.null_count == len(column):
        return False
    ticks, per_day = _ticks(column)
    ends = pc.min_max(ticks).as_py()
    return ends["min"] < _FIRST_DAY * per_day or ends["max"] >= _DAY_AFTER_LAST * per_day


def _dates_as_text(column: pa.Array) -> pa.Array:
    """Python cannot even print "infinity" or the year 10000. As text they are bad rows like any other."""
    ticks, per_day = _ticks(column)
    days = pc.divide(ticks.cast(pa.float64(), safe=False), float(per_day))
    early, late = pc.less(days, _FIRST_DAY), pc.greater_equal(days, _DAY_AFTER_LAST)
    usual = pc.if_else(pc.or_(early, late), pa.scalar(None, column.type), column)
    if getattr(column.type, "tz", None):
        usual = usual.cast(pa.timestamp(column.type.unit, "UTC"))
    return pc.if_else(early, "before the year 1", pc.if_else(late, "after the year 9999", usual.cast(pa.string())))
