"""What a job keeps in its scratch folder, so that the same command can take up where it stopped."""

from collections import Counter
from collections.abc import Callable, Container
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.window import Window
from dfa_dask.engine.partition.blocks import Blocks
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.scratch_files import ScratchLines
from dfa_dask.ledger.takings import Takings
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger
from dfa_dask.store.arrow_bytes import pack_arrays, unpack_arrays
from dfa_dask.store.claim import fence_for
from dfa_dask.store.folder import SCRATCH

Arrays = dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Checkpoints:
    """`folder` is named for the job's fingerprint. Without one, nothing is kept."""

    folder: str | None
    fence: Callable[[], None] = field(default=lambda: None, compare=False)  # raises once the folder is another's

    @staticmethod
    def claim(scratch: str | None, name: str) -> "Checkpoints":
        """Take this job's folder, and clear out those of other jobs."""
        if scratch is None:
            return Checkpoints(None)
        runs, fence = f"{scratch}/runs", fence_for(scratch.removesuffix(f"/{SCRATCH}"))
        fence()
        for other in {path.split("/")[0] for path in files.list_files(runs)} - {name}:
            logger.info("Discarding a checkpoint that was made from other data, settings or code.")
            files.tidy(f"{runs}/{other}")
        return Checkpoints(f"{runs}/{name}", fence)

    @staticmethod
    def any_progress(scratch: str) -> bool:
        return any("/rank-" in name for name in files.list_files(f"{scratch}/runs"))

    def save(self, name: str, facts: dict[str, Any], arrays: Arrays) -> None:
        if self.folder is not None:
            self.fence()
            files.write_bytes(f"{self.folder}/{name}.parquet", pack_arrays(arrays, facts))

    def load(self, name: str) -> tuple[dict[str, Any], Arrays] | None:
        if self.folder is None:
            return None
        try:
            return unpack_arrays(files.read_bytes(f"{self.folder}/{name}.parquet"))
        except FileNotFoundError:
            return None
        except (OSError, ValueError):
            logger.info("The checkpoint of %s is damaged: doing that step again.", name)
            return None

    def save_blocks(self, blocks: Blocks, n_edges: int) -> None:
        if self.folder is None:
            return
        event_counts = blocks.event_counts
        facts = {
            "files": [url.removeprefix(f"{self.folder}/") for url in blocks.handles],
            "first_buckets": blocks.first_buckets,
            "n_edges": n_edges,
            "sizes": blocks.sizes,
            "catalogue": blocks.catalogue.tolist(),
            "n_customers": event_counts.n_customers,
            "dropped": event_counts.dropped,
            "baskets": event_counts.baskets,
            "visits": event_counts.visits,
            "priced": event_counts.priced,
            "takings": asdict(event_counts.takings),
            "ledger": [[each.url.removeprefix(f"{self.folder}/") for each in sources] for sources in blocks.ledger],
        }
        self.save(
            "blocks",
            facts,
            {name: getattr(event_counts, name) for name in ("by_product", "by_time", "instants", "spend")},
        )

    def load_blocks(self, window: Window, n_edges: Container[int]) -> Blocks | None:
        if self.folder is None or (saved := self.load("blocks")) is None:
            return None
        facts, arrays = saved
        if facts["n_edges"] not in n_edges or not set(facts["files"]).union(*facts["ledger"]) <= set(
            files.list_files(self.folder)
        ):
            return None
        event_counts = EventCounts(
            facts["n_customers"],
            arrays["by_product"].astype(np.int64),
            arrays["by_time"].astype(np.int64),
            arrays["instants"],
            Counter(facts["dropped"]),
            facts["baskets"],
            facts["visits"],
            arrays["spend"],
            facts["priced"],
            Takings(**facts["takings"]),
        )
        urls = [f"{self.folder}/{name}" for name in facts["files"]]
        logger.info("Resuming: the log is already partitioned.")
        return Blocks(
            urls,
            facts["first_buckets"],
            facts["sizes"],
            np.array(facts["catalogue"], dtype=object),
            event_counts,
            window,
            [[ScratchLines(f"{self.folder}/{name}") for name in names] for names in facts["ledger"]],
        )
