"""Every customer's coming visits and spend, and how the tables with rows for all of them are asked for."""

from dataclasses import dataclass, replace

from dfa_dask.answers import sides
from dfa_dask.answers.lapses import Lapses
from dfa_dask.answers.last_night import LastNight
from dfa_dask.answers.next_purchases import NextPurchases
from dfa_dask.answers.tables import LargeTable, beside, dated, for_people, write_answer
from dfa_dask.answers.totals import BacktestedForecast
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock, Pass
from dfa_dask.forecast.scoring.customer_tables import Digest, customers_and_spend
from dfa_dask.forecast.scoring.customers import OutlookForecaster
from dfa_dask.store.label_tables import CUSTOMERS, unpacked
from dfa_dask.views import frames
from dfa_dask.views.deals import Deals

PRONENESS = "deal_proneness"


@dataclass(frozen=True)
class LargeTables:
    """Where the tables with rows for every customer go, and what they may keep of the night before."""

    place: str
    last_night: LastNight | None
    same_forecaster: bool


def ask_for_customers(single: Pass, model: ModelData, outlook: BacktestedForecast, tables: LargeTables | None) -> None:
    forecaster = outlook.forecast._chosen()
    if tables is None:
        return single.ask("customers", CustomerScores, forecaster)
    last_night, n_blocks = tables.last_night, len(model.sources)
    customers, lists = (LargeTable(name, tables.place, n_blocks) for name in ("customers", "next_purchases"))
    single.ask("lists", NextPurchases, forecaster, lists, last_night)
    # Prices take a pass of their own, so a large shop reads them only when its forecaster is learned.
    kept = tables.same_forecaster and last_night is not None and last_night.has(PRONENESS, n_blocks)
    single.ask(
        "customers", CustomerScores, forecaster, customers, None if kept else outlook.forecast._deals, last_night
    )


class CustomerScores(Answer[Digest, tuple[Digest, Lapses]]):
    """Everyone's visits and spend, summed up for the page. Given a `table`, their rows are written too,
    and the table of the lapsing is written and not handed back.

    Without `deals`, each customer's proneness is the one of `last_night`.
    """

    def __init__(
        self,
        model: ModelData,
        forecaster: OutlookForecaster,
        table: LargeTable | None = None,
        deals: Deals | None = None,
        last_night: LastNight | None = None,
    ) -> None:
        self._forecaster, self._table, self._deals, self._last_night, self._facts = (
            forecaster,
            table,
            deals,
            last_night,
            None,
        )
        self._window = model.shared.window
        if table is not None and (own := unpacked(model.tables, CUSTOMERS)[0]) is not None and not own.empty:
            facts = sides.aligned(own, frames.customers(model.histories).astype("str"))
            self._facts = facts.astype({name: "str" for name, kind in facts.dtypes.items() if kind.kind in "Om"})

    def reduce(self, block: OpenBlock) -> Digest:
        frame, spend = customers_and_spend(block.tastes, block.shared, self._forecaster, self._deals)
        if self._last_night is not None and PRONENESS in frame:
            if self._deals is None and (kept := self._last_night.read(PRONENESS, block)) is not None:
                frame[PRONENESS] = frame["customer"].map(kept.set_index("customer")[PRONENESS]).fillna(0.0)
            self._last_night.write(PRONENESS, block, frame[["customer", PRONENESS]])
        if self._table is not None:  # the user's own columns of each customer, such as a name, go with the row
            shown = for_people(frame) if self._facts is None else beside(for_people(frame), "customer", self._facts)
            self._table.write_piece(block.number, shown, frame)
        return Digest.of(frame, spend)

    def finish(self, total: Digest) -> tuple[Digest, Lapses]:
        lapses = Lapses.of(lapsing := total.lapsing)
        if self._table is not None:
            self._table.join()
            write_answer(("lapsing", dated(lapsing, self._window)), self._table.place)
            lapses = replace(lapses, table=None)
        return replace(total, slipping=lapsing[:0].copy()), lapses
