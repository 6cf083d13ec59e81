"""Customers' own rows of last night's answers, which a large shop keeps for those who have not come since."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text, mix
from dfa_dask.core.one_pass import OpenBlock
from dfa_dask.runtime import files
from dfa_dask.store.arrow_bytes import from_parquet, to_parquet
from dfa_dask.store.folder import KEPT_ROWS

Frames = list[pd.DataFrame]  # each with a column `customer`


@dataclass(frozen=True)
class LastNight:
    folder: str  # of the model, which still holds last night's answers
    place: str  # where tonight's go
    basis: str  # all else that the rows depend on. With another, none is kept.

    def refreshed(
        self, name: str, block: OpenBlock, work: Callable[[NDArray[np.intp]], Frames], count: int = 1
    ) -> Frames:
        """`work` gives `count` frames for the customers at some positions: those whose purchases have changed."""
        names = [f"{name}-{at + 1}" for at in range(count)]
        frames = self.merged(name, block, work, [self.read(each, block) for each in names])
        for each, frame in zip(names, frames, strict=True):
            self.write(each, block, frame)
        return frames

    def merged(
        self, name: str, block: OpenBlock, work: Callable[[NDArray[np.intp]], Frames], kept: list[pd.DataFrame | None]
    ) -> Frames:
        """The same, for an answer that stores its frames itself, and has `kept` last night's."""
        customers = pd.Index(block.purchases.customers, dtype="str")
        digests = pd.DataFrame({"customer": customers, "digest": self._digests(block)})
        kept = [self.read(f"{name}-0", block), *kept]

        def places(frame: pd.DataFrame) -> NDArray[np.intp]:
            """Of each row's customer in the block, or -1."""
            return pc.index_in(pa.array(frame["customer"], pa.string()), pa.array(customers)).fill_null(-1).to_numpy()

        if any(frame is None for frame in kept):
            frames = work(np.arange(len(customers)))
        else:
            before, *others = (frame for frame in kept if frame is not None)
            same = digests["digest"].isin(before["digest"]).to_numpy()
            frames = [frame[np.append(same, False)[places(frame)]] for frame in others]
            if not same.all():
                frames = [pd.concat(both) for both in zip(frames, work(np.flatnonzero(~same)), strict=True)]
            frames = [frame.iloc[np.argsort(places(frame), kind="stable")].reset_index(drop=True) for frame in frames]
        self.write(f"{name}-0", block, digests)
        return frames

    def read(self, name: str, block: OpenBlock) -> pd.DataFrame | None:
        with suppress(FileNotFoundError, pa.ArrowException):
            return from_parquet(files.read_bytes(f"{self.folder}/{_file(name, block.number)}")).to_pandas()
        return None

    def write(self, name: str, block: OpenBlock, frame: pd.DataFrame) -> None:
        files.write_bytes(
            f"{self.place}/{_file(name, block.number)}", to_parquet(pa.Table.from_pandas(frame, preserve_index=False))
        )

    def has(self, name: str, n_blocks: int) -> bool:
        return {_file(name, number) for number in range(n_blocks)} <= {
            f"{KEPT_ROWS}/{each}" for each in files.list_files(f"{self.folder}/{KEPT_ROWS}")
        }

    def _digests(self, block: OpenBlock) -> NDArray[np.uint64]:
        """Of each customer's id, products and last visit, and of the basis."""
        purchases, shared = block.purchases, block.shared
        products = np.add.reduceat(hash_text(shared.product_ids)[purchases.product], purchases.starts[:-1])
        last = np.rint(shared.window.start + purchases.t[purchases.starts[1:] - 1] * shared.window.length)
        ids = hash_text(pa.array(purchases.customers, pa.string())) + np.uint64(zlib.crc32(self.basis.encode()))
        return mix(mix(mix(ids) + products) + last.astype(np.int64).view(np.uint64))


def refreshed(
    last_night: LastNight | None,
    name: str,
    block: OpenBlock,
    work: Callable[[NDArray[np.intp]], Frames],
    count: int = 1,
) -> Frames:
    """Without a last night, all the block's customers are worked out."""
    if last_night is None:
        return work(np.arange(block.purchases.n_customers))
    return last_night.refreshed(name, block, work, count)


def _file(name: str, number: int) -> str:
    return f"{KEPT_ROWS}/{name}-{number:05d}.parquet"
