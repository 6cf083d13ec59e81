"""A retailer's year, drawn a stretch of time at a time, at a cost in proportion to the events.

A customer's visits are a Poisson process with a rate v of their own. At a visit each product has a Poisson
count with mean exp(θ(t)·a) / v, so the pair's mean rate is exp(θ(t)·a) exactly, times its `Multipliers`.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dfa_dask.core.window import Clock, Window
from dfa_dask.simulate.catalogue import ProductBoxes
from dfa_dask.simulate.designs import RetailDesign
from dfa_dask.simulate.multipliers import POPULARITY_SPREAD, TAIL, Multipliers, clipped_normal, week_of
from dfa_dask.simulate.paths import TERMS, Array, Ids, Stream, TruePaths, generator, uniforms

NEW_YEAR = 1_735_689_600  # 2025-01-01
YEAR = 365 * 86_400
ACTIVITY_SPREAD = 0.7  # of the log rate across customers
VISIT_SPREAD = 0.6  # of the log visit rate; the rest of a customer's activity is in larger baskets
TASTE_VARIANCE = 0.5  # of the log rate, from each taste
ALL_TASTES_VARIANCE = 2.0  # at most, from all tastes together
SIDE_LOADING = 0.35  # a product's loadings on other tastes, against its main one
# In standard deviations of a factor across customers:
DRIFT, OWN_SEASON, SHARED_SEASON = 0.6, 0.2, 0.3
CATEGORIES_PER_DEPARTMENT = 5
CELLS_AT_ONCE = 2**18
CALIBRATION_SAMPLE = 1500
BASKETS_PER_PART = 10**9


class RetailSource:
    window = Window(Clock(dated=True), float(NEW_YEAR), float(NEW_YEAR + YEAR))

    def __init__(self, design: RetailDesign) -> None:
        self.design = design
        self.n_parts = min(YEAR, math.ceil(design.customers * design.events_per_customer / design.events_per_file))
        # The first loading is a product's rarity and the first factor is negative: nearer 0 is more active.
        rarity = math.log(design.products / design.events_per_customer)
        self.centre = np.zeros(design.rank)
        self.centre[0] = -math.sqrt(1 + abs(rarity))
        tastes = max(1, design.rank - 1)
        variance = min(TASTE_VARIANCE * tastes, ALL_TASTES_VARIANCE)
        self.spread = np.full(design.rank, (variance / tastes) ** 0.25)
        self.spread[0] = -self.centre[0] * ACTIVITY_SPREAD / max(abs(rarity), 3)
        self.loadings = self._draw_loadings(main_loading=(variance * tastes) ** 0.25)
        self._match_volume()
        self.catalogue = ProductBoxes(self.loadings, self.centre, self.spread)
        self.multipliers = Multipliers(design)

    def paths(self, customers: Ids) -> TruePaths:
        design = self.design
        terms = self._smooth_terms(customers)
        jump_t = np.full(len(customers), np.nan)
        if design.jump_share and design.jump_size:
            chance, when, which, sign = uniforms(design.seed, Stream.JUMPS, customers, 4).T
            rows = np.flatnonzero(chance < design.jump_share)
            taste = 1 + (which[rows] * (design.rank - 1)).astype(np.int64)
            terms[rows, 4, taste] = np.where(sign[rows] < 0.5, -1, 1) * design.jump_size * self.spread[taste]
            jump_t[rows] = 0.2 + 0.6 * when[rows]
        return TruePaths(terms, jump_t)

    def part(self, index: int) -> pa.Table:
        """The events of one stretch of the year, in time order."""
        design = self.design
        rng = generator(design.seed, Stream.EVENTS, index)
        customers, seconds = self._visits(index, rng)
        mood = design.mood * self.spread * (np.arange(design.rank) > 0)
        damping = self.loadings**2 @ mood**2 / 2  # gives the mood's multiplier a mean of 1
        visits, products = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for rows, catalogue in self._batches(seconds / YEAR):
            who, t = customers[rows], seconds[rows] / YEAR
            factors = self.paths(who).each_at(t)
            factors += mood * rng.standard_normal(factors.shape)
            exposure = self.multipliers.strongest_habit / self._visit_rate(self._activity(who))
            row, product = catalogue.draw(factors, exposure, damping, rng)
            if design.habit or design.launches or design.withdrawals:
                keep = rng.random(len(row)) < self._chance(who[row], 1 + product, t[row])
                row, product = row[keep], product[keep]
            visits.append(rows.start + row)
            products.append(product)
        visit, product = np.concatenate(visits), np.concatenate(products)
        return pa.table(
            {
                "customer": customers[visit],
                "product": 1 + product,
                "time": ((NEW_YEAR + seconds[visit]) * 1000).astype("datetime64[ms]"),
                "basket": index * BASKETS_PER_PART + 1 + visit,
                **self._levels(product),
            }
        )

    def _levels(self, rows: Ids) -> dict[str, pa.Array]:
        if not (count := self.design.categories):
            return {}
        names = {
            "department": [f"Department {category // CATEGORIES_PER_DEPARTMENT + 1}" for category in range(count)],
            "category": [f"Category {category + 1}" for category in range(count)],
        }
        return {level: pa.array(labels).take(rows % count) for level, labels in names.items()}

    def _batches(self, t: Array) -> Iterator[tuple[slice, ProductBoxes]]:
        """Runs of visits that are few enough to draw at once and that meet the same promotions."""
        design, catalogue = self.design, self.catalogue
        step = max(1, CELLS_AT_ONCE // len(catalogue.sizes) // math.ceil(self.multipliers.strongest_habit))
        weeks = week_of(t) if design.promotions else np.zeros(len(t), np.int64)
        for week, start, count in zip(*np.unique(weeks, return_index=True, return_counts=True), strict=True):
            if design.promotions or design.separable:
                appeal = self.multipliers.appeal(1 + np.arange(design.products), np.array([week]))
                catalogue = self.catalogue.weighted(appeal)
            for first in range(start, start + count, step):
                yield slice(first, min(first + step, start + count)), catalogue

    def _chance(self, customers: Ids, products: Ids, t: Array) -> Array:
        """Of keeping an event that was drawn as if its product were on sale and its habit the strongest."""
        multipliers = self.multipliers
        return multipliers.on_sale(products, t) * multipliers.habit(customers, products) / multipliers.strongest_habit

    def _visits(self, index: int, rng: np.random.Generator) -> tuple[Ids, Ids]:
        """Who comes in one stretch, and in which second of the year, thinned from the keenest one's rate."""
        start, end = index * YEAR // self.n_parts, (index + 1) * YEAR // self.n_parts
        keenest = float(self._visit_rate(np.array(TAIL)))
        count = rng.poisson(keenest * self.design.customers * (end - start) / YEAR)
        kept = [np.zeros(0, np.int64)]
        for first in range(0, count, CELLS_AT_ONCE):
            who = 1 + rng.integers(self.design.customers, size=min(CELLS_AT_ONCE, count - first))
            kept.append(who[rng.random(len(who)) * keenest < self._visit_rate(self._activity(who))])
        customers = np.concatenate(kept)
        seconds = np.sort(rng.integers(start, end, len(customers)))
        present = seconds / YEAR < self.multipliers.leaving_t(customers)
        return customers[present], seconds[present]

    def _activity(self, customers: Ids) -> Array:
        return clipped_normal(uniforms(self.design.seed, Stream.ACTIVITY, customers, 1)[:, 0])

    def _visit_rate(self, activity: Array) -> Array:
        mean = self.design.events_per_customer / self.design.basket_size
        return mean * np.exp(VISIT_SPREAD * activity - VISIT_SPREAD**2 / 2)

    def _smooth_terms(self, customers: Ids) -> Array:
        design = self.design
        terms = np.zeros((len(customers), len(TERMS), design.rank))
        draws = uniforms(design.seed, Stream.PATHS, customers, 4 * design.rank).reshape(-1, 4, design.rank)
        terms[:, 0] = clipped_normal(draws[:, 0])
        terms[:, 0, 0] = self._activity(customers)
        if not design.constant:
            unit = (draws[:, 1:] - 0.5) * math.sqrt(12)
            terms[:, 1:4] = unit * np.array([DRIFT, OWN_SEASON, OWN_SEASON])[:, None]
            phase = generator(design.seed, Stream.SEASONS).uniform(0, 2 * np.pi, design.rank)
            terms[:, 2:4] += SHARED_SEASON * np.stack([np.cos(phase), np.sin(phase)])
        terms *= self.spread
        terms[:, 0] += self.centre
        return terms

    def _draw_loadings(self, main_loading: float) -> Array:
        """Each product has a log-normal popularity and leans for or against one taste."""
        products, tastes = self.design.products, self.design.rank - 1
        rng = generator(self.design.seed, Stream.LOADINGS)
        loadings = np.empty((products, 1 + tastes))
        loadings[:, 0] = POPULARITY_SPREAD * clipped_normal(rng.random(products)) / self.centre[0]
        if self.design.separable:
            loadings[:, 0] = 0  # popularity is in the calendar, where activity cannot stretch it
        if tastes:
            groups = self.design.categories or products
            lean = rng.uniform(-1, 1, (groups, tastes)) * SIDE_LOADING / math.sqrt(tastes)
            slot = rng.permutation(groups)
            side = np.where(slot // tastes % 2, -1, 1)
            lean[np.arange(groups), slot % tastes] = side * rng.uniform(0.6, 1.3, groups)
            loadings[:, 1:] = main_loading * lean[np.arange(products) % groups]
        return loadings

    def _match_volume(self) -> None:
        """Shift every product's rarity until a sample of customers has the wanted number of events."""
        design = self.design
        customers = 1 + np.arange(CALIBRATION_SAMPLE) % design.customers
        paths = TruePaths(self._smooth_terms(customers), np.full(len(customers), np.nan))
        factors = paths.each_at((np.arange(len(customers)) + 0.5) / len(customers))
        sample = self.loadings[np.argsort(self.loadings[:, 0])]
        stride = math.ceil(design.products / CALIBRATION_SAMPLE)
        totals = design.products * np.exp(factors @ sample[stride // 2 :: stride].T).mean(axis=1)
        shift = 0.0
        for _ in range(20):  # Newton's method on the log of the mean
            shifted = totals * np.exp(shift * factors[:, 0])
            slope = np.average(factors[:, 0], weights=shifted)
            shift -= math.log(shifted.mean() / design.events_per_customer) / slope
        self.loadings[:, 0] += shift
