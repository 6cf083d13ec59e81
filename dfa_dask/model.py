"""A fitted model, as users see it: their own ids and dates, in pandas and Dask objects."""

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.analysis import views
from dfa_dask.cluster import checked_runner, runner_for
from dfa_dask.core.links import Link
from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.job import Job, job_at
from dfa_dask.engine.transform import read_alike, transform
from dfa_dask.engine.update.job import update
from dfa_dask.engine.update.request import Request, read_request
from dfa_dask.errors import ClusterError, DataWarning, InputError, with_flags
from dfa_dask.ingest import Events, read_events
from dfa_dask.runtime import access, files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.progress import stage
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner, ThreadRunner
from dfa_dask.store import folder, tables
from dfa_dask.store.claim import check_claim, claimed, claimed_destination
from dfa_dask.store.label_tables import contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.writing import amend, write_model

if TYPE_CHECKING:
    from dfa_dask.forecast import Forecast
    from dfa_dask.forecast.storage import Rules
    from dfa_dask.report import Report
    from dfa_dask.report.outlook import Outlook


class Model:
    """Made by `DynamicFactorAnalysis.fit`, `load_model` or `Model.transform`."""

    def __init__(self, data: ModelData) -> None:
        self._held = data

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
        return self._held.manifest.rank

    @property
    def loadings(self) -> pd.DataFrame:
        """One row for each product: `factor_1` ..., and `intercept` for the pooled method."""
        return tables.loadings_table(self._held.shared).to_pandas().set_index("product")

    @property
    def selection(self) -> pd.DataFrame:
        """One row for each candidate rank."""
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
        return views.customers(self._data)

    @property
    def segments(self) -> pd.DataFrame:
        """A retail model's groups of customers by taste: each one's size, share of purchases, growth and centre."""
        from dfa_dask.analysis.segments import segment_summary

        return segment_summary(self._data)

    @property
    def factors(self) -> Any:
        """A lazy Dask frame with one row for each customer and time point."""
        return views.factor_frame(self._data)

    @property
    def factor_array(self) -> Any:
        """A lazy Dask array, customers x grid x rank."""
        return views.path_array(self._data, "factors")

    @property
    def activity_array(self) -> Any:
        """The pooled method's activity, customers x grid; None for the other methods."""
        return views.path_array(self._data, "activity") if self._held.shared.layout.activity else None

    def rate(self, customers: Any, products: Any, times: Any) -> pd.DataFrame:
        """Expected purchases per day (per unit of time for a numeric log), for every combination.

        Returns the columns `customer`, `product`, `time` and `rate`. Times must lie in the window.
        """
        return views.rate_frame(self._data, customers, products, times)

    def calendar(self, products: Any = None) -> pd.DataFrame:
        """A retail model's calendar: a row for each period and each of these products, by default all.

        Returns the columns `product`, `time` (when the period begins), `purchases`, and `lift`: the product's
        smoothed share of the shop's sales, over its share in the whole window.
        """
        return views.calendar_frame(self._held.shared, products)

    def report(
        self, *, products: Any = None, customers: Any = None, formula: str | None = None, remember: bool = False
    ) -> "Report":
        """The tables, figures and page that explain the factors.

        A side table that is not given is the one that the model remembers, if any. False stands for none.

        Args:
            products: A file or frame with each product's name or category.
            customers: A file or frame of covariates to regress the factors on.
            formula: The regression's right-hand side, such as "age + income * children".
            remember: Keep these with the model and in its folder, whose answers are then written again.
        """
        from dfa_dask.report import sides

        data, given = self._data, sides.read_given(products, customers)
        tables = sides.with_given(data.tables, given, formula)
        report = self._report_with(tables, formula, strict="customers" in given or formula is not None)
        if remember and (tables != data.tables or data.manifest.analysis):
            try:
                with nullcontext() if data.folder is None else claimed(data.folder, "report"):
                    self._remember(tables, data.manifest.analysis)
                    if data.folder is not None and data.manifest.analysis:
                        self._publish(data.folder, report)
            except (InputError, ClusterError, OSError) as error:  # a report needs no right to write
                message = f"The report is made, but the model's folder could not take the change. {with_flags(error)}"
                warnings.warn(redact(message), stacklevel=2)
        return report

    def _report_with(self, tables: Mapping[str, Any], formula: str | None = None, strict: bool = False) -> "Report":
        from dfa_dask.report import build_report, sides

        data = replace(self._data, tables=tables)
        (products, customers, own_formula), outlook = sides.remembered(data), self._outlook()
        try:
            return build_report(
                data, products=products, customers=customers, formula=formula or own_formula, outlook=outlook
            )
        except InputError as error:
            if strict or customers is None:
                raise
            report = build_report(data, products=products, outlook=outlook)
            message = f"The report leaves out the table of customers. {with_flags(error)}"
            warnings.warn(message, DataWarning, stacklevel=3)
            return report

    def _outlook(self) -> "Outlook | None":
        from dfa_dask.report.outlook import Outlook

        if (horizon := self._held.manifest.analysis.get("horizon")) is None:
            return None
        words = horizon if self._held.shared.window.clock.dated else f"{horizon} units of time"
        return Outlook(words, self.forecast(horizon), self._backtest["evaluation"])

    @cached_property
    def _backtest(self) -> dict[str, Any]:
        from dfa_dask.forecast.answers import backtest_of

        return backtest_of(self._data)

    def _remember(self, tables: Mapping[str, Any], analysis: Mapping[str, Any]) -> None:
        """The caller holds the folder's claim."""
        data = self._data
        if data.folder is None:
            self._held = replace(self._held, tables=tables)
            return
        now = read_model(data.folder, data.runner, data.shared.link).manifest
        if (now.fingerprint, now.files) != (data.manifest.fingerprint, data.manifest.files):
            raise InputError(f"The model at {redact(data.folder)} was replaced after it was opened. Open it again.")
        amend(data.folder, now, tables, analysis, data.runner)
        self._held = read_model(data.folder, data.runner, data.shared.link)
        if analysis != data.manifest.analysis:
            self.__dict__.pop("_backtest", None)

    def forecast(self, horizon: Any, *, rule: str = "habit") -> "Forecast":
        """Purchases and visits after the window, as lists and totals. Nothing is computed until one is asked for.

        Args:
            horizon: How far ahead: "28d" or a timedelta, or for a numeric log a number in its unit.
            rule: "habit" (learned from the model's own history) or "paper" (the last fitted rate, held level).
        """
        from dfa_dask.forecast import Forecast

        return Forecast(self._data, horizon, rule, self._forecast_rules.for_horizon)

    @cached_property
    def _forecast_rules(self) -> "Rules":
        from dfa_dask.forecast.storage import Rules

        return Rules(self._held)

    def similar_products(self, product: Any, top: int = 10) -> pd.DataFrame:
        """The products that appeal most to the same customers: `product`, and `similarity` from -1 to 1."""
        from dfa_dask.forecast.similar import similar_products

        return similar_products(self._held.shared, product, top)

    def changes(self) -> Any:
        """A Dask frame with each customer's most likely shift of taste. Making it reads the history once.

        Columns: `customer`, `time`, `score`, `p_value`, and `shift_1` ... in standard deviations of the factor.
        """
        from dfa_dask.analysis.changes import change_frame

        return change_frame(self._data)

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
        return build(
            lambda job, log: transform(job, self._held, log, min_events, missing),
            read_alike(events, self._held.manifest.columns, self._held.manifest.rows),
            client=client,
            out=out,
            overwrite=overwrite,
            report=report,
            command="transform",
        )

    def update(
        self,
        events: Any = None,
        *,
        keep: Any = None,
        forget: Any = None,
        quick: bool = False,
        client: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        report: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Model":
        """Add new rows to a retail model. Rows that it already holds are not counted again.

        Without `out`, this object and the folder that it was read from are changed, and it is returned.
        `info["updates"]` says what each update did.

        Args:
            events: As for `fit`. The model's own columns are tried first.
            keep: Drop history older than this: "365d" or a timedelta, or for a numeric log a number.
            forget: Customers to remove: a list of ids, or a file or frame with a customer column.
            quick: Keep the loadings, and the tastes of customers with no new rows, until 2% of the model has changed.
            out: A folder for the updated model, which leaves this one as it is.
        """
        access.grant(storage_options, events, forget, out)
        request = read_request(self._held, events, keep, forget, overwrite, quick, {})
        return self._update(*request, client=client, out=out, report=report)

    def _update(self, events: Events | None, request: Request, *, client: Any, out: Any, report: bool) -> "Model":
        data = self._data
        target = data.folder if out is None else files.absolute(out)
        updated = build(
            lambda job, log: update(job, data, log, request),
            events,
            client=client,
            out=target,
            overwrite=True,  # the job checks, once it knows whether the model there is its own
            report=report,
            command="update",
        )
        if out is not None and target != data.folder:
            return updated
        self.__dict__ = updated.__dict__  # which also drops what was cached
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
        out, data = files.absolute(path), self._data
        with claimed_destination(out, "save", overwrite):
            backtest = self._backtest if report and data.manifest.analysis else None
            rules, kept = self._forecast_rules.as_files(), contents(data.tables)
            with job_at(out, data.runner):
                write_model(out, data.manifest, data.shared, data.sources, data.runner, kept=kept)
            for name, content in rules.items():
                files.write_bytes(f"{out}/{name}", content)
            if backtest is not None:  # the copy must answer for itself, as this model's files may just have gone
                copy = Model(read_model(out, data.runner, data.shared.link))
                copy._backtest = backtest
                copy._write_report(out)
            elif report:
                self._write_report(out)

    def _publish(self, out: str, report: "Report | None" = None) -> "Report":
        """Write the answers, if the folder keeps any, and last the page: where that is, the rest is too."""
        if horizon := self._held.manifest.analysis.get("horizon"):
            from dfa_dask.forecast import answers

            answers.write_backtest(self._backtest, out)
            answers.write_tables(self._data, self.forecast(horizon), out)
        with stage("Writing the report"):
            report = report or self.report()
            check_claim(out)
            report.save(f"{out}/{folder.REPORT}")
        return report

    def _write_report(self, out: str) -> None:
        try:
            self._publish(out)
        except Exception as error:  # the model is whole, and a page is no reason to fail the job
            warnings.warn(
                redact(f"The model is stored, but its report failed ({error!r}). Try `dfa-dask report {out}`."),
                stacklevel=3,
            )


def load_model(
    path: PathLike, *, client: Any = None, link: Link | None = None, storage_options: Mapping[str, Any] | None = None
) -> Model:
    """Open a stored model. Only its loadings are read now.

    Args:
        path: The model's folder, local or on S3.
        client: A Dask client for the work that is done with it; by default, this machine's threads.
        link: The `Link` of your own that it was fitted with, if any.
        storage_options: fsspec's options for `path`.
    """
    access.grant(storage_options, path)
    source = files.absolute(path)
    runner = ThreadRunner() if client is None else Runner() if client == "serial" else checked_runner(client)
    runner.check_visible([f"{source}/{folder.MANIFEST}"] if files.exists(f"{source}/{folder.MANIFEST}") else [])
    return Model(read_model(source, runner, link))


def as_events(source: Any) -> Events:
    return source if isinstance(source, Events) else read_events(source)


def build(
    work: Callable[[Job, Any], ModelData],
    source: Any,
    *,
    client: Any,
    out: PathLike | None,
    overwrite: bool,
    report: bool,
    reuse: bool = False,
    command: str = "fit",
) -> Model:
    """Run a job that makes a model, checking all that can be checked before a cluster starts."""
    events, target = None if source is None else as_events(source), None if out is None else files.absolute(out)
    claim = nullcontext() if target is None else claimed_destination(target, command, overwrite, reuse)
    with claim, runner_for(client) as runner:
        warming = _warming_report() if report and target is not None else nullcontext()
        with warming, job_at(target, runner) as job:
            data = job.run(work, events)
        if target is None and runner.temporary:  # the parts would vanish with the cluster
            data = replace(data, sources=[runner.result(part) for part in data.sources], runner=ThreadRunner())
        model = Model(data)
        if target is not None and report and not files.exists(f"{target}/{folder.REPORT}"):
            model._write_report(target)
    return model


@contextmanager
def _warming_report() -> Iterator[None]:
    """Load the report's libraries while the fit runs."""

    def load() -> None:
        with suppress(Exception):  # writing the report meets the same error, and says so
            from dfa_dask.report import warm_up

            warm_up()

    thread = threading.Thread(target=load, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join()  # also after a failure: Python can crash if it exits in the middle of an import
