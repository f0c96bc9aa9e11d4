"""``Rows``, in which ``X``, its weights and its censoring travel from an estimator inward."""

from typing import Any, NamedTuple

import numpy as np


class Rows(NamedTuple):
    """The data, with any weights and any marks of censoring.

    The fields are as the user gave them, or the blocks of a Dask array, unless a function says
    that it takes them checked, which means validated and in NumPy.
    """

    X: Any  # shape (n_rows, n_columns), in the data's units
    weights: Any = None  # shape (n_rows,); None counts each row once
    censored: Any = None  # shape (n_rows,), true where a duration had not ended; or None

    def with_X(self, X: Any) -> "Rows":
        return self._replace(X=X)

    def take(self, index: Any) -> "Rows":
        """Return the rows that ``index`` selects, with their weights and censoring.

        The fields must be NumPy arrays or None.
        """
        return Rows(*(None if part is None else part[index] for part in self))

    def observed(self) -> "Rows":
        """Return the rows that have a positive weight and at least one value that is not NaN.

        ``X`` and ``weights`` must be NumPy arrays.
        """
        return self.take((self.weights > 0) & ~np.isnan(self.X).all(axis=1))

    def distinct(self) -> "Rows":
        """Return the distinct rows, sorted, with the weights of equal rows summed.

        Rows of weight 0, rows that are all NaN, and any marks of censoring are dropped.
        """
        X, counts, _ = self.observed()
        X, inverse = np.unique(np.nan_to_num(X, nan=np.inf), axis=0, return_inverse=True)
        return Rows(np.where(np.isinf(X), np.nan, X), np.bincount(inverse.ravel(), counts))
