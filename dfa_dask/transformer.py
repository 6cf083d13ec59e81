"""Customers' features as a step of a scikit-learn `Pipeline`."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dfa_dask.answers.features import chosen_categories, features_of
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest import as_ids
from dfa_dask.model import Model, load_model
from dfa_dask.runtime.files import PathLike


class CustomerFeatures(TransformerMixin, BaseEstimator):
    """Turns rows of customers and dates into the columns of `Model.features`.

    Each row is described from that customer's purchases before its date. A customer who had none gets counts of 0
    and tastes of 0 ± 1. The rows may be a pandas or Polars frame.

    `fit` learns nothing, but notes which model it saw. If that is later fitted anew, `transform` raises an
    `InputError`, as the tastes then mean something else. An update keeps their meaning, and gives a `DataWarning`.
    So does a new table of products that moves some between the chosen categories, and the loss of one is an error.

    Args:
        model: A retail `Model`, or its folder. Give the folder if the pipeline is to be pickled.
        customer: The input's column of customer ids. A Series or list of ids needs none.
        as_of: The input's column of dates, or else one date for all rows.
        category: Add columns for each of these categories, as `Model.features` does.
        level: Or for every category of this level.
    """

    def __init__(
        self,
        model: Model | PathLike,
        *,
        customer: str = "customer",
        as_of: Any = "as_of",
        category: Any = None,
        level: str | None = None,
    ) -> None:
        self.model, self.customer, self.as_of, self.category, self.level = model, customer, as_of, category, level

    def __sklearn_clone__(self) -> Self:
        """A clone shares the model, which it never changes."""
        clone = type(self)(**self.get_params(deep=False))
        return clone.set_output(**getattr(self, "_sklearn_output_config", {}))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check that the model knows some of these customers."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """As `fit` and then `transform`, in one pass."""
        data, X = self._opened(), _in_pandas(X)
        table = self._table(data, X)
        if len(table) and not table["known"].any():
            raise InputError(
                f"The model has none of these customers, such as {table['customer'].iloc[0]!r}. "
                "Check that their ids are written as in the log."
            )
        self.columns_ = table.columns.drop(["customer", "as_of", "known"]).to_numpy(object)
        self.fingerprint_, self.lineage_ = data.manifest.fingerprint, _lineage(data.manifest)
        self.categories_ = self._categories(data)
        self.n_features_in_ = pd.DataFrame(X).shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_ = X.columns.to_numpy(object)
        return table[self.columns_]

    def transform(self, X: Any) -> pd.DataFrame:
        """A frame of numbers, with the rows and the index of `X`."""
        check_is_fitted(self)
        data = self._opened()
        self._check_unchanged(data.manifest)
        self._check_categories(self._categories(data))
        return self._table(data, _in_pandas(X))[self.columns_]

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The columns that `transform` gives."""
        check_is_fitted(self)
        return self.columns_

    def _opened(self) -> ModelData:
        return (self.model if isinstance(self.model, Model) else load_model(self.model))._data

    def _check_unchanged(self, manifest: Manifest) -> None:
        if manifest.fingerprint == self.fingerprint_:
            return
        lineage, seen = _lineage(manifest), len(self.lineage_)
        if len(lineage) <= seen or lineage[:seen] != self.lineage_:
            raise InputError(
                "The model was fitted anew or replaced after this transformer was fitted, so its tastes and segments "
                "mean something else. Fit the pipeline again, or give it a copy of the model that it was fitted with."
            )
        warnings.warn(
            f"The model has had {len(lineage) - seen:,} update(s) since this transformer was fitted. Its features keep "
            "their meaning, but their values may have moved. Fit the pipeline again to take that in.",
            DataWarning,
            stacklevel=4,  # past scikit-learn's wrapper of `transform`
        )

    def _categories(self, data: ModelData) -> pd.Series:
        """By product: its category, if that gets columns, or else ""."""
        chosen = chosen_categories(data, self.category, self.level)
        return pd.Series(chosen, data.shared.products, object).fillna("")

    def _check_categories(self, now: pd.Series) -> None:
        if gone := sorted(set(self.categories_) - set(now) - {""}):
            raise InputError(
                f"The model no longer has the category {gone[0]!r}, which this transformer was fitted with. "
                "Fit the pipeline again."
            )
        if moved := np.not_equal(*self.categories_.align(now, join="inner")).sum():
            warnings.warn(
                f"{moved:,} product(s) have changed category since this transformer was fitted, and the categories' "
                "features with them. Fit the pipeline again to take that in.",
                DataWarning,
                stacklevel=4,
            )

    def _table(self, data: ModelData, X: Any) -> pd.DataFrame:
        if np.ndim(self.as_of):
            raise InputError("`as_of` is one date, or the name of a column. For several dates, give a column of them.")
        rows = pd.DataFrame(X)
        if not isinstance(X, pd.DataFrame) and rows.shape[1] == 1:
            rows = rows.set_axis([self.customer], axis="columns")
        names_column = isinstance(self.as_of, str) and not any(map(str.isdigit, self.as_of))
        if self.customer not in rows or (names_column and self.as_of not in rows):
            raise InputError(
                f"The input needs the columns {self.customer!r} and {self.as_of!r}. "
                "Name yours with `customer` and `as_of`, which may also be one date."
            )
        moments = data.shared.window.clock.to_numbers(rows.get(self.as_of, self.as_of))
        categories = chosen_categories(data, self.category, self.level)
        return features_of(data, as_ids(rows[self.customer]), np.resize(moments, len(rows)), categories).set_axis(
            rows.index
        )


def _lineage(manifest: Manifest) -> list[str]:
    """A mark of the fit, which is its table of ranks since updates keep that, and then one of each update."""
    return [repr([row.as_json() for row in manifest.selection]), *(update.at for update in manifest.updates)]


def _in_pandas(X: object) -> object:
    """A Polars or Arrow frame or column as that of pandas, and anything else as it is."""
    return X.to_pandas() if hasattr(X, "to_pandas") else X
