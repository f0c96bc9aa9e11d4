"""Missing values ("gaps"), which are NaN: checks before a fit, and imputation for starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array
from .limits import Limits
from .scaling import MAX_COLUMNS_FOR_MATRIX

_N_SWEEPS = 5  # how many times each column's missing values are predicted from the others
_RIDGE = 0.1  # the share of each variance that is added, since the rows may be few


def filled(rows_transposed: Array, counts: Array) -> Array:
    """Return the values with each NaN imputed by a ridge regression on the other columns.

    ``rows_transposed`` and the result have shape (n_features, n_rows), and ``counts`` holds the
    rows' weights. A prediction is clipped to its column's observed range. With more than
    ``MAX_COLUMNS_FOR_MATRIX`` features, the column's mean is used instead.

    The imputed values only serve to make starts. No likelihood sees them.
    """
    gaps, weights = np.isnan(rows_transposed), counts / counts.sum()
    known = np.where(gaps, 0.0, rows_transposed)
    means = known @ weights / (~gaps @ weights + 1e-300)
    centred = np.where(gaps, 0.0, rows_transposed - means[:, None])
    lows, highs = centred.min(axis=1), centred.max(axis=1)
    for _ in range(_N_SWEEPS if len(rows_transposed) <= MAX_COLUMNS_FOR_MATRIX else 0):
        covariance = centred * weights @ centred.T
        spreads = np.sqrt(covariance.diagonal()) + 1e-100
        correlation = covariance / spreads / spreads[:, None]
        precision = np.linalg.inv(correlation + _RIDGE * np.eye(len(rows_transposed)))
        for f in np.flatnonzero(gaps.any(axis=1)):
            slopes = precision[f] / precision[f, f] * spreads[f] / spreads
            predictions = centred[f, gaps[f]] - slopes @ centred[:, gaps[f]]
            centred[f, gaps[f]] = predictions.clip(lows[f], highs[f])
    return np.where(gaps, centred + means[:, None], rows_transposed)


def check_columns(
    X: Array, weights: Array | None, limits: Limits | None, names: Sequence[Any]
) -> None:
    """Raise ValueError if in any column every value is missing or at a detection limit.

    Rows of zero weight do not count. ``names`` has each column's name, for the message.
    """
    measured = limits.within(limits.clip(X)) if limits else ~np.isnan(X)
    has_measurement = (measured if weights is None else measured[weights > 0]).any(axis=0)
    if not has_measurement.all():
        empty = ", ".join(repr(names[f]) for f in np.flatnonzero(~has_measurement).tolist())
        raise ValueError(
            f"In X, column {empty} has no observed value: all are missing (NaN) or at a "
            "detection limit. Remove it."
        )


def any_missing(X: Array) -> bool:
    return bool(X.size and np.isnan(X.max()))
