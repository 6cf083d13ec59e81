"""What a fit and an update do beyond the plain retail model's steps, when its products are groups."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.calendar import Smoothness
from dfa_dask.methods.engine_interface import Engine, LogFacts
from dfa_dask.methods.retail.groups.level_choice import LevelChoice, choose_level
from dfa_dask.methods.retail.groups.within import Repeats
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.records import Array, NestedParameters, RetailParameters
from dfa_dask.numerics.counting import membership


@dataclass(frozen=True, eq=False)
class Grouping:
    group: NDArray[np.int32] | None  # of each product
    facts: dict[str, Any]  # for the manifest
    notices: list[str]


def choose_grouping(engine: Engine, sample: Any, seed: int) -> Grouping:
    catalogue = engine.log.catalogue
    if not (levels := {str(name): catalogue.groups(name) for name in catalogue.levels}):
        return Grouping(None, {}, [])
    with engine.stage("Choosing the level of categories"):
        choice: LevelChoice = engine.result(engine.submit(choose_level, sample, levels, seed))
    rows = [
        {"name": name, "groups": int(levels[name].max()) + 1, "gain": gain, "se": error}
        for name, (gain, error) in choice.gains.items()
    ]
    facts = {"level": choice.level, "levels": rows, "gain_of_products": choice.of_products}
    return Grouping(None if choice.level is None else levels[choice.level], facts, [choice.notice])


def mean_by_group(loadings: Array, group: NDArray[np.int32], purchases: NDArray) -> Array:
    """Products without a loading have no say."""
    weights = membership(group).T * (purchases * loadings.any(axis=1))
    return weights @ loadings / np.maximum(weights.sum(axis=1), 1)[:, None]


def nested(
    engine: Engine, upper: RetailParameters, group: NDArray[np.int32], smoothness: Smoothness, habit: Habit
) -> NestedParameters:
    """The groups' parameters, and those of their products from one more pass over the log."""
    repeats: Repeats = engine.result(engine.total(Repeats.of, group))
    lower = {
        "group": group,
        "group_smoothness": np.array(astuple(smoothness)),
        "within_log_share": np.log(repeats.shares(group)),
        "within_log_shape": repeats.log_shapes(group),
        "within_habit": np.array(astuple(habit)),
    }
    return NestedParameters.from_arrays(upper.as_arrays() | lower)


def groups_now(log: LogFacts, old_group: NDArray[np.int32]) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """Each product's group by today's catalogue, and each group's old number or -1.

    `old_group` is -1 for a new product. One that has no category today stays with its old group's other such products.
    A group descends from the old one that had most of its purchases.
    """
    group, levels = np.arange(len(old_group), dtype=np.int32), log.catalogue.levels
    unlabelled = np.ones(len(group), bool)
    if log.level is not None and log.level in levels:
        group, unlabelled = log.catalogue.groups(log.level), levels[log.level].isna().to_numpy()
    group = pd.factorize(np.where(unlabelled & (old_group >= 0), -1 - old_group, group))[0].astype(np.int32)
    products = pd.DataFrame({"group": group, "old": old_group, "purchases": log.by_product})[old_group >= 0]
    largest = products.groupby(["group", "old"], as_index=False).sum().sort_values("purchases", kind="stable")
    descent = np.full(group.max() + 1, -1)
    descent[largest["group"]] = largest["old"]  # the last, and so the largest, stays
    return group, descent
