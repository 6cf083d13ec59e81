"""How the files of a log lie over each other, and over a ledger."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.window import Clock
from dfa_dask.ledger.lines import VOID, Lines, with_totals_shared
from dfa_dask.ledger.overlaps import FileSpans, amending_files, repeated_visits, repeating_files, spans_by_file
from dfa_dask.ledger.reconciling import Layering, Reconciled, Survey, Verdict, reconcile


@dataclass(frozen=True)
class Layers:
    of_file: NDArray[np.intp]  # from 1
    first_repeat: int | None  # the first file that repeats earlier ones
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
        repeats = repeating_files(visits)
        layers, first = (
            1 + np.cumsum(repeats | amending_files(visits)),
            int(repeats.argmax()) if repeats.any() else None,
        )
        below = spans.before_each(*held)[np.flatnonzero(np.diff(layers, prepend=0))]
        return Layers(layers, first, Layering(clock, tolerance, np.vstack([[np.inf, -np.inf], below])), of_orders)

    @property
    def are_several(self) -> bool:
        return bool(self.of_file.max() > 1)

    def over(self, held: Lines, new: Lines) -> tuple[Lines, NDArray[np.intp]]:
        """The held lines and then some of the log's, with each line's layer."""
        layer = np.ones(len(new), np.intp) if new.file is None else self.of_file[new.file]
        new = with_totals_shared(new, layer) if self.of_orders else new
        return Lines.join([held, new]), np.append(np.zeros(len(held), np.intp), layer)

    def survey(self, held: Lines, new: Lines) -> Survey:
        return Survey.of(*self.over(held, new), self.layering)

    def reconciled(self, lines: Lines, layer: NDArray[np.intp], verdict: Verdict) -> Reconciled:
        now = reconcile(lines, layer, verdict)
        return replace(now, lines=_with_latest_totals(now, layer)) if self.of_orders else now

    def final(self, lines: Lines, verdict: Verdict | None) -> Lines:
        """The log's lines that stand in the end. It takes a verdict if files overlap."""
        lines, layer = self.over(Lines.none(), lines)
        stands = lines.kind != VOID
        if verdict is not None:
            lines, stands = (now := self.reconciled(lines, layer, verdict)).lines, now.stands
        return lines if stands.all() else lines.take_rows(stands)


def final_lines(lines: Lines, n_files: int, clock: Clock, of_orders: bool) -> Lines:
    """Of a whole log that is held in memory."""
    spans = FileSpans.of(spans_by_file([lines]), max(n_files, 1))
    layers = Layers.of(repeated_visits(lines, spans), spans, clock, of_orders)
    verdict = Verdict.on([layers.survey(Lines.none(), lines)], layers.layering) if layers.are_several else None
    return layers.final(lines, verdict)


def _with_latest_totals(now: Reconciled, layer: NDArray[np.intp]) -> Lines:
    """An order whose lines came in several layers has the total of the latest, in equal parts."""
    lines, rows = now.lines, np.flatnonzero(now.stands & now.lines.has("basket"))
    order = lines.keys("customer", "time", "basket", "kind")[rows]
    is_latest = layer[rows] == pd.Series(layer[rows]).groupby(order).transform("max").to_numpy()
    spread = np.isin(order, order[~is_latest])
    rows, order, is_latest, totals = rows[spread], order[spread], is_latest[spread], {}
    for name, amount in lines.columns(names=("amount", "foreign_amount")).items():
        parts, totals[name] = pd.Series(amount[rows]).where(is_latest).groupby(order), amount.copy()
        totals[name][rows] = parts.transform("sum", min_count=1) / parts.transform("size")
    return replace(lines, **totals)
