"""A fitted model, as users see it: their own ids and dates, in pandas and Dask objects."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.receipts import receipts
from dfa_dask.cluster import checked_runner
from dfa_dask.core.links import Link
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.segments import CENTRES, centres_of
from dfa_dask.engine.reading_alike import read_alike
from dfa_dask.engine.transform import transform
from dfa_dask.engine.update.job import update
from dfa_dask.engine.update.request import Request, read_request
from dfa_dask.errors import ClusterError, DataWarning, InputError, with_flags
from dfa_dask.ingest import Events
from dfa_dask.jobs import run_job, store_copy
from dfa_dask.methods import method_named
from dfa_dask.runtime import access, files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner, ThreadRunner
from dfa_dask.store import folder, tables
from dfa_dask.store.claim import claimed, claimed_destination
from dfa_dask.store.customer_reader import CustomerReader
from dfa_dask.store.reading import read_model
from dfa_dask.store.side_tables import catalogue_of, read_given, with_given
from dfa_dask.store.writing import amend
from dfa_dask.views import frames

if TYPE_CHECKING:
    from dfa_dask.answers.totals import BacktestedForecast
    from dfa_dask.forecast import Forecast
    from dfa_dask.forecast.questions.prediction import Prediction
    from dfa_dask.forecast.recommender import Recommender
    from dfa_dask.forecast.storage import Forecasters
    from dfa_dask.report import Report
    from dfa_dask.report.effect import Effect


class Model:
    """A fitted model, and all the questions that it answers.

    It is made by `analyze`, `DynamicFactorAnalysis.fit`, `load_model` or `Model.transform`. Ids come back as text, and
    may be passed as text or numbers. Where a command gives the same table, its help describes each column.

    Inside a Dask task, compute the lazy members with `scheduler="sync"`, since a task that waits on tasks can deadlock.
    """

    def __init__(self, data: ModelData) -> None:
        self._held = data
        self._recommenders: dict[float | None, Recommender] = {}

    @property
    def _data(self) -> ModelData:
        return self._held.usable()

    def __repr__(self) -> str:
        manifest = self._held.manifest
        sizes = f"{manifest.n_customers:,} customers x {manifest.n_products:,} products"
        return f"<Model: {manifest.method}, rank {manifest.rank}, {sizes}>"

    def _repr_html_(self) -> str:
        from dfa_dask.report import model_card

        return model_card(self._held)

    @property
    def info(self) -> dict[str, Any]:
        """What `model.json` holds: sizes, settings, dropped rows, convergence and warnings."""
        return self._held.manifest.as_json()

    @property
    def rank(self) -> int:
        """The number of factors, or tastes. It may be 0."""
        return self._held.manifest.rank

    @property
    def loadings(self) -> pd.DataFrame:
        """One row for each product: `factor_1` ..., and `intercept` for the pooled and retail methods."""
        shared = self._held.shared
        frame = tables.loadings_table(shared).to_pandas().set_index("product")
        if shared.layout.segments and self.rank:
            frame.attrs[CENTRES] = dict(zip(frame, centres_of(shared).T.tolist(), strict=False))
        return frame

    @property
    def selection(self) -> pd.DataFrame:
        """One row for each candidate `rank`, with its `loglik`, `rounds` and whether it `converged`.

        For the kernel, static and pooled methods the least `ic` wins. `gain` is the rise in twice the log-likelihood
        for each pair of customer and product, and `noise` is what a factor would gain by chance. The pooled method's
        are of `held_out`, the log probability of held-out products, and its `noise` is two standard errors.

        A rank that had clearly lost is marked `stopped_early`, with the `share` of customers that it was fitted to.
        Its `loglik` is an estimate, and its `converged` refers to a rough tolerance.

        For the retail method, `gain` is over rank 0, in nats for each held-out purchase, and `noise` is its standard
        error. A rank that was read from a higher fit has that fit's `loglik`, `rounds` and `converged`.
        """
        rows = [row.as_json() for row in self._held.manifest.selection]
        return pd.DataFrame(rows).astype(dict.fromkeys(("penalty", "ic", "gain", "noise"), float))

    @property
    def grid(self) -> NDArray[np.float64]:
        """The paths' time points, as t in [0, 1]."""
        return self._held.shared.grid.copy()

    @property
    def times(self) -> pd.Index:
        """The same points in the log's own time."""
        return self._held.shared.window.times(self.grid).rename("time")

    @cached_property
    def customers(self) -> pd.Index:
        """All customers' ids, in the order of `factor_array`."""
        return frames.customers(self._data)

    @property
    def segments(self) -> pd.DataFrame:
        """A retail model's groups of customers by taste.

        A row has the `segment`, its `customers`, `share_of_customers`, `share_of_purchases`, with money
        `share_of_spend`, and its centre as `factor_1` ... `growth` is its share of purchases in the window's last third
        over that in the first, less 1, and `growth_se` is the standard error. Segment 1 was the largest at the fit.
        A large model's table comes from a sample of 50,000 customers or 3 million events.
        """
        from dfa_dask.answers.segments import segment_summary

        return segment_summary(self._data)

    @property
    def categories(self) -> pd.DataFrame:
        """A row for each category of each level.

        It has the `parent`, `products`, `purchases`, `share`, the mean loadings, and in a retail model the `trend`.
        """
        from dfa_dask.answers.sales_review import review_sales
        from dfa_dask.views.categories import category_table

        has_trends = method_named(self._held.manifest.method).finds_tastes
        reviewed = review_sales(self._data).categories if has_trends else None
        return category_table(self._held) if reviewed is None else reviewed

    @property
    def factors(self) -> Any:
        """A lazy Dask frame with one row for each customer and time point.

        Each value has seen that customer's later purchases too. To train a model of your own, use `features`.
        """
        return frames.factor_frame(self._data)

    @property
    def factor_array(self) -> Any:
        """A lazy Dask array, customers x grid x rank."""
        return frames.path_array(self._data, "factors")

    @property
    def activity_array(self) -> Any:
        """A lazy Dask array of activity, customers x grid. It is None for the kernel and static methods."""
        return frames.path_array(self._data, "activity") if self._held.shared.layout.activity else None

    def rate(self, customers: Any, products: Any, times: Any) -> pd.DataFrame:
        """Expected purchases per day (per unit of time for a numeric log), for every combination.

        Returns the columns `customer`, `product`, `time` and `rate`. Times must lie in the window. A retail model sums
        over the catalogue for each customer and time, and reads their history, so ask for many at once.
        """
        return frames.rate_frame(self._data, customers, products, times)

    def receipts(self, customer: Any) -> pd.DataFrame:
        """A customer's sales and returns as the log had them, in order of time. It needs a retail model.

        Returns the columns `order_id`, `customer`, `product`, `time`, `quantity`, `amount`, `store` and `kind`, which
        is "sale" or "return". A return has a negative quantity and amount. If a line is in another currency than the
        log's own, there are also `currency` and `foreign_amount`.
        """
        return receipts(self._reader, self._data, customer)

    @cached_property
    def _reader(self) -> CustomerReader:
        return CustomerReader(self._data)

    def calendar(self, products: Any = None) -> pd.DataFrame:
        """A retail model's calendar: a row for each period and each of these products, by default all.

        Returns the columns `product`, `time` (when the period begins), `purchases`, and `lift`: the product's
        smoothed share of the shop's sales, over its share in the whole window.
        """
        return frames.calendar_frame(self._held.shared, products)

    def report(
        self, *, products: Any = None, customers: Any = None, formula: str | None = None, remember: bool = False
    ) -> "Report":
        """The page, with its tables and figures. In a notebook it shows itself.

        A side table that is not given is the one that the model remembers, if any. False stands for none.

        The report's `tables` are these, as far as the model and the side tables supply them:

        - `summary`, `dropped`, `selection` and `loadings` describe the model, `objective` each round, and `matches` the
          share of the model's ids that each side table covers.
        - `factors` has each one's `title`, its `opposite` side, its `share` of the squared loadings, and in a retail
          model its `correlation` between two halves of the customers and whether it is `stable`.
        - `dominant_products` and `dominant_categories` have each factor's 60 most dominant products among its positive
          loadings. The dominance of product j on factor k is a_jk² / ‖a_j‖².
        - `factor_paths` has the mean and quartiles over time, and `customer_paths` three customers' own. Scores are in
          standard deviations, with their mean left in, so zero is not the average customer.
        - `regression` and `regression_fit` have each term's estimate and interval, and each factor's R². The figures
          draw a numeric term for one standard deviation of it (`term_sd`), and the tables for one unit.
        - `variability` has the total variation of the log rate between grid points, for the 18 most bought categories.
        - `fit_by_time` and `fit_by_product` set observed against fitted purchases. They do not test a forecast, and
          `missing` pairs count as fitted.

        A retail model adds these:

        - `gains`: what each term of the model adds on held-out baskets.
        - `product_trends`, `totals`, `sales`, `categories`, `lapsing`, `shifts`, `bridge` and `cohorts`, as in
          `answers/`.
        - `taste_products` and `taste_categories`: the leaders of each taste's `high` and `low` `side`.
        - `segments`, `segment_products`, `segment_categories`, `segment_opposites`, `segment_shares` and
          `segment_moves`.
        - `taste_changes`: the customers with 10 baskets or more whom `changes` names at 5% false discoveries.
        - After `analyze`: `outlook`, `outlook_weeks`, `track_record`, `forecast_scores` and `calibration`.

        Its `figures` are `factor_1` ..., `regression_1` ..., `customer_1` ..., `variability`, `criterion`, `gain`,
        `fit_by_time`, `fit_by_product`, `objective`, `calibration`, and `loadings_1_2`, `loadings_1_3` and
        `loadings_2_3`, or `loadings_1` at rank 1.

        Dense work runs on samples, and the page says where: paths on 5,000 customers, the regression on 200,000, and
        `taste_changes` on 1.5 million purchases. Without `analyze`, a large model's lapsing and shifts are sampled too.

        Args:
            products: A file or frame with each product's name or category.
            customers: A file or frame of covariates to regress the factors on.
            formula: The regression's right-hand side, such as "age + income * children".
            remember: Keep these with the model and in its folder, whose answers are then written again.
        """
        from dfa_dask.publishing import Publisher
        from dfa_dask.report import build_report

        data = self._data
        given = read_given(products, customers, data.manifest.settings.get("levels"))
        tables = with_given(data.tables, given, formula)
        strict = "customers" in given or formula is not None
        report = build_report(replace(data, tables=tables), outlook=self._outlook, strict=strict)
        if remember and data.folder is None:
            self._held = replace(self._held, tables=tables)
        elif remember and data.folder and (tables != data.tables or self._outlook):
            try:
                with claimed(data.folder, "report"):
                    self._held = amend(data, tables, Publisher(None, self._forecasters, self._outlook, report))
            except (InputError, ClusterError, OSError) as error:  # a report needs no right to write
                message = f"The report is made, but the model's folder could not take the change. {with_flags(error)}"
                warnings.warn(redact(message), stacklevel=2)
        return report

    @cached_property
    def _outlook(self) -> "BacktestedForecast | None":
        from dfa_dask.answers.tables import read_answer
        from dfa_dask.publishing import outlook_of

        outlook = outlook_of(self._data, self._forecasters)
        return outlook and replace(outlook, track_record=read_answer(self._data, "track_record"))

    def forecast(self, horizon: Any, *, rule: str = "habit", level: str | None = None) -> "Forecast":
        """Purchases and visits after the window, as lists and totals. Nothing is computed until one is asked for.

        The first use of a horizon learns its forecaster, and stores it in the model's folder if that can be written.
        The forecast's `info` says whether anything was `learned`, which takes 200 events and 20 customers. It has the
        `chosen` form and the `weights` of each part (`activity`, `repeat` and `new`), the habit's `half_life` and
        `habit_strength`, and under `rehearsal` the size of the training folds and the `horizon` that was learned.
        Above 10 million pairs, `product_totals` sums first purchases from a sample, so a rare product's is rough.

        Args:
            horizon: How far ahead: "28d" or a timedelta, or for a numeric log a number in its unit.
            rule: "habit" (learned from the model's own history) or "paper" (the last fitted rate, held level).
            level: Forecast the categories in this column of the catalogue, instead of products.
        """
        from dfa_dask.forecast import Forecast
        from dfa_dask.views.categories import by_category

        data = self._data if level is None else by_category(self._data, catalogue_of(self._data).level(level))
        return Forecast(data, horizon, rule, self._forecasters)

    def outlook(self, horizon: Any, *, by: str | None = None) -> pd.DataFrame:
        """The whole till's spend, units and visits in each week after the window. It needs a retail model.

        Returns the columns `time` (the week's Monday), `group` with `by`, `measure`, `expected`, the 80% interval
        from `low` to `high`, and the parts of `expected`: `known` customers, `new` ones and `guests`.

        Args:
            horizon: As for `forecast`.
            by: A level of the catalogue, "store" or "product".
        """
        from dfa_dask.forecast.till.counting import grouping

        if not method_named(method := self._held.manifest.method).keeps_ledger:
            raise InputError(f"The {method} method keeps no ledger, which an outlook needs. Fit with --method retail.")
        by = None if by is None else grouping(self._data, by)
        till = self.forecast(horizon)._till(by)
        return till.of_shop().drop(columns=["first", "last"]) if by is None else till.of_groups(by)

    def predict(
        self,
        target: str,
        horizon: Any,
        *,
        category: Any = None,
        product: Any = None,
        store: Any = None,
        new_only: bool = False,
        at_least: float | str | None = None,
        under: float | str | None = None,
    ) -> "Prediction":
        """Every customer's answer to a question about the time after the window. It needs a retail model.

        Args:
            target: "spend", "visits", "purchases", "units" or "returns".
            horizon: As for `forecast`.
            category: Count only these categories, of one level.
            product: Count only these products, beside any categories.
            store: Count only these stores.
            new_only: Ask only about customers who never bought there.
            at_least: Also give the chance of at least so much. "150%" is that share of each customer's usual.
            under: Or the chance of less than so much, given in the same way.
        """
        from dfa_dask.forecast.questions.question import Question, Scope, Threshold

        if not method_named(method := self._held.manifest.method).keeps_ledger:
            raise InputError(f"The {method} method keeps no ledger, which a question needs. Fit with --method retail.")
        scope, threshold = Scope.of(self._held, category, product, store), Threshold.of(at_least, under)
        return self.forecast(horizon)._answer(Question(target, scope, threshold, bool(new_only)))

    @cached_property
    def _forecasters(self) -> "Forecasters":
        from dfa_dask.forecast.storage import Forecasters

        return Forecasters(self._held)

    def recommend(self, customer: Any, top: int = 10, *, horizon: Any = None, basket: Any = None) -> pd.DataFrame:
        """One customer's next purchases: their rows of the forecast's lists without fees, each with its `reasons`.

        It reads only that customer's rows. Someone of whom nothing is known gets what is selling now, with `personal`
        false and no `probability` or `expected`.

        Args:
            customer: Their id.
            top: The length of the list.
            horizon: As for `forecast`. By default it is that of `analyze`, or else one that suits the log.
            basket: The products that they have just bought, which the model has not seen: ids, or a frame of `product`.
                The list is then in order of what goes with them, for this customer, by lifts from a sample of up to
                1.5 million purchases. `probability` and `expected` stay those of the horizon.
        """
        from dfa_dask.forecast.recommender import Recommender, usual_horizon

        span = None if horizon is None else self._held.shared.window.clock.duration(horizon)
        if span not in self._recommenders:
            forecaster = self._forecasters.for_horizon(span or usual_horizon(self._data), self._data)
            self._recommenders[span] = Recommender(self._data, forecaster)
        return self._recommenders[span].frame(customer, top, basket)

    def similar_products(self, product: Any, top: int = 10) -> pd.DataFrame:
        """The products that appeal most to the same customers: `product`, and `similarity` from -1 to 1."""
        from dfa_dask.forecast.similar import similar_products

        return similar_products(self._held.shared, product, top)

    def substitutes(self, product: Any, top: int = 10) -> pd.DataFrame:
        """What its buyers would take if this product were withdrawn: `product`, and the `share` that would go to it.

        The rivals are the other products of its finest category that has three, or else those of a like name, or else
        the 30 with the most similar loadings. Fees are never rivals. `buyers` counts its buyers who also bought the
        rival. `weak` marks a row with under five of those, or where only the loadings are alike.
        """
        from dfa_dask.answers.substitutes import substitutes
        from dfa_dask.forecast.scoring.ranking import checked_top
        from dfa_dask.forecast.similar import by_likeness, one_product

        row = one_product(self._held.shared, product)
        return substitutes(
            self._data, row, by_likeness(self._held.shared, row)[0], checked_top(top), catalogue_of(self._data)
        )

    def complements(self, product: Any, top: int = 10) -> pd.DataFrame:
        """What is bought together with this product beyond chance. The table is empty if nothing clearly is.

        Returns the columns `product`; its `lift` over what the same customers buy in their other baskets; and the
        `share` and the number of this product's `baskets` that held it. Those that it adds to most baskets come first.

        A product is listed if its lift is 1.5 or more, three customers bought the two together, and the pair or their
        categories pass a test at 5% false discoveries. Guests' baskets are not read.
        """
        from dfa_dask.answers.complements import complements
        from dfa_dask.forecast.scoring.ranking import checked_top
        from dfa_dask.forecast.similar import one_product

        return complements(self._data, one_product(self._held.shared, product), checked_top(top))

    def changes(self) -> Any:
        """A Dask frame with each customer's most likely shift of taste. Making it reads the history once.

        Columns: `customer`, `time`, `score`, `p_value`, and `shift_1` ... in standard deviations of the factor.
        """
        from dfa_dask.answers.changes import change_frame

        return change_frame(self._data)

    def shifts(self, *, all: bool = False) -> pd.DataFrame:
        """What each customer started or stopped buying, or buys more or less of. It needs a retail model.

        A row has a `customer`, a `category`, the `kind` of shift and its `time`, the share of their baskets that held
        the category `before` and `after`, its `p_value` and `q_value`, any `cause`, and its `story` in words.

        Args:
            all: List every row with p < 0.05. Otherwise only discoveries, of which about 5% may be chance.
        """
        from dfa_dask.answers.shifts.table import find_shifts

        shifts = find_shifts(self._data)
        return shifts.table if all else shifts.discoveries

    def features(self, as_of: Any, *, category: Any = None, level: str | None = None) -> Any:
        """A lazy Dask frame of what was known of each customer before each date, to train your own models on.

        It has `customer`, `as_of`, tastes with their standard errors, `segment`, `recency`, `tenure`, `frequency`,
        `purchases`, `spend` and `returns`. They come from the customer's own earlier rows; the loadings, the calendar
        and the segments' centres come from the whole log.

        Args:
            as_of: A date or a list of them, also after the window. A bare date is its midnight.
            category: Add recency, purchases and spend in each of these categories, of one level.
            level: Or in every category of this level.
        """
        from dfa_dask.answers.features import chosen_categories, feature_frame

        return feature_frame(self._data, as_of, chosen_categories(self._data, category, level))

    def holdout(
        self,
        customers: Any,
        horizon: Any,
        *,
        share: float | None = None,
        lift: float | None = None,
        category: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Split a list at random, in strata, for a campaign that `effect` will measure. It needs a retail model.

        Returns the columns `customer` and `group`, which is "treated" or "control". Among the frame's `attrs`,
        `detectable_lift` is the lift that `effect` would find four times in five.

        Args:
            customers: A list of ids, or a file or frame with a customer column.
            horizon: How long the campaign will be measured for, as for `forecast`.
            share: The share to hold out. By default it is 0.2.
            lift: Or hold out as few as can show this lift, where 0.1 is 10%.
            category: Plan to count only these categories, of one level.
            seed: The same list, model and seed give the same split.
        """
        from dfa_dask.answers.effect.holdout import split_list

        table = split_list(self._data, customers, horizon, share, lift, category, seed)
        for message in table.attrs["warnings"]:
            warnings.warn(message, DataWarning, stacklevel=2)
        return table

    def effect(
        self,
        treated: Any,
        *,
        start: Any,
        end: Any,
        control: Any = None,
        category: Any = None,
        cost: float | None = None,
        margin: float | None = None,
    ) -> "Effect":
        """What a campaign added to its recipients' spend, visits and purchases. It needs a retail model.

        Without a holdout, it assumes that the recipients were chosen on what the log shows. A `DataWarning` says
        when the answer cannot be trusted.

        Args:
            treated: The recipients: a list of ids, or a file or frame with a customer column. The table
                that `holdout` made gives both them and the holdout.
            start: The campaign's first day.
            end: Its last day, which counts too.
            control: A holdout that was drawn at random, given in the same way.
            category: Count only these categories, of one level.
            cost: What each recipient cost. With `margin`, the answer says whether the campaign paid.
            margin: The share of spend that the shop keeps, where 0.3 is 30%.
        """
        from dfa_dask.answers.effect.campaign import Campaign
        from dfa_dask.answers.effect.measuring import measure_effect
        from dfa_dask.answers.effect.payoff import Costing
        from dfa_dask.report.effect import Effect

        data = self._data
        costing = Costing.read(data.shared, cost, margin)
        info = measure_effect(data, Campaign.read(data, treated, control, start, end, category), costing)
        if not info["trusted"]:
            warnings.warn(f"The effect cannot be trusted. {' '.join(info['warnings'])}", DataWarning, stacklevel=2)
        return Effect(info, data.shared.window, data.manifest.rows.get("money", {}).get("currency", ""))

    def price_response(self, level: str | None = None) -> pd.DataFrame:
        """For each category: how its products' shares answered to the shop's past price changes.

        A `response` of -2 means that a price 1% lower came with 2% more of the category's purchases. That includes the
        displays and mailers that went with the cuts, so it is no pure elasticity. The `placebo`, on next week's price,
        should be near 0. Each has a standard error. Where there is no figure, `note` says why.

        Args:
            level: The catalogue's column of categories. By default it is the one that the tastes are for.
        """
        from dfa_dask.answers.price_response import price_response

        return price_response(self._data, level)

    def transform(
        self,
        events: Any,
        *,
        client: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        report: bool = True,
        min_events: int = 1,
        missing: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Model":
        """A model of another log's customers over the same window, with these loadings held fixed.

        Rows of unknown products are left out and counted in `info["dropped"]`.
        """
        access.grant(storage_options, events, missing, out)
        transformed = run_job(
            lambda job, log: transform(job, self._held, log, min_events, missing),
            read_alike(events, self._held.manifest.columns, self._held.manifest.rows),
            client=client,
            out=out,
            overwrite=overwrite,
            report=report,
            command="transform",
        )
        return Model(transformed)

    def update(
        self,
        events: Any = None,
        *,
        keep: Any = None,
        start: Any = None,
        end: Any = None,
        trust_dates: bool = False,
        trust_prices: bool = False,
        forget: Any = None,
        products: Any = None,
        quick: bool = False,
        client: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        report: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Model":
        """Add new rows to a retail model. Rows that it already holds are not counted again.

        Without `out`, this object and the folder that it was read from are changed, and it is returned.

        `info["updates"]` has a record of each update, as `model.json` does, with these keys:

        - `at`, `end`, `previous_end`: when it ran, and the window's end after and before.
        - `added`, `known`, `dropped`: the delivery's rows that were new, held already, and left out by reason.
        - `late`, `of_new_customers`, `of_new_products`: added rows that lie in the old window, or have a new id.
          `new_customers` and `new_products` count those ids.
        - `repriced`, `cancelled`, `returns`, `of_guests`: held rows whose amount changed, held rows that were cancelled
          or moved to another customer, new returns, and new sales to guests.
        - `expired`, `forgotten`, `forgotten_customers`, `unmatched`: rows that left the window, the rows and customers
          that `forget` removed, and its ids that matched nobody.
        - `strays`: the first five stray dates, each with its rows.
        - `adjusted`: whether the loadings were adjusted and all paths found anew.
        - `score`, `se`, `scored`: how much better than popularity the old model foresaw the new days, in nats a
          purchase, as a mean over `scored` rows of up to about 2,000 known customers.

        Args:
            events: As for `fit`. The model's own columns are tried first.
            keep: Drop history older than this: "365d" or a timedelta, or for a numeric log a number.
            start: Remove the rows before this time, or let older ones back in.
            end: Remove the rows after this time. A bare date takes in its whole day.
            trust_dates: Keep a few rows that a long gap parts from the rest. Otherwise they are set aside.
            trust_prices: Accept prices that are of another order than the model's. Otherwise nothing is changed.
            forget: Customers to remove: a list of ids, or a file or frame with a customer column. Their earlier rows
                are left out of all later deliveries too.
            products: A new table of products, in place of the one that the model remembers.
            quick: Keep the loadings, and the tastes of customers with no new rows, until 2% of the model has changed.
            out: A folder for the updated model, which leaves this one as it is.
            report: False leaves out the page and the answers. `dfa-dask report` brings both back.
        """
        access.grant(storage_options, events, forget, products, out)
        asked = {"keep": keep, "start": start, "end": end, "forget": forget, "products": products}
        request = read_request(
            self._held,
            events,
            {},
            trust_dates=trust_dates,
            trust_prices=trust_prices,
            quick=quick,
            overwrite=overwrite,
            **asked,
        )
        return self._update(*request, client=client, out=out, report=report)

    def _update(self, events: Events | None, request: Request, *, client: Any, out: Any, report: bool) -> "Model":
        data = self._data
        target = data.folder if out is None else files.absolute(out)
        updated = run_job(
            lambda job, log: update(job, data, log, request),
            events,
            client=client,
            out=target,
            overwrite=True,  # the job checks, once it knows whether the model there is its own
            report=report,
            earlier=None if target == data.folder else data,
            command="update",
        )
        if out is not None and target != data.folder:
            return Model(updated)
        self.__dict__ = vars(Model(updated))  # which also drops what was cached
        return self

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store the model as a folder of Parquet and JSON, locally or on S3."""
        access.grant(storage_options, path)
        out = files.absolute(path)
        with claimed_destination(out, "save", overwrite):
            publisher = None
            if report:
                from dfa_dask.publishing import Publisher

                publisher = Publisher(None, self._forecasters, self._outlook, earlier=self._data)
            store_copy(self._data, out, publisher, self._forecasters.as_files())


def load_model(
    path: PathLike, *, client: Any = None, link: Link | None = None, storage_options: Mapping[str, Any] | None = None
) -> Model:
    """Open a stored model. Only its loadings are read now.

    Args:
        path: The model's folder, local or on S3.
        client: A Dask client for the work that is done with it; by default, this machine's threads.
        link: The `Link` of your own that it was fitted with, if any. A model stores only the link's name.
        storage_options: fsspec's options for `path`.
    """
    access.grant(storage_options, path)
    source = files.absolute(path)
    runner = ThreadRunner() if client is None else Runner() if client == "serial" else checked_runner(client)
    runner.check_shared(source, folder.MANIFEST)
    return Model(read_model(source, runner, link))
