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

    def distinct(self) -> "Rows":
        """Checked rows with counts, in order: equal ones merged, and empty ones left out."""
        X, counts, _ = self.take((self.weights > 0) & ~np.isnan(self.X).all(axis=1))
        X, places = np.unique(np.nan_to_num(X, nan=np.inf), axis=0, return_inverse=True)
        return Rows(np.where(np.isinf(X), np.nan, X), np.bincount(places.ravel(), counts))
