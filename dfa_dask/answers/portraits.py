"""What tastes and segments are like, for people: what their members buy, a title, and a sentence."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.counting import count_table
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.fees import fee_products, without_fees
from dfa_dask.views.leaders import LEAST_LIFT, leading_categories, leading_products, taste_categories, unstable_tastes
from dfa_dask.views.titles import (
    SEPARATOR,
    Phrases,
    category_title,
    display_names,
    product_title,
    short_names,
    taste_titles,
)

_END = 10  # one customer in so many is at each end of a taste
_MOST = 0.5  # of a segment's members must have bought what it is named by
_LISTED, _FEWEST_BUYERS, _LISTED_LIFT = 10, 3, 1.2
_MOST_LIFT = 10.0  # either way: beyond it, how many buy a thing decides its place
_HEAVIEST = 5  # times the mean customer's purchases, that one may count for


class Portraits:
    """From some customers' purchases. Fees say nothing of anyone's taste, and are never listed."""

    def __init__(self, model: ModelData, purchases: Purchases) -> None:
        self._model, self._categories, self._fees = model, taste_categories(model), fee_products(model)
        self._products = pd.DataFrame({"product": pd.array(model.shared.products, "str")}).join(
            catalogue_of(model).labels
        )
        self._names = {"product": pd.Index(self._products["product"])}
        codes = {"product": np.arange(len(self._fees))}
        if self._categories is not None:
            codes["category"], self._names["category"] = pd.factorize(self._categories)
        self._bought: dict[str, sparse.csr_array] = {}  # customers x things; the last column has all that is not listed
        for kind, code in codes.items():
            column = np.where(self._fees | (code < 0), len(self._names[kind]), code)[purchases.product]
            self._bought[kind] = count_table(
                purchases.owner, column, (purchases.n_customers, len(self._names[kind]) + 1)
            )
        self._kind = list(codes)[-1]  # that titles and sentences speak of

    def of_tastes(self, tastes: Array) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
        """The leaders by kind, and each taste's `title`, `opposite` and `sentence`. `tastes` are the customers'."""
        model, goods, size = self._model, without_fees(self._model), -(-len(tastes) // _END)
        order, member = np.argsort(-tastes, axis=0, kind="stable"), np.zeros((len(tastes), 2, tastes.shape[1]))
        for side, ends in enumerate((order[:size], order[-size:])):
            np.put_along_axis(member[:, side], ends, 1.0, axis=0)
        leaders, unstable = {"product": leading_products(goods)}, unstable_tastes(model.manifest)
        if self._categories is not None:
            leaders["category"] = leading_categories(goods, self._categories)
        for kind, table in leaders.items():
            end = (table["side"] == "low") * tastes.shape[1] + table["factor"] - 1
            table = self._with_shares(table, kind, member.reshape(len(tastes), -1), end.to_numpy(int))
            leaders[kind] = table.assign(unstable=table["factor"].isin(unstable))
        titles, named, rows = taste_titles(model), self._shown(leaders[self._kind]), list[tuple[str | None, ...]]()
        for factor in range(1, tastes.shape[1] + 1):
            high, low = (titles.get((factor, side)) for side in ("high", "low"))
            sentence = _of_taste(named[named["factor"] == factor])
            rows.append((high, low, sentence + " It is unstable: another fit may not find it." * (factor in unstable)))
        return leaders, pd.DataFrame(rows, columns=["title", "opposite", "sentence"], dtype="str")

    def of_segments(self, member: Array) -> tuple[dict[str, pd.DataFrame], pd.DataFrame, pd.DataFrame]:
        """What each buys more of, by kind; what it buys less of; and its `title` and `sentence`."""
        favourites = {kind: self._standing_out(kind, member, 1) for kind in self._bought}
        opposites, rows = self._standing_out(self._kind, member, -1), []
        named = [*map(self._shown, (favourites[self._kind], opposites))]
        for segment, members in enumerate(member.T, 1):
            more, less = (table[table["segment"] == segment] for table in named)
            rows.append((self._title(more, members), _of_segment(more, less)))
        return favourites, opposites, pd.DataFrame(rows, columns=["title", "sentence"], dtype="str")

    def _buyers(self, kind: str, member: Array) -> tuple[Array, Array]:
        """Groups x things: the share of the members who have bought each, and that of the other customers."""
        has, sizes = self._bought[kind].sign(), member.sum(axis=0)[:, None]
        buyers = (has.T @ member).T
        return buyers / np.maximum(sizes, 1), (has.sum(axis=0) - buyers) / np.maximum(len(member) - sizes, 1)

    def _with_shares(self, table: pd.DataFrame, kind: str, member: Array, group: NDArray[np.integer]) -> pd.DataFrame:
        cells, (members, others) = (
            (group, self._names[kind].get_indexer(pd.Index(table[kind]))),
            self._buyers(kind, member),
        )
        table = table.assign(share_of_members=members[cells], share_of_others=others[cells])
        if kind == "category" and self._categories is not None:
            table["category_level"] = self._categories.name
        return table

    def _standing_out(self, kind: str, member: Array, sign: int) -> pd.DataFrame:
        """What each segment buys more of than the average customer, or less. What many buy comes first.

        A lift counts only as far as it holds with each customer's purchases damped, so that one bulk buyer cannot
        decide.
        """
        bought, (members, others) = self._bought[kind], self._buyers(kind, member)
        sizes = bought.sum(axis=1)
        lighter = (bought * np.minimum(_HEAVIEST * sizes.mean() / np.maximum(sizes, 1), 1)[:, None]).sqrt()
        purchases, damped = ((table.T @ member).T for table in (bought, lighter))
        expected, of_damped = (
            np.maximum(np.outer(each.sum(axis=1), each.sum(axis=0)) / each.sum(), 1e-12) for each in (purchases, damped)
        )
        lifts = np.clip([purchases / expected, (damped / of_damped) ** 2], 1 / _MOST_LIFT, _MOST_LIFT)
        size, reach = (sign * np.log(lifts)).min(axis=0), members if sign > 0 else others
        listed = (size >= np.log(_LISTED_LIFT)) & (sign * (damped - of_damped) >= 2 * np.sqrt(of_damped))
        listed &= (sign < 0) | (np.rint(members * member.sum(axis=0)[:, None]) >= _FEWEST_BUYERS)
        listed[:, -1] = False
        score = np.where(listed, reach * size + np.log(_MOST_LIFT) * (reach >= _MOST), 0)
        best = np.argsort(-score, axis=1, kind="stable")[:, :_LISTED]
        row, place = np.nonzero(np.take_along_axis(listed, best, axis=1))
        cells = row, best[row, place]
        columns = {"lift": purchases[cells] / expected[cells], "purchases": purchases[cells].astype(np.int64)}
        return self._with_shares(
            pd.DataFrame({"segment": row + 1, kind: self._names[kind][cells[1]], **columns}), kind, member, row
        )

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._categories is not None:
            names = table["category"].map(short_names(self._model, self._categories)).astype("str")
            return table.assign(short=names, shown=names.mask(names.str.isdigit(), "Category " + names))
        table = table.merge(self._products, on="product", how="left")
        return table.assign(shown=display_names(table))

    def _title(self, favourites: pd.DataFrame, members: Array) -> str:
        """What most members have bought. Where no one product is, the words in the names of what they favour."""
        if favourites.empty:
            return "Nothing stands out"
        if len(common := favourites[favourites["share_of_members"] >= _MOST]):
            return product_title(common) if self._kind == "product" else category_title(pd.Series(1.0, common["short"]))
        words = self._common_words(members) if self._kind == "product" and "name" in self._products else []
        return SEPARATOR.join(words) or f"Mixed, with some {favourites['shown'].iloc[0]}"

    def _common_words(self, members: Array) -> list[str]:
        """Phrases in the names of what they favour, if most of them have bought something that is so named."""
        bought, names, words = self._bought["product"][:, :-1], self._products["name"], []
        own, usual = members @ bought, bought.sum(axis=0) * (members @ bought).sum() / bought.sum()
        title = Phrases.of(self._model).title((own - LEAST_LIFT * usual).clip(0))
        for phrase in title.split(SEPARATOR) if title else ():
            rows = names.str.contains(phrase.removeprefix("…"), case=False, regex=False, na=False).to_numpy()
            if np.average(bought @ rows > 0, weights=members) >= _MOST and own @ rows >= LEAST_LIFT * (usual @ rows):
                words.append(phrase)
        return words


def _percent(share: float) -> str:
    """Never 0% or 100% for what is not."""
    return "under 1%" if 0 < share < 0.005 else "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def _against(row: pd.Series) -> str:
    return f"against {_percent(row['share_of_others'])} of the others"


def _of_taste(leaders: pd.DataFrame) -> str:
    """For each end, the leaders that set it most clearly apart."""
    sentences = []
    for side, amount in (("high", "most"), ("low", "least")):
        rows = leaders[leaders["side"] == side]
        rows = rows.assign(gap=rows["share_of_members"] - rows["share_of_others"]).nlargest(2, "gap")
        if len(rows):
            names, first = " and ".join(f"“{name}”" for name in rows["shown"].unique()), rows.iloc[0]
            which = "the first" if rows["shown"].nunique() > 1 else "it"
            bought = f"{_percent(first['share_of_members'])} have bought {which}, {_against(first)}"
            sentences.append(f"The tenth of customers with {amount} of this taste favour {names}: {bought}.")
    return " ".join(sentences)


def _of_segment(more: pd.DataFrame, less: pd.DataFrame) -> str:
    sentences = []
    for side, table in (("more", more), ("less", less)):
        if len(table):
            row = table.iloc[0]
            times = format(row["lift"], ".1f" if row["lift"] >= 0.1 else ".2f")
            bought = f"{_percent(row['share_of_members'])} of them have bought it, {_against(row)}"
            sentences.append(f"They buy {side} of “{row['shown']}”, {times} times its usual share: {bought}.")
    return " ".join(sentences) or "They buy much as the average customer does."
