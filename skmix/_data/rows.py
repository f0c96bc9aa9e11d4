"""The one record of the rows that a caller passes."""

from typing import Any, NamedTuple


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
