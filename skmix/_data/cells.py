"""How durations are rounded and censored, and how to do the same to simulated ones.

The likelihoods of exponentials and Weibulls read ``Cells``. The parametric bootstrap and the
simulated tests call ``record_durations``.
"""

from typing import NamedTuple, Self

import numpy as np

from .._typing import Array
from .recording import ON_THE_GRID
from .sample import Sample


class Cells(NamedTuple):
    """How each feature was rounded. Each field has the shape (n_features,).

    In a rounded column, a value stands for a cell: the interval of durations that are rounded
    to it. A censored value stands for the durations beyond itself.
    """

    step: Array  # the width of a cell, or 0 if the values are exact
    zero_step: Array  # the width of the first cell, which begins at the origin
    # How far a value lies above the start of a cell of full width: 0 for rounding down, half a
    # step for rounding to the nearest value, and a step for rounding up.
    shift: Array

    @classmethod
    def exact(cls, n_features: int) -> Self:
        """Return the cells of features that are not rounded, with every field 0."""
        return cls(*np.zeros((3, n_features)))

    @property
    def least(self) -> Array:
        """The recorded value of each feature's first cell, which may lie below the origin."""
        return self.zero_step - self.step + self.shift

    @property
    def slack(self) -> Array:
        """How far below the origin rounding can put a value of each feature."""
        return np.where(self.least < 0, ON_THE_GRID * self.step - self.least, 0.0)

    def scaled(self, factors: Array) -> "Cells":
        """Return the cells in other units, with each feature multiplied by its factor."""
        return Cells(*np.multiply(self, factors))


def cell_starts(columns: Array, cells: Cells) -> tuple[Array, Array, Array]:
    """Return where each value's rounding cell starts, with two marks for the values.

    ``columns`` has the features along its first axis, and then any marks of censoring.

    Returns
    -------
    starts : ndarray of shape (n_features, n_rows)
        At least 0. An exact or censored value is its own start.
    in_first_cell : ndarray of shape (n_features, n_rows)
        Whether the cell is the one that begins at the origin.
    uncensored : ndarray of shape (n_rows,)
        1 for a row that is not censored, and 0 for one that is.
    """
    n_features, (step, zero_step, shift) = cells.step.size, np.array(cells)[..., None]
    uncensored = 1 - columns[n_features:].sum(axis=0)
    starts = columns[:n_features] - uncensored * shift
    return np.maximum(starts, 0.0), starts < zero_step - step / 2, uncensored


def record_durations(
    rows: Array, like: Sample, cells: Cells, rng: np.random.Generator
) -> Sample:
    """Return simulated durations as a sample, censored like ``like`` and then rounded.

    ``rows``, of shape (n_rows, n_features), and ``cells`` are in standardised coordinates.
    Censored rows are not rounded. Censoring is refused for more than one feature.
    """
    censored: Array = np.empty((len(rows), 0))
    if like.censored is not None:
        if like.n_features > 1:
            raise ValueError(
                "Censoring can be simulated for one feature only. Use a nonparametric "
                "bootstrap, or an information criterion."
            )
        censoring_times = _censoring_times(like, len(rows), rng)[:, None]
        rows, censored = np.minimum(rows, censoring_times), rows > censoring_times
    step, zero_step, _ = cells
    if step.any():
        index = np.floor((rows + step - zero_step) / np.where(step, step, 1) + 1e-9)
        rounded = (step > 0) & ~censored.any(axis=1, keepdims=True)
        rows = np.where(rounded, cells.least + index * step, rows)
    return like.like(np.hstack([rows, censored]))


def _censoring_times(sample: Sample, size: int, rng: np.random.Generator) -> Array:
    """Return ``size`` draws from the Kaplan-Meier estimate of the censoring times.

    The sample has one feature. A draw is infinite if it falls beyond the last censored row.
    """
    at_risk = sample.counts[::-1].cumsum()[::-1]
    cdf = 1 - np.cumprod(1 - sample.censored * sample.counts / at_risk)
    times = np.append(sample.rows_transposed[0], np.inf)
    return times[cdf.searchsorted(rng.random(size), "right")]
