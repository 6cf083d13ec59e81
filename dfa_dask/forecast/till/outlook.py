"""The outlook as tables: the till's coming weeks, for the shop and for its groups, in parts that add up."""

from functools import cached_property

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.forecast.scoring.customer_tables import Digest
from dfa_dask.forecast.scoring.customers import OutlookForecaster
from dfa_dask.forecast.till.bands import band_factors
from dfa_dask.forecast.till.counting import STORE, TillSales, group_names
from dfa_dask.forecast.till.groups import group_shares
from dfa_dask.forecast.till.lines import till_measures
from dfa_dask.forecast.till.shop import PARTS, ShopForecast
from dfa_dask.forecast.till.weeks import midnights, step_labels
from dfa_dask.numerics.arrays import Array, Index, run_starts
from dfa_dask.numerics.counting import membership
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.categories import NO_CATEGORY, leading_level

SHOWN = ("spend", "units", "visits")
_PRIOR_PURCHASES = 5.0  # at the shop's share of guests, beside a group's own
_TESTED_CELLS, _TESTED_ORIGINS = 3000, (3, 12)  # groups x weeks of past errors that are wanted; the fewest and most


class TillOutlook:
    """Its known part adds up to the customers' own forecasts in `digest`. `horizon` is in the clock's numbers."""

    def __init__(
        self, model: ModelData, sales: TillSales, forecaster: OutlookForecaster, digest: Digest, horizon: float
    ) -> None:
        window, timeline = model.shared.window, forecaster.timeline
        self.sales, self.measures, self._model, self._digest = sales, till_measures(model.shared), model, digest
        self.shop = ShopForecast(sales.trade, window, timeline, forecaster.customers.rest_of_day)
        self.steps, width = max(round(horizon / window.length / timeline.step), 1), self.shop.weeks.width
        self.is_last_whole = forecaster.customers.rest_of_day < 0.25
        self.labels = step_labels(window, timeline, np.arange(1, self.steps + 1))
        self.past_labels = step_labels(window, timeline, -np.arange(timeline.steps))
        # PARTS x measures x steps, up to the end of the week in which the horizon ends.
        self.by_step = self._with_customers(self.shop.by_step(-(-self.steps // width) * width)[..., 1:])
        self._count = self.by_step.shape[2] // width
        times = self._week_of(self.labels)
        self._row, self.times = np.cumsum(opens := run_starts(times.to_numpy())) - 1, times[opens]

    def of_shop(self) -> pd.DataFrame:
        """With the `first` and `last` day of each row."""
        parts, (ahead, length) = self._by_row().sum(axis=2), self._stretches()
        expected = parts.sum(axis=0)
        columns = dict(
            zip(
                ("expected", "low", "high", *PARTS),
                [expected, *self.shop.band(expected, ahead, length), *parts],
                strict=True,
            )
        )
        shown = [name for name in SHOWN if name in self.measures]
        row, last = np.tile(np.arange(len(self.times)), len(shown)), np.cumsum(np.bincount(self._row)) - 1
        table = {"time": self.times[row], "measure": pd.array(np.repeat(shown, len(self.times)), "str")}
        table |= {key: values[[*map(self.measures.index, shown)]].ravel() for key, values in columns.items()}
        table |= {"first": self.labels[np.append(0, last[:-1] + 1)[row]], "last": self.labels[last[row]]}
        return pd.DataFrame(table)

    def totals(self) -> pd.DataFrame:
        """By measure, over the whole horizon."""
        parts = pd.DataFrame(self.by_step[..., : self.steps].sum(axis=2).T, self.measures, PARTS)
        expected = parts.sum(axis="columns")
        factor = np.exp(self.shop.margin(self.steps, expected["visits"]))
        return pd.DataFrame({"expected": expected, "low": expected / factor, "high": expected * factor}).join(parts)

    def spend_by_product(self) -> Array:
        """PARTS x the model's products, over the whole horizon."""
        weeks = self._by_row()[:, self.measures.index("spend")].sum(axis=2)
        mixes = self._mixes(self._shares(False)["spend"], False)
        return np.array([mix @ week for mix, week in zip(mixes, weeks, strict=True)])[
            :, : len(self._model.shared.products)
        ]

    def known_totals(self, rows: Index, of_stores: bool) -> dict[str, float]:
        """By measure but for visits: what known customers will bring to these products or stores."""
        known = dict(zip(self.measures, self._by_row()[0].sum(axis=2), strict=True))
        shares = self._shares(of_stores).items()
        return {name: float((self._mixes(own, of_stores)[0][rows] @ known[name]).sum()) for name, own in shares}

    def of_groups(self, by: str) -> pd.DataFrame:
        """`by` is the `grouping` that the sales were counted for."""
        of_stores, rows = by == STORE, group_names(self._model, by, self.sales.groups.others)
        if of_stores and not rows.difference([""]).size:
            raise InputError("The model's log has no stores. Fit it again, and name their column with --store.")
        group, names = pd.factorize(rows, sort=True)
        members, shop = (
            membership(group).T.tocsr(),
            dict(zip(self.measures, self._by_row().swapaxes(0, 1), strict=True)),
        )
        parts = {
            name: np.array(
                [members @ mix @ weeks for mix, weeks in zip(self._mixes(shares, of_stores), shop[name], strict=True)]
            )
            for name, shares in self._shares(of_stores).items()
        }
        # One visit can hold several products, so visits add up over stores alone.
        a_purchase = members @ self.sales.visits / np.maximum(members @ self.sales.groups.lately("purchases"), 1e-300)
        visits, whole = parts["purchases"] * a_purchase.clip(max=1)[:, None], shop["visits"].sum(axis=1)[:, None]
        parts["visits"] = (
            visits * whole / np.maximum(visits.sum(axis=1, keepdims=True), 1e-300)
            if of_stores
            else np.minimum(visits, whole)
        )
        errors, purchases, tables = self._past_errors(members, of_stores), parts["purchases"].sum(axis=0), []
        place, row = np.divmod(np.arange(purchases.size), len(self.times))
        for name in (name for name in SHOWN if name in parts):
            expected = parts[name].sum(axis=0)
            low, high = expected * band_factors(*errors.get(name, errors["purchases"]), purchases)
            columns = zip(("expected", "low", "high", *PARTS), (expected, low, high, *parts[name]), strict=True)
            keys = {"time": self.times[row], "group": names[place], "measure": name}
            tables.append(pd.DataFrame(keys | {key: values.ravel() for key, values in columns}))
        return pd.concat(tables, ignore_index=True)

    def _with_customers(self, by_step: Array) -> Array:
        """What the customers' own forecasts leave of the shop's is of customers that the model does not have."""
        sums, (known, new, guests) = self._digest.sums.sum(), by_step
        ours = pd.Series(known[:, : self.steps].sum(axis=1), self.measures)
        theirs = pd.Series({name: sums.get(f"expected_{name}", np.nan) for name in self.measures})
        theirs["units"] = theirs["purchases"] * ours["units"] / max(ours["purchases"], 1e-300)
        shape = np.where(ours.to_numpy()[:, None] > 0, known, 1.0)
        scaled = shape * (theirs.to_numpy() / shape[:, : self.steps].sum(axis=1))[:, None]
        return np.array([scaled, (known + new - scaled).clip(0), guests])

    def _week_of(self, labels: pd.Index) -> pd.Index:
        if not isinstance(labels, pd.DatetimeIndex):
            return labels[np.arange(len(labels)) // self.shop.weeks.width * self.shop.weeks.width]
        local = labels.tz_localize(None)
        return midnights(self._model.shared.window, local - pd.to_timedelta(local.day_of_week, "D"))

    def _by_row(self) -> Array:
        """PARTS x measures x weeks after the log's end x rows of the table."""
        steps, table = np.arange(self.steps), np.zeros((self._count, len(self.times), *self.by_step.shape[:2]))
        np.add.at(table, (steps // self.shop.weeks.width, self._row), np.moveaxis(self.by_step[..., steps], 2, 0))
        if self._count > 1:  # the first days of a week are partly like the week before
            moved = table[-1] * (self._count - self.steps / self.shop.weeks.width) / 2
            table[-2:] += [moved, -moved]
        return table.transpose(2, 3, 0, 1)

    def _stretches(self) -> tuple[Array, Array]:
        """How many weeks ahead each row ends, and how much of a week's trade it holds."""
        weeks, visits = self.shop.weeks, self.by_step[:, 0].sum(axis=0)
        whole = np.repeat(weeks.sums(visits), weeks.width)
        length = np.bincount(self._row, (visits / np.maximum(whole, 1e-300))[: self.steps])
        return np.cumsum(np.bincount(self._row)) / weeks.width, length.clip(0.05)

    @cached_property
    def _levels(self) -> list[Index]:
        """The leading level and all finer ones. Coarser ones are sums of those."""
        levels = catalogue_of(self._model).levels
        chosen = [] if (first := leading_level(levels.nunique())) is None else list(levels.loc[:, first:])
        rows = levels.reindex(range(len(self.sales.groups.of_guests))).fillna(NO_CATEGORY)
        return [pd.factorize(rows[level], sort=True)[0] for level in chosen]

    def _shares(self, of_stores: bool) -> dict[str, Array]:
        groups, year = self.sales.groups, self.shop.weeks.year
        if of_stores:
            return group_shares(groups, [], year, self._count)
        theirs = np.pad(self._digest.spend_by_product, (0, len(groups.others))) if "spend" in groups.tables else None
        return group_shares(groups, self._levels, year, self._count, theirs)

    def _mixes(self, shares: Array, of_stores: bool) -> list[Array]:
        """The shares in each of PARTS. Guests have their own favourites, and known customers buy known products."""
        groups, lately = self.sales.groups, self.sales.groups.lately("purchases")
        usual = groups.of_guests.sum() / max(lately.sum(), 1e-300)
        of_guests = ((groups.of_guests + _PRIOR_PURCHASES * usual) / (lately + _PRIOR_PURCHASES)).clip(1e-9, 1 - 1e-9)
        is_known = of_stores | (np.arange(len(lately)) < len(self._model.shared.products))
        mixes = (shares * each[:, None] for each in ((1 - of_guests) * is_known, 1 - of_guests, of_guests))
        return [mix / np.maximum(mix.sum(axis=0), 1e-300) for mix in mixes]

    def _past_errors(self, members: Array, of_stores: bool) -> dict[str, tuple[Array, Array]]:
        """By measure, for groups' weeks after earlier origins: the expected purchases, and what came over expected."""
        groups, weeks = self.sales.groups, self.shop.weeks
        count = max(min(self._count, weeks.count // 3), 1)
        wanted = int(np.clip(_TESTED_CELLS / (members.shape[0] * count), *_TESTED_ORIGINS))
        found = {name: [np.empty((2, 0))] for name in groups.tables}
        for origin in self.shop.origins(count, max(count // 2, 1))[:wanted]:
            shares = group_shares(groups.before(origin), [] if of_stores else self._levels, weeks.year, count)
            shop, ages = self.shop.by_week(origin, count).sum(axis=0), origin - 1 - np.arange(count)
            expected = {name: members @ each * shop[self.measures.index(name)] for name, each in shares.items()}
            for name, table in groups.tables.items():
                tested = (expected[name] > 0) & (expected["purchases"] > 0) & self.shop.is_whole[ages]
                came = (members @ table[:, ages]).toarray()[tested]
                found[name].append(np.array([expected["purchases"][tested], came / expected[name][tested]]))
        return {name: tuple(np.hstack(each)) for name, each in found.items()}
