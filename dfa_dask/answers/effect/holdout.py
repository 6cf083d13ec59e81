"""A list of customers, split at random and in strata into those who get a campaign and those who do not."""

import math
from collections.abc import Iterator
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dfa_dask.answers.effect.baseline import FEW, FEW_BUYERS, FEWEST
from dfa_dask.answers.effect.campaign import chosen_products
from dfa_dask.answers.effect.lists import CONTROL, TREATED, read_list
from dfa_dask.answers.effect.outcomes import CHOSEN, Describer, main_measure
from dfa_dask.answers.effect.power import POWER, Noise, likeness, noise_of, stand_ins
from dfa_dask.answers.features import SPANS, feature_settings
from dfa_dask.core.hashing import HashRange
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.errors import InputError
from dfa_dask.forecast.horizon import with_unit
from dfa_dask.runtime.progress import stage

USUAL_SHARE = 0.2
_MOST_LIFT = 2.0  # more is a percentage that lost its sign
_ORIGINS, _MOST_STAND_INS = 4, 50_000
_HELD_IN_STRATUM = 4  # customers; the strata are as fine as that allows
_SAFE_BUYERS = 1.5 * FEW_BUYERS  # expected on a side, so that `effect` will hardly ever find too few


def split_list(
    model: ModelData,
    customers: object,
    horizon: object,
    share: float | None,
    lift: float | None,
    category: object,
    seed: int,
) -> pd.DataFrame:
    """Each listed customer's group, with the test's power in `attrs`, as `Model.holdout` returns it."""
    _check_request(share, lift, seed)
    clock, main = model.shared.window.clock, main_measure(model.shared)
    span, (products, categories) = clock.duration(horizon), chosen_products(model, category)
    describers = _describers(model, span, products)
    listed = read_list(model, customers, "--customers").index
    now, *earlier = _tables(model, describers, listed)
    if not len(now):
        raise InputError(
            f"No id in --customers, such as {listed[0]!r}, is a customer of the model. "
            "Check that they are written as in the log."
        )
    with stage("Measuring the noise"), threadpool_limits(1):
        noise = noise_of(earlier, f"{main} ahead")
    if lift is None:
        held = round(len(listed) * (share or USUAL_SHARE))
    else:
        held = math.ceil(len(listed) * _share_for(lift, noise, len(now)))
    if min(held, len(listed) - held) < FEWEST:
        raise InputError(
            f"That would hold out {held:,} of {len(listed):,} customer(s), and it takes {FEWEST} on each side. "
            "Give a longer list, or a --share nearer to 0.5."
        )
    control = draw_control(now, listed, main, held, seed)
    table = pd.DataFrame(
        {"customer": pd.array(listed, "str"), "group": np.where(listed.isin(control), CONTROL, TREATED)}
    )
    table.attrs = {
        "treated": len(listed) - held,
        "control": held,
        "unknown": len(listed) - len(now),
        "measure": main,
        "categories": categories,
        "horizon": with_unit(span, clock),
        "power": POWER,
        "detectable_lift": noise and noise.detectable(len(now), held / len(listed)),
        "detectable_at_half": noise and noise.detectable(len(now), 0.5),
        "warnings": list(_doubts(noise, len(listed), len(now), min(held, len(listed) - held))),
    }
    return table


def _check_request(share: float | None, lift: float | None, seed: int) -> None:
    if share is not None and lift is not None:
        raise InputError("Both --share and --lift would set the holdout's size. Give one of them.")
    if share is not None and not (isinstance(share, Real) and 0 < share < 1):
        raise InputError(f"Cannot hold out a share of {share!r}. Give --share a fraction, such as 0.2 for 20%.")
    if lift is not None and not (isinstance(lift, Real) and 0 < lift < _MOST_LIFT):
        raise InputError(f"Cannot plan for a lift of {lift!r}. Give --lift a fraction under 2, such as 0.05 for 5%.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"Cannot draw with the seed {seed!r}. Give --seed a whole number from 0.")


def _describers(model: ModelData, horizon: float, products: NDArray[np.bool_] | None) -> list[Describer]:
    """One for the log's end, and then one for each earlier origin. Those lie a horizon apart, in its later half."""
    window, settings = model.shared.window, feature_settings(model)
    if horizon > 0.75 * window.length:
        raise InputError(
            f"The log is too short to show how customers vary over {with_unit(horizon, window.clock)}. "
            "Give a --horizon of at most three quarters of its length."
        )
    count = int(np.clip(window.length / 2 // horizon, 1, _ORIGINS))
    now, *origins = window.clock.shifted(window.end + 2 * window.resolution, -horizon * np.arange(count + 1)).tolist()
    spans = zip(origins, [now, *origins], strict=False)
    return [
        Describer(settings, now, products, {}),
        *(Describer(settings, span[0], products, {"ahead": span}) for span in spans),
    ]


def _tables(model: ModelData, describers: list[Describer], listed: pd.Index) -> list[pd.DataFrame]:
    """The listed customers now, and then their stand-ins at each origin."""
    found = []
    with stage("Describing the customers") as progress:
        for done, tables in enumerate(model.histories.map(_of_part, describers, listed, history=True), 1):
            found.append(tables)
            progress.count(done, len(model.sources), "parts")
    return [pd.concat(tables) for tables in zip(*found, strict=True)]


def _of_part(part: Part, shared: Shared, describers: list[Describer], listed: pd.Index) -> list[pd.DataFrame]:
    """A part's rows of `_tables`. It is a random sample of the shop, so it holds its customers' stand-ins."""
    assert part.purchases is not None
    (now, *origins), is_listed = describers, pd.Index(part.customers, dtype=object).isin(listed)
    sampled = is_listed & HashRange(high=_MOST_STAND_INS / len(listed)).holds(part.customers)
    known, counts = likeness(part.purchases, shared, now)
    return [
        now.table(part.purchases.take(np.flatnonzero(is_listed)), shared),
        *(stand_ins(part.purchases, shared, origin, counts[sampled[known]]) for origin in origins),
    ]


def _share_for(lift: float, noise: Noise | None, customers: int) -> float:
    """The least share to hold out that finds this lift, in an answer that `effect` will trust."""
    if noise is None:
        raise InputError(
            "Hardly any customers like these bought within such a horizon, so no size can be given for --lift. "
            "Give a longer list or a longer --horizon."
        )
    fewest = max(FEW, _SAFE_BUYERS / noise.buying)
    if (needed := max(noise.even_split(lift), 2 * fewest)) > customers:
        raise InputError(
            f"To detect a lift of {100 * lift:.3g}% takes about {math.ceil(needed):,} customers like these, with half "
            f"held out. The list has {customers:,} whom the log knows, who could show "
            f"{noise.detectable(customers, 0.5):.1%} at best. Give a longer list, a larger --lift, or --share instead."
        )
    return max((1 - math.sqrt(1 - noise.even_split(lift) / customers)) / 2, fewest / customers)


def draw_control(features: pd.DataFrame, listed: pd.Index, measure: str, held: int, seed: int) -> pd.Index:
    """A systematic sample, in an order by stratum of that measure's past, and then at random.

    So everyone has the same chance, and each stratum gives its share to within one customer.
    """
    name = CHOSEN + measure if CHOSEN + measure in features else measure
    past = features[[name, *(f"{name}_{span}" for span in SPANS)]].astype(float).sort_index()
    count, strata = len(listed), max(min(held, len(listed) - held) // _HELD_IN_STRATUM, 1)
    rng = np.random.default_rng(seed)
    size = (past / past.abs().mean()).sum(axis=1).reindex(rng.permutation(listed.sort_values()), fill_value=-1)
    order = np.argsort((size.rank(method="first").to_numpy() - 1) * strata // count, kind="stable")
    return size.index[order[(np.arange(held) * count + rng.integers(count)) // held]]


def _doubts(noise: Noise | None, listed: int, known: int, smaller: int) -> Iterator[str]:
    if 2 * known < listed:
        yield (
            f"The log lacks {listed - known:,} of the {listed:,} ids, and they are expected to buy nothing. "
            "Check that they are written as in the log."
        )
    buyers = smaller * known / listed * noise.buying if noise else 0
    if smaller < FEW or buyers < FEW_BUYERS * 1.25:
        yield (
            f"The smaller group has {smaller:,} customers, of whom about {buyers:,.0f} will buy. `effect` trusts no "
            f"answer with under {FEW} customers or {FEW_BUYERS} buyers on a side. Give a longer list or horizon, or "
            "split it more evenly."
        )
