"""The one record of the rows that a caller passes."""

from typing import Any, NamedTuple

import numpy as np


class Rows(NamedTuple):
    """The data, with any weights and any marks of censoring.

    They are as the user gave them, or the blocks of a Dask array, until a function says that
    it takes them checked.
    """

    X: Any
    weights: Any = None
    censored: Any = None

    def with_X(self, X: Any) -> "Rows":
        return self._replace(X=X)

    def take(self, index: Any) -> "Rows":
        """Some of the checked rows."""
        return Rows(*(None if part is None else part[index] for part in self))

    def observed(self) -> "Rows":
        """Checked rows with counts, less those that have no count or no value."""
        return self.take((self.weights > 0) & ~np.isnan(self.X).all(axis=1))

    def distinct(self) -> "Rows":
        """The ``observed`` rows in order, with equal ones merged."""
        X, counts, _ = self.observed()
        X, inverse = np.unique(np.nan_to_num(X, nan=np.inf), axis=0, return_inverse=True)
        return Rows(np.where(np.isinf(X), np.nan, X), np.bincount(inverse.ravel(), counts))
