"""Every customer's list of next purchases: as a table for people, and with its reasons' evidence for the server."""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.answers.last_night import LastNight
from dfa_dask.answers.tables import LargeTable, beside, dated, for_people
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.forecast.reasons import EVIDENCE, evidence_of
from dfa_dask.forecast.scoring.candidates import USUAL_TOP, Scored, Shortlist, batches_of
from dfa_dask.forecast.scoring.forecasters import HabitBatch, HabitForecaster
from dfa_dask.forecast.scoring.tables import has_probability, list_frame
from dfa_dask.runtime import files
from dfa_dask.store.arrow_bytes import from_parquet, to_parquet
from dfa_dask.store.folder import LISTS
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.switching import read_published
from dfa_dask.views.fees import fee_products
from dfa_dask.views.leaders import taste_weights

_STAMP = b"model"


class NextPurchases(Answer[int, int]):
    """Writes each customer's list, dated by the night on which it was made. The result is its number of rows."""

    def __init__(
        self, model: ModelData, forecaster: HabitForecaster, table: LargeTable, last_night: LastNight | None
    ) -> None:
        self._forecaster, self._table, self._last_night = forecaster, table, last_night
        self._shortlist = Shortlist(forecaster, ~fee_products(model), USUAL_TOP, model.manifest.n_customers)
        self._labels = catalogue_of(model).labels.set_axis(pd.Index(model.shared.products, dtype="str"))
        self._loadings, self._stamp = taste_weights(model.shared)[0], _stamp_of(model.manifest)

    def reduce(self, block: OpenBlock) -> int:
        def lists(rows: NDArray[np.intp]) -> list[pd.DataFrame]:
            part = block.whole(rows) if self._forecaster.borrows_shares else Part.pathless(block.purchases.take(rows))
            return [dated(pd.concat(self._scored(part, block.shared), ignore_index=True), block.shared.window)]

        if self._last_night is None:
            (frame,) = lists(np.arange(block.purchases.n_customers))
        else:
            kept = None
            with suppress(FileNotFoundError, pa.ArrowException):
                kept = from_parquet(files.read_bytes(f"{self._last_night.folder}/{_file(block.number)}")).to_pandas()
            (frame,) = self._last_night.merged("next_purchases", block, lists, [kept])
        stored = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata({_STAMP: self._stamp})
        repetitive = [name for name in stored.column_names if name not in ("probability", "expected")]
        files.write_bytes(f"{self._table.place}/{_file(block.number)}", to_parquet(stored, use_dictionary=repetitive))
        shown = for_people(frame.drop(columns=list(EVIDENCE.names or ())))
        self._table.write_piece(block.number, beside(shown, "product", self._labels))
        return len(frame)

    def finish(self, total: int) -> int:
        self._table.join()
        return total

    def _scored(self, part: Part, shared: Shared) -> Iterator[pd.DataFrame]:
        for rows, batch in batches_of(part, shared, self._forecaster, len(self._shortlist.pool)):
            assert isinstance(batch, HabitBatch)
            best, place = Scored.of(batch, self._shortlist.keys(batch)).best(USUAL_TOP, has_probability(shared))
            keys = best.customer * len(shared.products) + best.product
            evidence = pd.DataFrame(evidence_of(batch, keys, self._forecaster, self._loadings))
            yield list_frame(shared, part.customers[rows][best.customer], best, place + 1).join(evidence)


def read_lists(model: ModelData, number: int) -> pa.Table | None:
    """The stored lists of one part's customers. None if the folder has none, or those of another model."""
    if (data := read_published(model, _file(number))) is None:
        return None
    table = from_parquet(data)
    return table if table.schema.metadata[_STAMP] == _stamp_of(model.manifest) else None


def _stamp_of(manifest: Manifest) -> bytes:
    checksums = {name: entry.crc32 for name, entry in (manifest.files or {}).items()}
    return b"%08x" % zlib.crc32(json.dumps([checksums, manifest.analysis], sort_keys=True).encode())


def _file(number: int) -> str:
    return f"{LISTS}/part-{number:05d}.parquet"
