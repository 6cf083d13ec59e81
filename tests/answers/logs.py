"""A log in the forms that the analyses read, without the wait for a fit."""

import numpy as np
import pandas as pd
from scipy import sparse

from dfa_dask.answers.trends import BinnedSales, product_trends
from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.links import LINKS
from dfa_dask.core.model_data import Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.core.window import Clock, Window

DAY = 86400.0


def shop_of(sales, *, period=7 * DAY, start=0.0, loadings=None):
    """Sales are products x periods. Ids count from 1, as the simulator's do."""
    count, periods = sales.shape
    calendar = Calendar(Periods(start, period, periods), SalesTable.of(sparse.csr_array(sales)), Smoothness((), ()), 0)
    return Shared(
        np.arange(1, count + 1).astype(str).astype(object),
        np.zeros((count, 0)) if loadings is None else loadings,
        None,
        sales.sum(axis=1),
        np.linspace(0, 1, 31),
        Window(Clock(True), start, start + periods * period - 1),
        LINKS["exp"],
        calendar=calendar,
    )


def trends_of(shared):
    return product_trends(BinnedSales.of(shared))


def coded(log, truth):
    """A simulated year, by the day, with the true loadings of its tastes."""
    log, start = log.sort_values(["customer", "time", "basket", "product"]), Clock(True).to_numbers(truth.start)[0]
    seconds, product = Clock(True).to_numbers(log["time"]) - start, log["product"].to_numpy("i4") - 1
    sales = np.zeros((truth.design.products, 365), int)
    np.add.at(sales, (product, (seconds // DAY).astype(int)), 1)
    shared = shop_of(sales, period=DAY, start=start, loadings=truth.loadings.to_numpy()[:, 1:])
    ids, starts = np.unique(log["customer"], return_index=True)
    basket = pd.factorize(log["basket"])[0].astype("i4")
    t = seconds / shared.window.length
    return Purchases(ids.astype(str).astype(object), np.append(starts, len(log)), product, t, basket), shared
