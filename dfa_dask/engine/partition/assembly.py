"""From the shuffled lines of a block to its ledger and its purchases."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.scratch_files import put_block, put_lines
from dfa_dask.ledger.layers import Layers
from dfa_dask.ledger.lines import Lines, open_lines
from dfa_dask.ledger.purchases import purchases_of
from dfa_dask.ledger.reconciling import Survey, Verdict


@dataclass(frozen=True)
class Selection:
    """Which of a ledger's purchases a model takes."""

    window: Window
    products: NDArray[np.object_]
    min_events: int
    missing: MissingPairs | None = None

    def of(self, lines: Lines) -> tuple[Purchases, EventCounts]:
        products = pa.array(self.products, pa.string())
        purchases, dropped = purchases_of(lines, self.window, products, self.min_events, self.missing)
        return purchases, EventCounts.of(purchases, len(products), dropped, lines)


@dataclass(frozen=True)
class Assembly:
    layers: Layers
    verdict: Verdict | None  # if its files overlap
    selection: Selection
    folder: str | None
    for_ledger: bool


def survey(source: Any, layers: Layers) -> Survey:
    return layers.survey(Lines.none(), open_lines([source]))


def assemble(block: tuple[int, Any], job: Assembly) -> tuple[Any, Any, EventCounts]:
    """A block's purchases, the source of its final lines if they are kept, and their counts."""
    number, source = block
    lines = job.layers.final(shuffled := open_lines([source]), job.verdict)
    if job.for_ledger and lines is not shuffled:
        source = put_lines(job.folder, f"lines/{number}-final", lines)
    purchases, counts = job.selection.of(lines)
    return put_block(job.folder, f"blocks/{number}", purchases), source if job.for_ledger else None, counts
