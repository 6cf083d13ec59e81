"""The front door for fitting."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from dfa_dask.engine.fit import fit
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
    """Learns taste factors that move over time for each customer, and a fixed loading for each product.

    Customer i of N buys product j of J at the mean rate

        f(X_ij(t)),    X_ij(t) = θ_i(t) · a_j,    t in [0, 1],

    where f is the link, θ_i(t) holds the customer's r factors at time t, and a_j the product's r loadings.
    The kernel method maximises a kernel-smoothed Poisson log-likelihood, subject to |θ_i(t)|², |a_j|² ≤ M.
    The pooled method adds an intercept for each product and an activity path for each customer to X.
    The retail method multiplies the rate by a calendar for each product and a habit for each pair.
    A fit returns a `Model`, whose `loadings` are J x r and whose `factor_array` is N x grid x r.

    An option that is not given takes the method's own default, if it has one.

    Args:
        method: "kernel" (the paper's), "static" (total counts), "pooled" (a learned prior over paths) or
            "retail" (calendars, habits and tastes; by default all products and customers, and a rank from 0 to 32).
        rank: The number of factors, or several candidates to choose from.
        penalty: For choosing the rank: "calibrated", the paper's "independent" or "dependent", or a number.
        bandwidth: The paper's "independent" or "dependent" rule, or a share of the window.
        kernel: "epanechnikov", "biweight", "triweight" or "gaussian".
        link: "exp", "softplus", or a `Link` of your own.
        period: For the retail method, the calendar's step, such as "1d"; by default it is chosen.
        segments: For the retail method, the number of customer segments; by default it is chosen.
        levels: For the retail method, the columns of the products' categories, from coarse to fine, in the log or in
            the table of products. By default they are guessed; False uses none.
        grid: The number of time points on each path.
        bound: M: factors and loadings have squared length at most M, before rotation.
        missing: A file or frame of customer and product pairs that were not observed.
        start: The window's first moment; by default the log's.
        end: The window's last moment; by default the log's.
        burn_in: The share of the window to leave out at its start.
        top_products: Keep this many of the most bought products; 0 keeps all.
        min_events: Keep customers with at least this many events among those products.
        seed: Seeds the start.
        tolerance: Stop when about this much log-likelihood per event is left to gain.
        max_rounds: Give up, with a `ConvergenceWarning`, after this many rounds.
        blocks: How many blocks of customers to make; by default it follows the workers' memory.

    Example:
        >>> from dfa_dask import DynamicFactorAnalysis
        >>> from dfa_dask.simulate import RetailDesign, simulate
        >>> log, truth = simulate(RetailDesign(customers=300, products=40, rank=2))
        >>> model = DynamicFactorAnalysis(rank=2).fit(log, client="serial")
        >>> model.loadings.shape
        (40, 2)

    Reference:
        Chen, Chen, Ying and Zhou, "Dynamic Factor Analysis of High-dimensional Recurrent Events".
    """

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
        start_loadings: pd.DataFrame | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Model:
        """Fit a log.

        Args:
            events: What `read_events` returns, or anything that it takes.
            products: A file or frame with each product's name and categories. The model remembers it, and the retail
                method learns from it.
            client: A Dask client, or "serial" to work in this thread. By default the current client
                is used, or else a local cluster is started for the fit.
            out: A folder to store the model in. It also holds checkpoints, so the same call resumes
                an interrupted fit. Without it, the model stays in memory until `Model.save`.
            overwrite: Replace a model that is already at `out`.
            reuse: If `out` holds a model of the same data and settings, return it instead of fitting. If the
                fitting code or the categories have changed, it is fitted again and replaced.
            report: Write `report.html` beside a stored model.
            start_loadings: Start from these loadings, indexed by product, instead of from the data. With a retail
                model's `loadings`, a retail fit keeps those factors, in their order and sign.
            storage_options: fsspec's options for `out`, and for `events`, `products` and `missing` where they are paths.
        """
        access.grant(storage_options, events, products, self.missing, out)
        given = read_given(products, levels=self.levels)
        fitted = run_job(
            partial(fit, settings=self, overwrite=overwrite, reuse=reuse, start_loadings=start_loadings, given=given),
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
        products: Any = None,
        client: Any = None,
        out: PathLike | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Evaluation":
        """Fit all but the end of a log, and score the forecast of that end beside simple baselines.

        Args:
            events: As for `fit`. The filters see only the days that are fitted.
            holdout: How much of the end to hold out: "56d" or a timedelta, or for a numeric log a number.
            origins: How many such stretches to score, back to back. Each costs a fit.
            products: As for `fit`.
            client: As for `fit`.
            out: A .json file for the scores. Checkpoints are kept beside it, so the same call resumes.
            storage_options: As for `fit`.
        """
        from dfa_dask.forecast.evaluation.refit import evaluate

        access.grant(storage_options, events, products, self.missing, out, out and f"{out}.scratch")
        return evaluate(
            self, as_events(events), read_given(products, levels=self.levels), holdout, origins, client, out
        )
