"""Groups of flags that several commands share, and their way into the Python API."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from typing import Any

import click
from click.core import ParameterSource

from dfa_dask.cli.storage_option import storage_option
from dfa_dask.core.options import KERNELS, LINK_NAMES, Options, plain
from dfa_dask.methods import METHODS
from dfa_dask.settings import Settings

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FlagValues = dict[str, Any]
_READING = (
    "customer",
    "product",
    "time",
    "quantity",
    "basket",
    "amount",
    "price",
    "discount",
    "tax",
    "discount_as",
    "decimal",
    "minor_units",
    "store",
    "time_format",
    "timezone",
    "encoding",
    "skip_bad_rows",
    "where",
    "keep_non_purchases",
    "guests",
    "names",
    "sql",
    "storage_options",
)
_CLUSTER = ("scheduler", "workers", "memory_limit", "wait_for_workers", "timeout")


def _group(*options: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _setting(flag: str, text: str, **details: Any) -> Decorator:
    default = plain(getattr(Options, flag.removeprefix("--").replace("-", "_")))
    return click.option(flag, help=text, **{"default": default, **details})


reading_options = _group(
    click.option("--customer", metavar="COL", help="Column of customer ids. Columns that you do not name are guessed."),
    click.option("--product", metavar="COL", help="Column of product ids; `none` for receipts without products."),
    click.option("--time", metavar="COL", help="Column of dates, or of numbers such as days."),
    click.option("--quantity", metavar="COL", help="Column of units; rows of 0 or less are dropped. Or `none`."),
    click.option("--basket", metavar="COL", help="Column of basket ids; `none` for no column."),
    click.option("--amount", metavar="COL", help="Column of each line's total; `none` reads no money."),
    click.option("--price", metavar="COL", help="Column of the price of one, to multiply by the quantity. Or `none`."),
    click.option("--discount", metavar="COL", help="Column of discounts: money, a fraction or percent. Or `none`."),
    click.option("--tax", metavar="COL", help="Column of a tax that the amounts include, to take off. Or `none`."),
    click.option("--discount-as", metavar="FORM", help="What discounts are: money, each, order, fraction or percent."),
    click.option("--decimal", metavar="MARK", help="The decimal mark of sums of money: point or comma."),
    click.option("--minor-units", type=int, metavar="DIGITS", help="2 if sums are in cents; 0 if they are not."),
    click.option("--store", metavar="COL", help="Column of the shop's branches. Or `none`."),
    click.option(
        "--time-format",
        metavar="FMT",
        help="dmy, mdy, ymd, epoch, epoch-ms, epoch-us, epoch-ns, excel, number, decimal-comma, or strptime codes.",
    ),
    click.option("--timezone", metavar="TZ", help="The zone of times that state none, such as Europe/London."),
    click.option("--encoding", metavar="NAME", help="For text that is not UTF-8, UTF-16 or Windows-1252."),
    click.option("--skip-bad-rows", is_flag=True, help="Leave out and count malformed rows, instead of stopping."),
    click.option(
        "--where", multiple=True, metavar="COL=A,B", help="Keep rows with these values; COL!=A drops. Repeatable."
    ),
    click.option("--keep-non-purchases", is_flag=True, help="Keep views, carts, and cancelled or refunded orders."),
    click.option("--guests", metavar="IDS", help="Ids that stand for guests, such as 0,99999. Or `none`."),
    click.option("--names", metavar="A,B,C", help="The columns of files without a header, in their order."),
    click.option("--sql", metavar="QUERY", help="A query over the files or tables, each under its name. Or `none`."),
    storage_option,
)
trust_dates_option = click.option(
    "--trust-dates", is_flag=True, help="Keep a few rows that a long gap parts from the rest; else they are set aside."
)
verbose_option = click.option("--verbose", is_flag=True, help="Also show likelihoods, and Dask's advice on graphs.")
products_option = click.option("--products", metavar="FILE", help="Product ids, with names, categories and prices.")
_LEVELS = "Retail: the columns of categories, from coarse to fine, or none; by default they are guessed."
levels_option = click.option("--levels", metavar="COLS", help=_LEVELS)
missing_option = _setting("--missing", "Customer and product pairs that were not observed.", metavar="FILE")
model_options = _group(
    _setting("--start", "First moment to fit; by default the log's first.", metavar="T"),
    _setting("--end", "Last moment to fit; a bare date takes in its whole day.", metavar="T"),
    _setting("--burn-in", "Share of the window to leave out at its start."),
    _setting("--top-products", "Keep this many of the most bought products; 0 keeps all."),
    _setting("--min-events", "Keep customers with at least this many events."),
    _setting(
        "--method",
        "Use retail for a real shop. By default it keeps every product and customer, and tries ranks 0 to 32.",
        type=click.Choice(METHODS),
    ),
    _setting("--rank", "Number of factors, up to 128, or candidates: 3, 1-5 or 2,4,8.", default="1-5", metavar="RANKS"),
    _setting("--penalty", "What a factor must gain: calibrated, independent, dependent or a number.", metavar="RULE"),
    _setting("--bandwidth", "Smoothing in time: independent, dependent or a share up to 0.45.", metavar="RULE"),
    _setting("--kernel", "The shape of that smoothing.", type=click.Choice(KERNELS)),
    _setting("--link", "The function that turns factors times loadings into a rate.", type=click.Choice(LINK_NAMES)),
    _setting("--period", "Retail: the calendar's step, such as 1d or 1w; by default it is chosen.", metavar="SPAN"),
    _setting("--segments", "Retail: the number of customer segments; by default it is chosen.", type=int),
    levels_option,
    _setting("--grid", "Time points at which each customer's factors are given; at most 1,001."),
    _setting("--bound", "Largest squared length of a customer's factors or a product's loadings; at most 64."),
    missing_option,
    _setting("--seed", "Seed of the random numbers that the fit starts from."),
    _setting("--tolerance", "Stop when this much log-likelihood per event is left to gain, or the tastes rest."),
    _setting("--max-rounds", "Give up and warn after this many passes over the customers."),
    _setting("--blocks", "Blocks of customers; by default sized from the workers' memory.", type=int),
)
cluster_options = _group(
    click.option(
        "--scheduler", metavar="ADDR", help="Join this cluster (or DASK_SCHEDULER_ADDRESS): tcp:// or tls://."
    ),
    click.option("--workers", type=click.IntRange(1), metavar="N", help="Start N local processes instead of threads."),
    click.option("--memory-limit", metavar="SIZE", help="Most memory for each local worker process, such as 3GB."),
    click.option(
        "--wait-for-workers", type=click.IntRange(1), default=1, metavar="N", help="Begin once N have joined."
    ),
    click.option(
        "--timeout",
        type=click.FloatRange(1),
        default=60.0,
        metavar="SECONDS",
        help="How long to wait for a scheduler or for workers.",
    ),
)
destination_options = _group(
    click.option("--out", required=True, metavar="MODEL", help="Folder for the model; it holds the checkpoints too."),
    click.option("--overwrite", is_flag=True, help="Replace a model that is already there."),
)


def reading_from(options: FlagValues) -> FlagValues:
    return {name: options[name] for name in _READING}


def events_from(logs: Sequence[str], options: FlagValues) -> Any:
    from dfa_dask.ingest import read_events

    return read_events(list(logs), **reading_from(options))


def settings_from(options: FlagValues, **defaults: Any) -> FlagValues:
    """The estimator's arguments, checked before any work. Flags not given are left to the method's defaults."""
    source = click.get_current_context().get_parameter_source
    names = [field.name for field in fields(Options) if source(field.name) is not ParameterSource.DEFAULT]
    chosen = defaults | {name: options[name] for name in names}
    Settings(**chosen)
    return chosen | {"missing": missing_from(options)}


def missing_from(options: FlagValues) -> Any:
    """The missing pairs, read in the log's encoding."""
    if options["missing"] is None:
        return None
    from dfa_dask.ingest import read_pairs

    return read_pairs(options["missing"], encoding=options["encoding"])


def side_tables_from(options: FlagValues) -> list[Any]:
    """The tables of products and of customers: None if not given, and False for `none`."""
    from dfa_dask.ingest import read_side_table
    from dfa_dask.ingest.side_tables import SideTable

    def read(path: str, role: str) -> Any:
        return path != "none" and SideTable(read_side_table(path, role, encoding=options["encoding"]))

    return [None if (path := options.get(f"{role}s")) is None else read(path, role) for role in ("product", "customer")]


def cluster_from(options: FlagValues) -> AbstractContextManager[Any]:
    from dfa_dask.cluster import connect

    return connect(**{name: options[name] for name in _CLUSTER if name in options})


def cluster_if_asked(options: FlagValues) -> AbstractContextManager[Any]:
    """For commands that read a stored model, which this machine's threads do well enough: a client or None."""
    asked = any(options[name] for name in _CLUSTER[:3]) or os.environ.get("DASK_SCHEDULER_ADDRESS")
    return cluster_from(options) if asked else nullcontext()
