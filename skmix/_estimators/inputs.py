"""What an estimator accepts as data, which its method decides."""

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._data.frames import with_numbers
from .._data.gaps import any_missing
from .._data.validation import FLOATS, as_numpy
from .._engine.distributed import is_lazy, whole_rows
from .._methods.base import NO_MISSING, Method
from .._typing import Array


def validated(estimator: BaseEstimator, method: Method, X: Any, reset: bool = False) -> Any:
    """``X`` as an array of floats, or as a Dask array of whole rows.

    With ``reset`` the estimator takes the number and names of the columns from it.
    """
    name = type(estimator).__name__
    if is_lazy(X):
        if not method.takes_dask:
            raise TypeError(
                f"{name} needs all rows in memory and does not take Dask collections. Pass "
                "X.compute() or a subsample, or use PenalizedGaussianMixture, "
                "StudentMixture or ExponentialMixture."
            )
        return validate_data(estimator, whole_rows(X), reset=reset, skip_check_array=True)
    X = as_floats(estimator, X, reset)
    check_floats(name, method, X)
    return X


def check_floats(name: str, method: Method, X: Array) -> None:
    """Refuse values that the estimator of this name does not take."""
    must_be_whole = not (method.takes_missing or get_config()["assume_finite"])
    if must_be_whole and any_missing(X):
        raise ValueError(NO_MISSING.format(name))
    method.check_rows(X)


def as_floats(estimator: BaseEstimator, X: Any, reset: bool) -> Array:
    """Rows in memory as an array, in which NaN is allowed."""
    return validate_data(
        estimator,
        with_numbers(as_numpy(X)),
        dtype=FLOATS,
        ensure_all_finite="allow-nan",
        reset=reset,
    )
