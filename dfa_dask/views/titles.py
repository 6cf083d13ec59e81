"""Short titles for tastes and other sets of products: their leading categories, or phrases that their names share."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.model_data import ModelData
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.fees import without_fees
from dfa_dask.views.leaders import (
    leading_categories,
    leading_products,
    taste_categories,
    taste_weights,
    unstable_tastes,
)

SEPARATOR = " · "
_PARTS = 3
_NEARLY_ALL = 0.98
_MINOR = 0.1  # what has less than this share of the leader's weight is no part of a title
_WORD = re.compile(r"[^\W\d_][^\W\d_'’]*(?:['’][^\W\d_]+)?|\S")
_VARIANT = re.compile(r" [-–/] [^\W_]{1,2}$")  # a size, as in "Parka - XL", which is too short to be a phrase
_LONGEST, _SHORTEST_WORD = 3, 3  # words in a phrase; letters at either end of one
_PER_WORD = 1.25  # a longer phrase says more, so it wins unless it covers that much less
_MOST_NAMES = 20_000  # of the best sellers


def display_names(table: pd.DataFrame) -> pd.Series:
    """What to call each product of a table: its name where it has one. An id that is words serves as a name."""
    ids = table["product"].astype("str")
    by_id = ids.mask(ids.str.contains(r"^\S*\d\S*$"), "Product " + ids)
    return table["name"].fillna(by_id) if "name" in table else by_id


def product_title(products: pd.DataFrame) -> str:
    names = display_names(products).unique()[:_PARTS]
    if all(name.startswith("Product ") for name in names) and len(names) > 1:
        return f"Products {', '.join(name.removeprefix('Product ') for name in names)}"
    return SEPARATOR.join(names)


def taste_titles(model: ModelData) -> dict[tuple[int, str], str]:
    """A title for each taste, from 1, and each side: "high" or "low"."""
    shared, labels, categories = without_fees(model), catalogue_of(model).labels, taste_categories(model)
    if not model.manifest.rank:
        return {}
    products = leading_products(shared).merge(pd.DataFrame({"product": shared.products}).join(labels), "left")
    titles = {key: product_title(rows) for key, rows in products.groupby(["factor", "side"])}
    if categories is not None:
        short = short_names(model, categories)
        for key, rows in leading_categories(shared, categories).groupby(["factor", "side"]):
            titles[key] = category_title(rows["weight"].set_axis(rows["category"].map(short)))
    if "name" in labels and (categories is None or categories.dropna().str.isdigit().all()):
        phrases, weights = Phrases.of(model), taste_weights(shared)[1]
        for factor, side in titles:
            signed = weights[:, factor - 1] * (1 if side == "high" else -1)
            titles[factor, side] = phrases.title(signed) or titles[factor, side]
    return titles


def stable_titles(model: ModelData) -> dict[tuple[int, str], str]:
    """The titles of the stable tastes alone, for where there is no room to mark the others."""
    return {key: title for key, title in taste_titles(model).items() if key[0] not in unstable_tastes(model.manifest)}


def short_names(model: ModelData, categories: pd.Series) -> pd.Series:
    """What to call each category in prose, by its full name: its bare one, if it has nearly all purchases of that."""
    bare, counts = catalogue_of(model).levels.get(str(categories.name), categories), pd.Series(model.shared.counts)
    own, of_name = (counts.groupby(names).transform("sum") for names in (categories, bare))
    return bare.where(own >= _NEARLY_ALL * of_name, categories).groupby(categories).first()


def category_title(weights: pd.Series) -> str:
    """A title from the leading categories. `weights` are by category, the largest first."""
    leading = weights.index[weights >= _MINOR * weights.max()][:_PARTS]
    if leading.str.isdigit().all():  # bare codes would read as figures
        return f"{'Categories' if len(leading) > 1 else 'Category'} {', '.join(leading)}"
    return SEPARATOR.join(leading)


class Phrases:
    """The runs of a few words that products' names share."""

    def __init__(self, names: pd.Series, purchases: NDArray[np.integer]) -> None:
        rows = np.argsort(-purchases, kind="stable")[:_MOST_NAMES]
        named = names.iloc[rows].set_axis(rows).dropna()
        found = pd.DataFrame([(row, text) for row, name in named.items() for text in _phrases(name)], columns=[0, 1])
        found = found.assign(key=found[1].astype("str").str.casefold()).drop_duplicates([0, "key"])
        found = found[found.duplicated("key", keep=False)]
        column = pd.factorize(found["key"])[0]
        self._texts = found.drop_duplicates("key")[1].tolist()  # as the best seller spells it
        cells = found[0].to_numpy(int), column
        self._holders = sparse.csc_array((np.ones(len(column)), cells), (len(names), len(self._texts)))
        self._bonus = _PER_WORD ** np.array([text.count(" ") for text in self._texts])
        self._purchases = purchases

    @staticmethod
    def of(model: ModelData) -> "Phrases":
        """Made once for a model with names."""
        catalogue, shared = catalogue_of(model), model.shared
        return shared.cached("phrases", lambda: Phrases(catalogue.labels["name"], shared.counts), catalogue)

    def title(self, weights: NDArray[np.float64]) -> str | None:
        """Each part covers the most weight that is left, discounted if it is as common among other products."""
        weights, parts = weights.clip(min=0), list[str]()
        if not (self._texts and weights.any()):
            return None
        strength = weights / np.maximum(self._purchases, 1)
        density = (weights @ self._holders) / np.maximum(self._purchases @ self._holders, 1)
        purity = np.minimum(density / np.average(strength, weights=weights), 1)
        left, least = weights.copy(), 0.0
        while len(parts) < _PARTS:
            scores = (left @ self._holders) * np.sqrt(purity) * self._bonus
            if scores[best := int(np.argmax(scores))] <= least:
                break
            least = least or _MINOR * scores[best]
            if self._texts[best].casefold() not in SEPARATOR.join(parts).casefold():
                parts.append(self._texts[best])
            left[self._holders[:, [best]].indices] = 0
        return SEPARATOR.join(parts) or None


def _phrases(name: str) -> Iterator[str]:
    if variant := _VARIANT.search(name):
        yield f"…{variant[0]}"
    words = _WORD.findall(name)
    for first in range(len(words)):
        for last in range(first, min(first + _LONGEST, len(words))):
            if not words[last][0].isalpha():
                break
            if min(len(words[first]), len(words[last])) >= _SHORTEST_WORD:
                yield " ".join(words[first : last + 1])
