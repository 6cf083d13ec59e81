"""Customers' features as a step of a scikit-learn `Pipeline`."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dfa_dask.answers.features import chosen_categories, features_of
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids
from dfa_dask.model import Model, load_model
from dfa_dask.runtime.files import PathLike


class CustomerFeatures(TransformerMixin, BaseEstimator):
    """Turns rows of customers and dates into the columns of `Model.features`.

    Each row is described from that customer's purchases before its date. A customer who had none gets counts of 0
    and tastes of 0 ± 1. Nothing is learned in `fit`.

    Args:
        model: A retail `Model`, or its folder. Give the folder if the pipeline is to be pickled.
        customer: The input's column of customer ids. A Series or list of ids needs none.
        as_of: The input's column of dates, or else one date for all rows.
    """

    def __init__(self, model: Model | PathLike, *, customer: str = "customer", as_of: Any = "as_of") -> None:
        self.model, self.customer, self.as_of = model, customer, as_of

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
        table = self._table(X)
        if len(table) and not table["known"].any():
            raise InputError(
                f"The model has none of these customers, such as {table['customer'].iloc[0]!r}. "
                "Check that their ids are written as in the log."
            )
        self.columns_ = table.columns.drop(["customer", "as_of", "known"]).to_numpy(object)
        return table[self.columns_]

    def transform(self, X: Any) -> pd.DataFrame:
        """A frame of numbers, with the rows and the index of `X`."""
        check_is_fitted(self)
        return self._table(X)[self.columns_]

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The columns that `transform` gives."""
        check_is_fitted(self)
        return self.columns_

    def _table(self, X: Any) -> pd.DataFrame:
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
        data = (self.model if isinstance(self.model, Model) else load_model(self.model))._data
        moments = data.shared.window.clock.to_numbers(rows.get(self.as_of, self.as_of))
        return features_of(
            data, as_ids(rows[self.customer]), np.resize(moments, len(rows)), chosen_categories(data, None, None)
        ).set_axis(rows.index)
