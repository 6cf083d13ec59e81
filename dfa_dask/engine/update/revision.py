"""The tasks that lay a delivery over one part of a ledger: first a look at both, and then the revision itself."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.calendar import Periods
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import Shared, bucket_of, open_part
from dfa_dask.engine.partition.assembly import Selection
from dfa_dask.engine.partition.scratch_files import put_block, put_lines
from dfa_dask.engine.partition.trading_days import TradingDays
from dfa_dask.engine.update.changes import Changes
from dfa_dask.engine.update.forgetting import resembling
from dfa_dask.engine.update.health import foresight
from dfa_dask.ledger.layers import Layers
from dfa_dask.ledger.lines import RETURN, SALE, Lines, Mask, bits, by_entry, numbered, open_lines
from dfa_dask.ledger.migration import itemised, lines_of
from dfa_dask.ledger.price_breaks import UsualPrices, price_moments
from dfa_dask.ledger.purchases import product_rows, purchases_of
from dfa_dask.ledger.reconciling import ADDED, CORRECTED, KNOWN, Reconciled, Survey, Verdict


@dataclass(frozen=True, eq=False)
class Share:
    """One block of the updated model: a run of buckets. Its tasks also get the sources of the old part that covers
    it, of that part's lines (None without a ledger), and of the delivery's lines."""

    number: int
    buckets: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Revision:
    """All that the tasks of one update share."""

    old: Shared
    selection: Selection  # its products are the old ones, and then the new
    kept: tuple[float, float]  # held lines outside these times are removed
    late_until: float  # where the old window ends, once it is cut
    forgotten: NDArray[np.object_]
    guests: tuple[str, ...]  # the ids that stand for them in the delivery
    days: Periods  # in which the flow of rows and the prices are checked
    scored_share: float  # of the customers
    prices_since: float
    layers: Layers | None  # of the delivery, if there is one
    appends: bool  # whether only the lines that come and go are wanted, or else all
    folder: str | None  # for lines
    block_folder: str | None  # for purchases, if they are too many for memory
    verdict: Verdict | None = None
    usual_prices: UsualPrices | None = None


@dataclass(frozen=True, eq=False)
class Look:
    survey: Survey
    prices: NDArray[np.float64]  # the `price_moments` of the held lines of late
    unlisted: NDArray[np.object_]  # products that only customers with too few purchases have bought
    guests: NDArray[np.object_]  # held customers whom the delivery takes for guests


def look(share: Share, ledger: Any, part: Any, delivered: Any, revision: Revision) -> Look:
    assert revision.layers is not None
    held, old = _held(share, ledger, part, revision.old), revision.old
    product = product_rows(held, old.product_ids)
    prices = price_moments(held, held.time >= revision.prices_since, product, len(old.products))
    unlisted = held.product.filter(held.is_purchase & (product < 0)).dictionary_decode().unique()
    survey = revision.layers.survey(held, open_lines([delivered]))
    guests = held.customers(held.of_customers(revision.guests) & ~held.of_customers(revision.forgotten))
    return Look(survey, prices, unlisted.to_numpy(zero_copy_only=False), guests)


def revise(share: Share, ledger: Any, part: Any, delivered: Any, revision: Revision) -> tuple[Any, Any, Any, Changes]:
    """The block's purchases, a source of its lines, the customers whose purchases changed, and the counts."""
    selection, old, window = revision.selection, revision.old, revision.selection.window
    held, slack = _held(share, ledger, part, old), window.tolerance * window.length
    now = _reconciled(held, delivered, revision)
    lines, was_held = now.lines, np.arange(len(now.lines)) < len(held)
    forgotten = lines.of_customers(revision.forgotten)
    expired = ~forgotten & ((lines.time < revision.kept[0] - slack) | (lines.time > revision.kept[1] + slack))
    stands = now.stands & ~forgotten & ~expired
    purchases, counts = selection.of(final := lines.take_rows(stands))
    came, went = _difference(held, lines, stands, was_held)

    product = product_rows(lines, pa.array(selection.products, pa.string()))
    bought = lines.is_purchase & (product >= 0)
    new = stands & ~was_held & (now.outcome == ADDED)
    added, lost = new & bought, _lost(lines, was_held & bought & ~stands, stands & ~was_held & ~new & bought)
    later = added & (lines.time > revision.late_until + slack)
    strangers = ~lines.of_customers(lines.customers(was_held & bought))
    marked = {
        "added": added,
        "known": ~was_held & bought & ~added & ~forgotten,
        "late": added & ~later,
        "of_new_customers": added & strangers,
        "of_new_products": added & (product >= len(old.products)),
        "repriced": stands & bought & (now.outcome == CORRECTED),
        "returns": stands & ~was_held & (lines.kind == RETURN) & (now.outcome != KNOWN),
        "of_guests": new & (lines.kind == SALE) & lines.of_guests,
        "expired": was_held & bought & expired,
        "forgotten": bought & forgotten,
        "cancelled": lost & ~expired & ~forgotten,
    }
    rows = Counter({name: int(np.count_nonzero(mask)) for name, mask in marked.items()})
    rows.update(new_customers=len(lines.customers(added & strangers)), lines=len(came) + len(went))
    rows.update(forgotten_customers=len(lines.customers(was_held & forgotten)))

    prices, scored = revision.usual_prices, purchases_of(lines.take_rows(later), window, old.product_ids)[0]
    old_product = np.where(product < len(old.products), product, -1)
    changes = Changes(
        counts,
        rows,
        np.bincount(product[added | lost], minlength=len(selection.products)),
        np.bincount(revision.days.of(purchases.t[purchases.basket_starts[:-1]], window), minlength=revision.days.count),
        TradingDays.of_purchases(purchases, window),
        foresight(part, held, old, scored, revision.scored_share),
        resembling(lines.customers(), revision.forgotten) if len(revision.forgotten) else [],
        [pd.Series(lines.time[forgotten], lines.customer.filter(forgotten).to_pylist()).groupby(level=0).max()],
        [prices.ratios(lines, stands & ~was_held & (now.outcome != KNOWN), old_product, revision.days)]
        if prices
        else [],
    )
    if revision.appends:
        final = Lines.join([replace(went, reverses=np.ones(len(went), bool)), came])
    handles = put_block(revision.block_folder, f"blocks/{share.number}", purchases)
    return handles, put_lines(revision.folder, f"ledger/{share.number}", final), lines.customers(added | lost), changes


def _held(share: Share, ledger: Any, part: Any, old: Shared) -> Lines:
    if ledger is not None:
        lines = open_lines(ledger)
    else:
        purchases = open_part(getattr(part, "without_paths", part), old, history=True).purchases
        assert purchases is not None
        lines = lines_of(purchases, old.products, old.window)
    bucket = by_entry(lines.customer, bucket_of(hash_text(lines.customer.dictionary)))
    inside = (share.buckets[0] <= bucket) & (bucket < share.buckets[1])
    return lines if inside.all() else lines.take_rows(inside)


def _reconciled(held: Lines, delivered: Any, revision: Revision) -> Reconciled:
    """The held lines come first."""
    if revision.layers is None or revision.verdict is None:
        return Reconciled(held, np.ones(len(held), bool), np.full(len(held), ADDED, np.int8))
    lines, layer = revision.layers.over(held, open_lines([delivered]))
    now = revision.layers.reconciled(lines, layer, revision.verdict)
    added = now.stands & (layer > 0) & (now.outcome == ADDED)
    lines, stands, in_sums = itemised(now.lines, now.stands, added, revision.verdict.layering.tolerance)
    return Reconciled(lines, stands, np.where(in_sums, np.int8(KNOWN), now.outcome))


def _difference(held: Lines, lines: Lines, stands: Mask, was_held: Mask) -> tuple[Lines, Lines]:
    """The lines that the ledger gains and those that it loses. One that is replaced by its equal is neither."""
    redone = np.zeros(len(lines), bool)  # a migrated sum of returns may shrink, and an order's total be shared anew
    for name, before in held.columns(names=("amount", "foreign_amount")).items():
        redone[: len(held)] |= bits(before) != bits(getattr(lines, name)[: len(held)])
    came, went = lines.take_rows(stands & (~was_held | redone)), held.take_rows((~stands | redone)[: len(held)])
    ours, theirs = numbered(came.digests()), numbered(went.digests())
    return came.take_rows(~np.isin(ours, theirs)), went.take_rows(~np.isin(theirs, ours))


def _lost(lines: Lines, removed: Mask, replacing: Mask) -> Mask:
    """Those of the removed purchases whose place no later version takes."""
    ours, theirs = (
        numbered(lines.take_rows(rows).keys("customer", "product", "time")) for rows in (removed, replacing)
    )
    lost = removed.copy()
    lost[removed] = ~np.isin(ours, theirs)
    return lost
