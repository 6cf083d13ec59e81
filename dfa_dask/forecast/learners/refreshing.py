"""A forecaster brought to a later day, with what it has learned left as it is."""

import math
from dataclasses import replace

import pandas as pd

from dfa_dask.core.calendar import DAY
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.update.health import falling_score
from dfa_dask.forecast.features.market import Market
from dfa_dask.forecast.features.pairs import ProductFeatures
from dfa_dask.forecast.learners.customers import learn_customers
from dfa_dask.forecast.learners.learning import is_large, origin_of, training_sample
from dfa_dask.forecast.scoring.forecasters import HabitForecaster
from dfa_dask.history.counts import History
from dfa_dask.history.occasions import OccasionCounts
from dfa_dask.history.timeline import Timeline

_MOST_DAYS, _MOST_SHARE = 7, 0.02  # of age: for a numeric log, a week of a year
_MOST_GROWTH = 0.1  # in the purchases, as when a young shop's log or an old export comes in


def still_serves(forecaster: HabitForecaster, model: ModelData) -> bool:
    """Whether it was learned from this model less than a week of trade ago, and the model's score has held since."""
    then, now, manifest, window = forecaster.origin, origin_of(model), model.manifest, model.shared.window
    # The last day may have closed a little earlier than that of a week ago.
    oldest = (_MOST_DAYS - 0.5) * DAY if window.clock.dated else _MOST_SHARE * window.length
    later = range(then["updates"], now["updates"])
    return (
        then["lineage"] == now["lineage"]
        and bool(forecaster.repeat.names)  # or it is the plain rule, for want of a history
        and 0 <= now["end"] - then["end"] < oldest
        and abs(now["events"] / then["events"] - 1) < _MOST_GROWTH
        and not any(
            falling_score(manifest.updates[at], replace(manifest, updates=manifest.updates[:at])) for at in later
        )
    )


def refreshed_forecaster(model: ModelData, forecaster: HabitForecaster, horizon: float) -> HabitForecaster | None:
    """The shop's level is read again, and so is what sells, unless the shop is large. None if time has other steps."""
    shared, sample = model.shared, training_sample(model)
    timeline = Timeline.of(shared.window, sample.t)
    if not math.isclose(timeline.step * shared.window.length, forecaster.origin["step"], rel_tol=1e-6):
        return None
    steps, history = (
        timeline.steps_of_trade(sample.t, horizon / shared.window.length),
        History(sample, len(shared.products), timeline),
    )
    customers = learn_customers(
        sample,
        history,
        forecaster.customers.visits.hurdle,
        [],
        forecaster.length,
        steps,
        shared,
        forecaster.customers.spend,
    )
    keys = hash_text(shared.product_ids)
    if is_large(model):
        products = forecaster.of_products.of_others(pd.Index(forecaster.product_keys).get_indexer(keys), shared.groups)
    else:
        market = Market.at(OccasionCounts.of(history), timeline, 0, forecaster.length)
        products = ProductFeatures.of(market, history, shared.loadings, shared.groups)
        products = replace(products, affinity=products.affinity.compact())
    stretch = steps / forecaster.length
    return replace(
        forecaster, timeline=timeline, stretch=stretch, customers=customers, of_products=products, product_keys=keys
    )
