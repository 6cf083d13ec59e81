"""What is asked of each customer: a target, the part of the shop that counts, and perhaps a threshold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.frames import positions

TARGETS = ("spend", "visits", "purchases", "units", "returns")


@dataclass(frozen=True, eq=False)
class Scope:
    """The lines that count. The masks are over the model's products, and None stands for all."""

    products: NDArray[np.bool_] | None = None
    stores: tuple[str, ...] = ()
    related: NDArray[np.bool_] | None = None  # the products around them, such as those of the parent category
    words: str = ""

    @property
    def is_whole_shop(self) -> bool:
        return self.products is None and not self.stores

    @staticmethod
    def of(model: ModelData, category: Any = None, product: Any = None, store: Any = None) -> "Scope":
        """Any of the categories or products, in any of the stores."""
        categories, products, stores = map(_names, (category, product, store))
        words = "".join(
            f" {word} {' or '.join(names)}"
            for word, names in (("in", categories + products), ("at store", stores))
            if names
        )
        if not categories and not products:
            return Scope(stores=tuple(stores), words=words)
        catalogue = catalogue_of(model)
        chosen = catalogue.find(categories).codes >= 0 if categories else np.zeros(len(model.shared.products), bool)
        chosen[positions(model.shared.products, np.array(products, object), "product")] = True
        return Scope(chosen, tuple(stores), None if stores else _related(catalogue, chosen), words)


def _names(given: Any) -> list[str]:
    if given is not None and not len(given := as_ids(given)):
        raise InputError("An empty list of categories, products or stores narrows nothing. Name at least one.")
    return [] if given is None else given.tolist()


def _related(catalogue: Catalogue, chosen: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
    """Their categories at the finest level where those hold at least as many other products."""
    for _, level in reversed(list(catalogue.levels.items())):
        around = level.isin(level[chosen].dropna()).to_numpy() | chosen
        if around.sum() >= 2 * chosen.sum():
            return around
    return None


@dataclass(frozen=True)
class Threshold:
    value: float
    is_relative: bool  # whether the value is a share of each customer's usual
    is_under: bool

    @staticmethod
    def of(at_least: float | str | None, under: float | str | None) -> "Threshold | None":
        if at_least is not None and under is not None:
            raise InputError("A question has one threshold. Give --at-least or --under, not both.")
        if (given := under if at_least is None else at_least) is None:
            return None
        text = str(given).strip()
        value = float(pd.to_numeric(text.removesuffix("%"), errors="coerce"))
        if not 0 < value < math.inf:
            flag = "--under" if at_least is None else "--at-least"
            raise InputError(f"{flag} cannot be {given!r}. Give a number above 0, or a share of the usual such as 50%.")
        return Threshold(value / 100 if text.endswith("%") else value, text.endswith("%"), at_least is None)

    def __str__(self) -> str:
        size = f"{100 * self.value:g}% of their usual" if self.is_relative else f"{self.value:,.10g}"
        return f"{'under' if self.is_under else 'at least'} {size}"


@dataclass(frozen=True, eq=False)
class Question:
    target: str
    scope: Scope
    threshold: Threshold | None = None
    new_only: bool = False

    @property
    def plain_family(self) -> str:
        """The family of features that the plain count belongs to."""
        if self.new_only:
            return "visits in the shop"
        return f"{self.target} {'in the shop' if self.scope.is_whole_shop else 'there'}"

    def check(self, model: ModelData) -> None:
        if self.target not in TARGETS:
            raise InputError(f"--target cannot be {self.target!r}. Choose one of: {', '.join(TARGETS)}.")
        if self.target == "spend" and model.shared.spend is None:
            raise InputError("The model has no money. Ask for purchases, or fit a log with --amount or --price.")
        if self.new_only and self.scope.is_whole_shop:
            raise InputError(
                "Every customer has bought in the shop. Give --new-only a --category, --product or --store."
            )
        if self.new_only and self.threshold and self.threshold.is_relative:
            raise InputError("Those who never bought there have no usual amount. Give a number, or drop --new-only.")

    def __str__(self) -> str:
        whose = ", of those who never bought there" if self.new_only else ""
        return f"{self.target.capitalize()}{self.scope.words}{f' of {self.threshold}' if self.threshold else ''}{whose}"
