"""What is known of the products: their names, and the levels of categories that they fall in."""

import difflib
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.errors import InputError
from dfa_dask.runtime.progress import logger

LEVEL = "level:"  # before a level's header, where it is a column's role beside "name" and "category"
_NESTED = 0.8  # of the products: so many must lie in the parent that is usual for their category


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A model's products, a row for each in its order, with their labels and levels. A value is text, or missing."""

    labels: pd.DataFrame = field(default_factory=pd.DataFrame)  # `name` and `category`, if known: what pages show
    levels: pd.DataFrame = field(default_factory=pd.DataFrame)  # from coarse to fine, under the user's own headers

    @property
    def digest(self) -> str:
        """Of how the levels divide the products, which is all that a fit sees. Empty without levels."""
        codes = [pd.factorize(column)[0].astype(np.int64).tobytes() for _, column in self.levels.items()]
        return hashlib.sha256(b"".join(codes)).hexdigest()[:8] if codes else ""

    def take(self, rows: NDArray[np.integer]) -> "Catalogue":
        return Catalogue(*(frame.reindex(rows).reset_index(drop=True) for frame in (self.labels, self.levels)))

    @cached_property
    def categories(self) -> pd.DataFrame:
        """Like `levels`, with each category's full name, by which tables and pages know it.

        A name that occurs under several parents is several categories, such as "Premium in Bacon" and "Premium in Ice
        cream". Any other name is its own full name.
        """
        table = self.levels.copy()
        for level, names in self.levels.items():
            if (parent := self.parent(str(level))) is not None:
                parents = table[parent].fillna(f"no {parent}")
                table[level] = names.mask(parents.groupby(names).transform("nunique") > 1, names + " in " + parents)
        return table

    def level(self, name: str) -> pd.Series:
        """The full name of each product's category at the level with this header, in any case."""
        for header, column in self.categories.items():
            if str(header).casefold() == name.casefold():
                return column
        known = f"Its levels are: {', '.join(self.levels)}" if self.levels.shape[1] else "Give it some with --products"
        raise InputError(f"The model's catalogue has no level {name!r}. {known}.")

    def members(self, level: str, name: str | None) -> NDArray[np.bool_]:
        """Marks the products of the category with this full name, or of all the categories with this bare one.

        Case does not matter.
        """
        spelled = None if name is None else self.spelled(level, name)
        return ((self.categories[level] == spelled) | (self.levels[level] == spelled)).to_numpy()

    def spelled(self, level: str, name: str) -> str | None:
        """A bare or full name, given in any case, as the level writes it. None if the level has no such category."""
        known = self._names[level]
        return name if name in known else {each.casefold(): each for each in known}.get(name.strip().casefold())

    @cached_property
    def _names(self) -> dict[str, pd.Index]:
        """Each level's bare and full names."""
        both = pd.concat([self.levels, self.categories])
        return {str(level): pd.Index(names.dropna().unique(), object) for level, names in both.items()}

    def find(self, names: Sequence[str]) -> pd.Categorical:
        """Each product's category if it is one of these, by its full name at the coarsest level that has them all.

        Case does not matter, and a bare name stands for all the categories that have it.
        """
        for level in self.levels:
            spelled = [known for name in names if (known := self.spelled(level, name)) is not None]
            if len(spelled) == len(names):
                column = self.categories[level]
                found = [full for name in spelled for full in column[self.members(level, name)].unique()]
                if len(found) > len(names):
                    logger.info(f"A name occurs under several parents, so these all count: {', '.join(found)}.")
                return pd.Categorical(column.where(column.isin(found)), [*dict.fromkeys(found)])
        every = {name.casefold(): name for known in self._names.values() for name in known}
        if not (unknown := [name for name in names if name.casefold() not in every]):
            raise InputError("These categories are of different levels. Name categories of one level.")
        near = " or ".join(repr(every[name]) for name in difflib.get_close_matches(unknown[0].casefold(), every))
        cure = (
            f"Did you mean {near}?" if near else "See model.categories." if every else "Give it some with --products."
        )
        raise InputError(f"The model has no category {unknown[0]!r}. {cure}")

    def parent(self, name: str) -> str | None:
        """The nearest coarser level that this one nests in, if any."""
        for coarser in reversed(list(self.levels)[: list(self.levels).index(name)]):
            pairs = self.levels[[name, coarser]].value_counts()
            if pairs.groupby(level=0).max().sum() >= _NESTED * pairs.sum() > 0:
                return coarser
        return None

    def lineage(self, name: str) -> list[str]:
        """This level, its parent, and so on."""
        return [name] if (parent := self.parent(name)) is None else [name, *self.lineage(parent)]

    def categories_of(self, levels: pd.DataFrame) -> pd.DataFrame:
        """The full names for further products, given their bare ones. A category that is not here is missing."""
        table = pd.DataFrame(index=levels.index)
        for level, names in self.categories.items():
            lineage = self.lineage(str(level))
            ours, theirs = (
                pd.MultiIndex.from_frame(each.reindex(columns=lineage).astype("str").fillna(""))
                for each in (self.levels, levels)
            )
            table[level] = names.set_axis(ours)[~ours.duplicated()].reindex(theirs).array
        return table

    def groups(self, name: str) -> NDArray[np.int32]:
        """Each product's group at a level, numbered from 0.

        A category such as "Other" is a different group under each parent. A product that has neither is alone.
        """
        return self._groups[name].copy()

    @cached_property
    def _groups(self) -> dict[str, NDArray[np.int32]]:
        return {level: self._numbered(level) for level in self.levels}

    def _numbered(self, name: str) -> NDArray[np.int32]:
        keys = self.levels[[key for key in (self.parent(name), name) if key is not None]]
        number = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        alone = keys.isna().all(axis="columns").to_numpy()
        return pd.factorize(np.where(alone, -1 - np.arange(len(keys)), number))[0].astype(np.int32)
