"""Columns that were constant in the training data, and so are left out of the mixture.

A frozen fit keeps them, and adds their term to the log-density of each row that it scores.
"""

from typing import NamedTuple, Self

import numpy as np

from .._typing import Array
from .scaling import Scaling


class ConstantColumns(NamedTuple):
    """The values and assumed spreads of the columns that were constant in the training data.

    These columns add the same term to every component's log-density, and so never affect a
    label. That term is the log-density of a narrow Gaussian around the column's value, which
    levels off at ``max_deviations``. Each field has the shape (n_constant_columns,).
    """

    columns: Array  # indices in X
    values: Array
    spreads: Array  # standard deviations, in the data's units
    max_deviations: Array  # in standard deviations

    @classmethod
    def left_out_of(cls, scaling: Scaling, n_rows: float) -> Self:
        """Return the constant columns that ``scaling`` leaves out, given ``n_rows`` rows."""
        columns = np.array(
            [f for f in np.flatnonzero(scaling.residual) if f not in scaling.slopes], int
        )
        # After n equal values, the chance of another is about 1 / n, however far off it is.
        max_deviations = np.full(columns.size, np.sqrt(2 * np.log(n_rows)))
        return cls(
            columns, scaling.origin[columns], scaling.residual[columns], max_deviations
        )

    def log_density(self, X: Array) -> Array:
        """Return what the constant columns add to each row's log-density, shape (n_rows,).

        ``X`` has all columns, in the data's units. A missing value adds nothing.
        """
        with np.errstate(over="ignore"):
            deviations = np.abs(X[:, self.columns] - self.values) / self.spreads
            squares = np.minimum(deviations, self.max_deviations) ** 2
        return -np.nansum(squares / 2 + np.log(np.sqrt(2 * np.pi) * self.spreads), axis=1)

    def others(self, n_columns: int) -> Array:
        """Return the indices of the columns of X that are not constant, in increasing order."""
        return np.delete(np.arange(n_columns), self.columns)
