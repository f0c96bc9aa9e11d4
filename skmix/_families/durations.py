"""What the families for durations share: an origin, rounding cells and simulated censoring.

``Exponential`` and ``Weibull`` subclass ``DurationFamily``. Their steps of EM see durations
that count from the origin, which is the lower truncation or else 0.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.cells import Cells, record_durations
from .._data.sample import Sample
from .._typing import Array
from .base import Family


class DurationFamily(Family):
    """A family of durations that may be rounded, censored, and truncated from below."""

    # At run time, a property would keep a dataclass from having the field.
    if TYPE_CHECKING:

        @property
        def cells(self) -> Cells:
            """How each feature was rounded."""

        @property
        def origin(self) -> Any:
            """Where durations count from: a number, or one for each feature."""

        @property
        def slack(self) -> Array | float:
            """How far below the origin rounding can put a value."""

    # Predicting

    def log_density(self, params: Array, X: Array) -> Array:
        """Return the log-density at each row of ``X``, or -inf where truncation excludes it."""
        log_density = Family.log_density(self, params, self._to_durations(X))
        log_density[self._truncated_rows(X)] = -np.inf
        return log_density

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """Return the rows' log-likelihoods, stacked on each component's probabilities.

        The shape is (1 + n_components, n_rows). A row that truncation excludes has the
        log-likelihood -inf, and the probabilities of the nearest row that it allows.
        """
        out = Family.posterior(self, params, self._to_durations(X), censored)
        out[0, self._truncated_rows(X)] = -np.inf
        return out

    def _to_durations(self, X: Array) -> Array:
        """Return ``X`` minus the origin, raised to at least 0.

        Where rounding gives the first cell a negative value, that value is the bound instead.
        """
        return np.maximum(X.astype(float) - self.origin, np.minimum(self.cells.least, 0.0))

    def _truncated_rows(self, X: Array) -> Array:
        """Return the indices of the rows of ``X`` with a value too far below the origin.

        Such rows could not have been recorded. An index is repeated for each such value.
        """
        least = self.origin * (1 - np.finfo(X.dtype).eps) - self.slack
        return np.flatnonzero(least > X) // X.shape[1]

    # Simulating and describing

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return drawn ``rows`` as a standardised sample, censored and rounded like ``like``.

        The rows, of shape (n_rows, n_columns), and this family are in the data's units.
        """
        scaling = like.scaling
        cells = Cells(*np.array(self.cells)[:, scaling.kept]).scaled(1 / scaling.scale)
        return record_durations(scaling.standardize(rows), like, cells, rng)

    def cell_shifts(self, steps: Array) -> Array:
        """Return how far each feature's rounded values lie above the start of their cells."""
        return self.cells.shift
