"""Detection limits, which censor values, and truncation, which keeps rows from being recorded.

A method builds ``Limits`` from the estimator's parameters and applies them to the rows before
it prepares a sample. The families read a standardised copy, ``Scaling.limits``.
"""

from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from .._typing import Array

# In standardised coordinates, a value within this relative distance of a detection limit
# counts as on it.
_LIMIT_TOLERANCE = 1e-12
# The relative errors of a few operations in float32 and in float64.
_FLOAT32_ERROR = 2 * float(np.finfo(np.float32).eps)
_FLOAT64_ERROR = 8 * float(np.finfo(float).eps)
# The most that is put down to float32 error in a value near a limit, over its column's spread.
_MAX_RELATIVE_ERROR = 1e-3


class Limits(NamedTuple):
    """The detection limits and the truncation bounds of every column.

    Each field has shape (n_columns,), and is infinite where there is no limit. A value at or
    beyond ``low`` or ``high`` is censored: it is only known to lie beyond that limit. A row
    with a value outside ``least`` to ``most`` was never recorded. The methods take ``X`` of
    shape (n_rows, n_columns), in the same units as the limits.
    """

    low: Array  # the lower detection limit
    high: Array  # the upper detection limit
    least: Array  # the lower truncation bound
    most: Array  # the upper truncation bound

    @classmethod
    def none(cls, n_columns: int) -> Self:
        """Return limits that are all infinite, and so censor and truncate nothing."""
        return cls(*np.outer([-1, 1, -1, 1], np.full(n_columns, np.inf)))

    @property
    def censors(self) -> Array:
        """A mask of the columns that have a detection limit, shape (n_columns,)."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def truncates(self) -> Array:
        """A mask of the columns that have a truncation bound, shape (n_columns,)."""
        return np.isfinite(self.least) | np.isfinite(self.most)

    @property
    def limited(self) -> Array:
        """A mask of the columns with a detection limit or truncation, shape (n_columns,)."""
        return self.censors | self.truncates

    def any(self) -> bool:
        """Return True if any column has a detection limit or a truncation bound."""
        return bool(np.isfinite(self).any())

    def shifted(self, offset: Array) -> "Limits":
        """Return the detection limits and truncation bounds, each with ``offset`` added.

        ``offset`` is a number, or one for each column.
        """
        return Limits(*np.add(self, offset))

    def standardized(self, center: Array, scale: Array, kept: Array) -> "Limits":
        """Return the limits of the columns ``kept``, as ``(limit - center) / scale``.

        ``center`` and ``scale`` have shape (n_columns,). The detection limits are moved inward
        very slightly, so that a value on a limit is still censored after the rounding error of
        standardising it.
        """
        low, high, least, most = ((np.array(self) - center) / scale)[:, kept]
        low = np.maximum(low * (1 - _LIMIT_TOLERANCE), low * (1 + _LIMIT_TOLERANCE))
        high = np.minimum(high * (1 - _LIMIT_TOLERANCE), high * (1 + _LIMIT_TOLERANCE))
        return Limits(low, high, least, most)

    def within(self, X: Array) -> Array:
        """Return a mask of the entries of ``X`` that are neither missing nor censored."""
        return (self.low < X) & (self.high > X)

    def clip(self, X: Array) -> Array:
        """Return ``X`` with each value at or beyond a detection limit set to that limit.

        A limit of 0.1 is another number in float32, so both are compared in the dtype of ``X``.
        """
        if not self.censors.any():
            return X
        low, high = self.low.astype(X.dtype), self.high.astype(X.dtype)
        return np.where(low >= X, self.low, np.where(high <= X, self.high, X))

    def column_spreads(self, X: Array) -> Array:
        """Return the interquartile range of each column's distinct values, shape (n_columns,).

        A column that has no limit, or no value, gets 0.
        """
        spreads = np.zeros(X.shape[1])
        for f in np.flatnonzero(self.limited):
            values = np.unique(X[~np.isnan(X[:, f]), f])
            if values.size:
                spreads[f] = float(values[3 * values.size // 4]) - values[values.size // 4]
        return spreads

    def snap(self, X: Array, spreads: Array) -> Array:
        """Return ``X`` in float64, with values within rounding error of a limit set to it.

        3 x 0.1 is not 0.3, and less so in float32. That error is relative to the limit, but is
        taken to be small beside ``spreads``, as a time stamp's error must be. ``spreads`` has
        the interquartile range of each column's distinct training values, shape (n_columns,).
        """
        X = X.astype(float)
        for kind, f in np.argwhere(np.isfinite(self)).tolist():
            limit, spread = self[kind][f], spreads[f]
            error = min(_FLOAT32_ERROR * abs(limit), _MAX_RELATIVE_ERROR * spread)
            error += _FLOAT64_ERROR * (abs(limit) + spread)
            # From inside a detection limit, or from outside a truncation.
            distances = (X[:, f] - limit) * (1, -1, -1, 1)[kind]
            X[(distances > 0) & (distances <= error), f] = limit
        return X

    def outside(self, X: Array) -> Array:
        """Return a mask of the entries beyond a truncation bound by more than float32 error."""
        eps = np.finfo(np.float32).eps
        least, most = self.least - eps * abs(self.least), self.most + eps * abs(self.most)
        return (least > X) | (most < X)

    def truncated(self, distributions: list[Any]) -> list[Any]:
        """Return SciPy's distributions of one feature, cut off at any truncation bounds."""
        from scipy.stats import truncate

        if not self.truncates.any():
            return distributions
        return [
            truncate(each, self.least.item(), self.most.item()) for each in distributions
        ]

    def check_rows(self, X: Array) -> None:
        """Raise ValueError if ``X`` has a value beyond a truncation bound.

        Values beyond a detection limit must already have been moved onto that limit.
        """
        if self.truncates.any() and (outside := np.argwhere(self.outside(X))).size:
            i, f = outside[0]
            raise ValueError(
                f"Column {f} of X has the value {X[i, f]:g}, but truncation says that only "
                f"values from {self.least[f]:g} to {self.most[f]:g} were recorded. Widen "
                "truncation, or remove such rows."
            )


def checked_limits(detection_limits: Any, truncation: Any, n_columns: int) -> Limits:
    """Return the ``Limits`` that the estimator's parameters declare, or raise ValueError.

    Each parameter is None or a pair (low, high). A single number as ``truncation`` is a lower
    bound.
    """
    if isinstance(truncation, Real):
        truncation = (truncation, None)
    limits = Limits(
        *_checked_pair(detection_limits, "detection_limits", n_columns),
        *_checked_pair(truncation, "truncation", n_columns),
    )
    for limit in (limits.low, limits.high):
        if (np.isfinite(limit) & ((limit <= limits.least) | (limit >= limits.most))).any():
            raise ValueError(
                f"detection_limits={detection_limits!r} must lie strictly inside "
                f"truncation={truncation!r}, since nothing beyond that was recorded."
            )
    return limits


def _checked_pair(pair: Any, name: str, n_columns: int) -> tuple[Array, Array]:
    """Return the lower and upper limits in the parameter ``name``, each of shape (n_columns,).

    None and NaN mean no limit, and become infinite. An invalid pair raises ValueError.
    """
    try:
        low, high = (
            np.broadcast_to(np.array(limit, float), n_columns)
            for limit in ((None, None) if pair is None else pair)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair (low, high), each of which is None, a number, or one "
            f"number for each of the {n_columns} feature(s). Got {pair!r}."
        ) from None
    low = np.where(np.isnan(low), -np.inf, low)
    high = np.where(np.isnan(high), np.inf, high)
    if (low >= high).any():
        raise ValueError(f"In {name}={pair!r}, low must be below high.")
    return low, high
