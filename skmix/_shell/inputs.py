"""Validate the ``X`` that an estimator is given, and convert it to floats.

This is the first step of every fit and prediction. The estimator's method decides whether
missing values and Dask arrays are accepted, and which values its family can describe.
"""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .._data.frames import TimeUnits, as_numbers, columns_to_convert, time_units_of
from .._data.gaps import any_missing
from .._data.kinds import column_names, columns_of, is_frame
from .._data.misread import empty_last_column
from .._data.validation import FLOATS, as_numpy, check_no_infinity
from .._engine.distributed import is_lazy, rechunk_by_rows
from .._methods.base import NO_MISSING, Method
from .._typing import Array


def validated(estimator: BaseEstimator, method: Method, X: Any, reset: bool = False) -> Any:
    """Return ``X`` as checked floats of shape (n_rows, n_features), or as a Dask array.

    A Dask array comes back with all columns in each block, and its values are not yet checked.
    With ``reset``, the estimator records the number, names and time units of the columns.
    Without it, ``X`` must agree with what was recorded.
    """
    name = type(estimator).__name__
    if is_lazy(X):
        if not method.takes_dask:
            raise TypeError(
                f"{name} needs all rows in memory and does not take Dask collections. Pass "
                "X.compute() or a subsample, or use PenalizedGaussianMixture, "
                "StudentMixture or ExponentialMixture."
            )
        return _validated_dask_array(estimator, rechunk_by_rows(X), reset)
    X = as_floats(estimator, X, reset)
    check_floats(name, method, X)
    return X


def check_floats(estimator_name: str, method: Method, X: Array) -> None:
    """Raise ValueError if ``X`` has NaN or other values that ``method`` does not take.

    ``X`` holds floats of shape (n_rows, n_features). Under scikit-learn's ``assume_finite``,
    NaN is not looked for.
    """
    refuses_missing = not (method.takes_missing or get_config()["assume_finite"])
    if refuses_missing and any_missing(X):
        raise ValueError(NO_MISSING.format(estimator_name))
    method.check_rows(X)


def as_floats(estimator: BaseEstimator, X: Any, reset: bool) -> Array:
    """Return an in-memory ``X`` as floats of shape (n_rows, n_features), with NaN allowed.

    With ``reset``, the estimator records the number, names and time units of the columns, and
    dates and durations are counted in their column's unit. Without it, ``X`` must agree with
    what was recorded, and times are counted in the recorded units.
    """
    # A shortcut, since scikit-learn's checks would take longer than a prediction.
    if _is_finite_float_table(X):
        if reset:
            set_time_units(estimator, None)
        return validate_data(estimator, X, reset=reset, skip_check_array=True)
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError(f"{type(estimator).__name__} takes no LazyFrame. Pass X.collect().")
    numbers = np.asarray(X) if isinstance(X, list | tuple) else X
    if not isinstance(numbers, np.ndarray):  # masked times would lose their unit
        numbers = as_numpy(numbers)
    columns = columns_to_convert(numbers)
    if reset:
        set_time_units(estimator, time_units_of(columns))
    if columns:
        validate_data(estimator, numbers, reset=reset, skip_check_array=True)
        numbers = as_numbers(columns, None if reset else time_units(estimator))
    elif np.ma.isMaskedArray(numbers):
        numbers = as_numpy(numbers)
    checks = {"dtype": FLOATS, "ensure_all_finite": "allow-nan"}
    try:
        if columns:
            floats = check_array(numbers, estimator=estimator, input_name="X", **checks)
        else:
            floats = validate_data(estimator, numbers, reset=reset, **checks)
    except ValueError as error:
        if "infinity" in str(error):
            check_no_infinity(numbers, column_names(X) if is_frame(X) else None)
        raise
    if reset and np.isnan(floats[0, -1]) and is_frame(X) and np.isnan(floats[:, -1]).all():
        raise ValueError(empty_last_column(column_names(X)[-1]))
    return floats


def _is_finite_float_table(X: Any) -> bool:
    """Return True for a plain, non-empty 2-D array of float64 whose values are all finite.

    The test is on the sum, so finite values whose sum overflows also give False.
    """
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype != np.float64 or not X.size:
        return False
    with np.errstate(all="ignore"):
        return bool(np.isfinite(X.sum()))


def time_units(estimator: BaseEstimator) -> TimeUnits:
    """Return the time unit of each column in the last fit, or None if it had no times.

    A column of plain numbers has the entry None.
    """
    record = getattr(estimator, "_record", None)
    return record["details"].get("time_units") if record else None


def set_time_units(estimator: BaseEstimator, units: TimeUnits) -> None:
    """Store the columns' time units in the estimator's details; None removes the entry.

    An estimator that has no ``_record`` is left unchanged.
    """
    if record := getattr(estimator, "_record", None):
        record["details"].pop("time_units", None)
        if units:
            record["details"]["time_units"] = list(units)


def _validated_dask_array(estimator: BaseEstimator, X: Any, reset: bool) -> Any:
    """Return the Dask array ``X`` after checking its shape, with any times turned to floats.

    With ``reset``, the estimator records the number of columns and their time unit. Times are
    converted lazily, and counted in the recorded units.
    """
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    holds_times = X.dtype.kind in "mM"
    if reset:
        set_time_units(estimator, [X.dtype.name] * X.shape[1] if holds_times else None)
    if not holds_times:
        return X
    return X.map_blocks(_block_as_numbers, time_units(estimator), meta=np.empty((0, 0)))


def _block_as_numbers(block: Array, units: TimeUnits) -> Array:
    """Return a block of dates or durations as floats, counted in ``units``."""
    return as_numbers(columns_of(block), units)
