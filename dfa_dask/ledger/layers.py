"""How the files of a log lie over each other, and over a ledger."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.window import Clock
from dfa_dask.ledger.lines import VOID, Lines, with_totals_shared
from dfa_dask.ledger.overlaps import FileSpans, layers_of, repeated_visits, spans_by_file
from dfa_dask.ledger.reconciling import Layering, Survey, Verdict, reconcile


@dataclass(frozen=True)
class Layers:
    of_file: NDArray[np.intp]  # from 1
    layering: Layering
    of_orders: bool  # whether the amounts are whole orders'

    @staticmethod
    def of(
        visits: NDArray[np.int64],
        spans: FileSpans,
        clock: Clock,
        of_orders: bool,
        tolerance: float = 0.0,
        held: tuple[float, float] = (np.inf, -np.inf),
    ) -> "Layers":
        """From the log's `repeated_visits`. `held` is the span of the ledger below it, if there is one."""
        layers = 1 + layers_of(visits)
        below = spans.before_each(*held)[np.flatnonzero(np.diff(layers, prepend=0))]
        return Layers(layers, Layering(clock, tolerance, np.vstack([[np.inf, -np.inf], below])), of_orders)

    @property
    def first_repeat(self) -> int | None:
        """The first file that repeats earlier ones."""
        return next(iter(np.flatnonzero(self.of_file > 1).tolist()), None)

    def over(self, held: Lines, new: Lines) -> tuple[Lines, NDArray[np.intp]]:
        """The held lines and then some of the log's, with each line's layer."""
        layer = np.ones(len(new), np.intp) if new.file is None else self.of_file[new.file]
        new = with_totals_shared(new, layer) if self.of_orders else new
        return Lines.join([held, new]), np.append(np.zeros(len(held), np.intp), layer)

    def survey(self, held: Lines, new: Lines) -> Survey:
        return Survey.of(*self.over(held, new), self.layering)

    def final(self, lines: Lines, verdict: Verdict | None) -> Lines:
        """The log's lines that stand in the end. It takes a verdict if files overlap."""
        lines, layer = self.over(Lines.none(), lines)
        stands = lines.kind != VOID
        if verdict is not None:
            lines, stands = (now := reconcile(lines, layer, verdict)).lines, now.stands
        return lines if stands.all() else lines.take_rows(stands)


def final_lines(lines: Lines, n_files: int, clock: Clock, of_orders: bool) -> Lines:
    """Of a whole log that is held in memory."""
    spans = FileSpans.of(spans_by_file([lines]), max(n_files, 1))
    layers = Layers.of(repeated_visits(lines, spans), spans, clock, of_orders)
    overlaps = layers.first_repeat is not None
    return layers.final(lines, Verdict.on([layers.survey(Lines.none(), lines)], layers.layering) if overlaps else None)
