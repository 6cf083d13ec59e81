"""The front door for fitting."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from dfa_dask.engine.fit import fit
from dfa_dask.engine.reading_alike import read_for_refit
from dfa_dask.jobs import as_events, run_job
from dfa_dask.model import Model
from dfa_dask.runtime import access
from dfa_dask.runtime.files import PathLike
from dfa_dask.settings import Settings
from dfa_dask.store.side_tables import read_given

if TYPE_CHECKING:
    from dfa_dask.forecast.evaluation.results import Evaluation


@dataclass(frozen=True, kw_only=True)
class DynamicFactorAnalysis(Settings):
    """The settings of a fit. `fit` applies them to a log of purchases and returns a `Model`.

    Each customer gets r factors θ_i(t) that move over time, and each product gets r fixed loadings a_j. In a shop,
    a factor is a taste. Customer i buys product j at the mean rate::

        f(θ_i(t) · a_j)

    where f is the link. The pooled method adds each product's popularity and each customer's activity inside f.
    The retail method multiplies the rate by a calendar for each product, and by a habit for each pair.

    For a real shop, pass `method="retail"`. Its defaults differ from those in the signature: it keeps every product
    and customer, tries ranks from 0 to 32, and has a tolerance of 2e-4.

    Args:
        method: "retail" (calendar, habits and tastes), "kernel" (the paper's estimator), "static" (factors that
            do not move) or "pooled" (smooth paths with standard errors).
        rank: The number of factors, or candidates to choose from: 3, `range(1, 6)` or "2,4,8".
        penalty: What a factor must gain to be kept: "calibrated" (estimated from the log's noise), the paper's
            "independent" or "dependent", or a number.
        bandwidth: How far in time the kernel method smooths: the paper's "independent" or "dependent" rule, or
            a share of the window.
        kernel: The shape of that smoothing: "epanechnikov", "biweight", "triweight" or "gaussian".
        link: The function f: "exp", "softplus", or a `Link` of your own.
        period: For the retail method, the calendar's step, such as "1d". By default it is chosen.
        segments: For the retail method, the number of customer segments. By default it is chosen.
        levels: For the retail method, the columns of the products' categories, from coarse to fine, in the log or in
            the table of products. By default they are guessed; False uses none.
        grid: The number of time points at which each customer's factors are given.
        bound: For the kernel and static methods, the largest squared length of θ_i(t) and of a_j, before rotation.
        missing: A file or frame of customer and product pairs that could not be observed.
        start: The first moment of the window, which is the span of time to fit. By default the log's first.
        end: The window's last moment. By default the log's last. A bare date takes in its whole day.
        burn_in: The share of the window to leave out at its start.
        top_products: Keep this many of the most bought products; 0 keeps all.
        min_events: Keep the customers who have at least this many purchases of those products.
        seed: The seed of the random numbers that the fit starts from.
        tolerance: Stop when about this much log-likelihood per event is left to gain. The retail method also stops
            when its tastes have come to rest, by a bound that is in proportion to this.
        max_rounds: Give up, with a `ConvergenceWarning`, after this many passes over the customers.
        blocks: How many blocks to split the customers into. By default it follows the workers' memory.

    Example:
        >>> from dfa_dask import DynamicFactorAnalysis
        >>> from dfa_dask.simulate import RetailDesign, simulate
        >>> log, truth = simulate(RetailDesign(customers=300, products=40, rank=2))
        >>> model = DynamicFactorAnalysis(rank=2).fit(log, client="serial")
        >>> model.loadings.shape
        (40, 2)

    References:
        Chen, Chen, Ying and Zhou, "Dynamic Factor Analysis of High-dimensional Recurrent Events".
    """

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings by name, as scikit-learn asks for them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **settings: Any) -> Self:
        """Check and change some settings, as scikit-learn does after `clone`. Returns this estimator."""
        vars(self).update(vars(replace(self, **settings)))
        return self

    def __sklearn_clone__(self) -> Self:
        return replace(self)  # the usual way refuses an estimator that normalises its arguments

    def fit(
        self,
        events: Any,
        *,
        products: Any = None,
        client: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        reuse: bool = False,
        report: bool = True,
        start_loadings: pd.DataFrame | Model | None = None,
        trust_dates: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Model:
        """Fit a model to a log of purchases.

        Args:
            events: The log: a path, a glob or a frame. To name its columns, pass the result of `read_events`.
            products: A file or frame with each product's name and categories. The model remembers it, and the retail
                method learns from it.
            client: A Dask client, or "serial" to work in this thread. By default the current client
                is used, or else a local cluster is started for the fit. Inside a Dask task it must be "serial".
            out: A folder to store the model in. It also holds checkpoints, so the same call resumes
                an interrupted fit. Without it, the model stays in memory until `Model.save`. If it was fitted on your
                client, it lives in that cluster, so save it before you close the client.
            overwrite: Replace a model that is already at `out`.
            reuse: If `out` holds a model of the same data and settings, return it instead of fitting. If the
                fitting code or the categories have changed, it is fitted again and replaced.
            report: Write `report.html` beside a stored model.
            start_loadings: A frame of loadings, indexed by product, to start from. If they are those of an earlier
                retail model, a retail fit keeps its tastes, in their order and sign. Given that model itself, the fit
                also reads the log as that model's was read, leaves out the rows that it has forgotten, and takes over
                its tables and any horizon of its answers.
            trust_dates: Keep a few rows that a long gap parts from the rest. Otherwise they are set aside.
            storage_options: fsspec's options for the paths among these, and for that of `missing`.

        Returns:
            The fitted `Model`, at the chosen rank.

        Raises:
            InputError: If the log, a path or a setting cannot be used.
            ClusterError: If the cluster or the storage fails.
        """
        access.grant(storage_options, events, products, self.missing, out)
        settings, start = self, dict[str, Any](start_loadings=start_loadings)
        if isinstance(start_loadings, Model):
            earlier = start_loadings._held
            events = read_for_refit(events, earlier)
            start = {"start_loadings": start_loadings.loadings, "start_from": earlier}
            if self.levels is None and products is None and self.method == earlier.manifest.method:
                settings = replace(self, levels=earlier.manifest.settings.get("levels"))
        given = read_given(products, levels=settings.levels)
        fitted = run_job(
            partial(
                fit, settings=settings, overwrite=overwrite, reuse=reuse, trust_dates=trust_dates, given=given, **start
            ),
            events,
            client=client,
            out=out,
            overwrite=overwrite,
            reuse=reuse,
            report=report,
        )
        return Model(fitted)

    def evaluate(
        self,
        events: Any,
        *,
        holdout: Any,
        origins: int = 1,
        trust_dates: bool = False,
        products: Any = None,
        client: Any = None,
        out: PathLike | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Evaluation":
        """Fit all but the end of a log, and score the forecast of that end beside simple baselines.

        Args:
            events: As for `fit`. `top_products` and `min_events` count only the days that are fitted.
            holdout: How much of the end to hold out: "56d" or a timedelta, or for a numeric log a number.
            origins: How many holdouts to score, one after another up to the log's end. Each costs a fit.
            trust_dates: As for `fit`.
            products: As for `fit`.
            client: As for `fit`.
            out: A .json file for the scores. Checkpoints are kept beside it, so the same call resumes.
            storage_options: As for `fit`.

        Returns:
            An `Evaluation`. Print it, or read its `scores` and `info`. `dfa-dask evaluate --help` describes the keys.
        """
        from dfa_dask.forecast.evaluation.refit import evaluate

        access.grant(storage_options, events, products, self.missing, out, out and f"{out}.scratch")
        return evaluate(
            self,
            as_events(events),
            read_given(products, levels=self.levels),
            holdout,
            origins,
            trust_dates,
            client,
            out,
        )
