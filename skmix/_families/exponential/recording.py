"""How durations are rounded and censored, and how to do the same to simulated ones."""

from typing import NamedTuple, Self

import numpy as np

from ..._data.sample import Sample
from ..._typing import Array


class Cells(NamedTuple):
    """In a rounded column, a value stands for a cell of durations.

    A censored value stands for the durations beyond itself.
    """

    step: Array  # each column's width of a cell, or 0 if its values are exact
    zero_step: Array  # that of the first cell, which begins at the origin
    shift: Array  # how far a value lies above the start of its cell, were that a whole step

    @classmethod
    def exact(cls, n_features: int) -> Self:
        return cls(*np.zeros((3, n_features)))

    @property
    def least(self) -> Array:
        """The value of the first cell. It may lie below the origin."""
        return self.zero_step - self.step + self.shift

    def scaled(self, factors: Array) -> "Cells":
        return Cells(*np.multiply(self, factors))


def record_durations(
    rows: Array, like: Sample, cells: Cells, rng: np.random.Generator
) -> Sample:
    """Record standardised durations as those of ``like`` were: censored, then rounded."""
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
    """Draws from the Kaplan-Meier estimate of when observation stops."""
    at_risk = sample.counts[::-1].cumsum()[::-1]
    cdf = 1 - np.cumprod(1 - sample.censored * sample.counts / at_risk)
    times = np.append(sample.rows_transposed[0], np.inf)
    return times[cdf.searchsorted(rng.random(size), "right")]
