"""All that the selector, the wrappers and the public tools may do beyond the API."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.distributed import is_lazy
from .._families.gaussian.structures import STRUCTURES, Structure
from .._methods.base import Method
from .._methods.fit import Fit
from .._typing import Array
from .base import BaseMixture
from .inputs import check_floats, validated
from .stored import StoredEstimator


def check_mixture(estimator: Any, rows: Rows | None = None) -> None:
    """Refuse anything but one of skmix's mixtures, and censoring if it takes none."""
    if not isinstance(estimator, BaseMixture):
        raise TypeError(
            f"Expected one of skmix's mixtures or a MixtureSelector, got "
            f"{type(estimator).__name__}. Of a pipeline, pass the last step and its own input."
        )
    if rows is not None:
        estimator._check_takes_censored(rows)


def unfrozen(estimator: Any) -> Any:
    """Return what a ``FrozenEstimator`` holds, or any other estimator as it is.

    The result is the user's own object, so clone it before fitting it.
    """
    while isinstance(estimator, FrozenEstimator):
        estimator = estimator.estimator
    return estimator


def is_fitted(estimator: StoredEstimator) -> bool:
    """Whether it has parameters, from ``fit`` or from ``from_parameters``."""
    return hasattr(estimator, "_record")


def frozen_fit(estimator: BaseMixture) -> Fit:
    """The record of the last fit."""
    return estimator._frozen_fit()


def criterion_of(selector: StoredEstimator) -> str:
    """The one that a fitted selector went by, which for some estimators "auto" stands for."""
    return str(selector._record["details"]["criterion"])


def fit_quietly(
    estimator: BaseMixture, rows: Rows, neighbour: Fit | None = None, local: bool = False
) -> list[Warning]:
    """Fit, and return the warnings in place of giving them, which is safe on threads.

    ``neighbour`` and ``local`` are as in ``Method``.
    """
    return estimator._fit(rows, quietly=True, neighbour=neighbour, local=local)


def criteria(estimator: BaseMixture, names: Sequence[str], rows: Rows) -> dict[str, float]:
    """Any of ``score``, ``aic``, ``bic``, ``icl`` and the ``total`` weight, in one pass."""
    return estimator._criteria(names, rows)


def checked_rows(estimator: BaseMixture, X: Any) -> Array:
    """Rows that a fitted estimator accepts, as floats in memory."""
    return validated(estimator, frozen_fit(estimator).method, as_rows(X))


def fit_after_checking(estimator: BaseMixture, X: Array) -> Fit:
    """The last fit, for rows whose shape and names a wrapper has checked already."""
    fit = frozen_fit(estimator)
    check_floats(type(estimator).__name__, fit.method, X)
    return fit


def method_of(estimator: BaseMixture) -> Method:
    """Return the method of the last fit, or else the one that the next fit would use."""
    return frozen_fit(estimator).method if is_fitted(estimator) else estimator._method()


def load_sample(estimator: BaseMixture, rows: Rows) -> Sample:
    """The data prepared as the last fit prepared its own, or else as the next would."""
    method = method_of(estimator)
    X = validated(estimator, method, rows.X, reset=not is_fitted(estimator))
    return method.load(rows.with_X(X))


def training_sample(estimator: BaseMixture, rows: Rows) -> Sample:
    """The same, less any rows that the fit left out."""
    return frozen_fit(estimator).fitted_rows(load_sample(estimator, rows))


def resized(estimator: BaseMixture, n_components: int, **params: Any) -> BaseMixture:
    """An unfitted copy with so many components, and no initial values if that is a change.

    Components are added, or free ones taken away, after those that ``fixed`` describes.
    """
    copy = clone(estimator).set_params(**params)
    if n_components != copy.n_components:
        inits = {"weights_init", "means_init", "precisions_init"} & set(copy.get_params())
        copy.set_params(n_components=n_components, **dict.fromkeys(inits))
    if isinstance(fixed := copy.get_params().get("fixed"), dict):
        structure = STRUCTURES.get(copy.get_params().get("covariance_type"))
        copy.fixed = {
            name: _resized_fixed_values(name, known, n_components, structure)
            for name, known in fixed.items()
        }
    return copy


def _resized_fixed_values(
    name: str, known: Any, n_components: int, structure: Structure | None
) -> Any:
    if known is None:
        return None
    if name != "covariances" or structure is None or not structure.tied:
        return _padded_with_nan(known, n_components)
    if structure.compact:
        return known
    known = np.atleast_1d(np.array(known, float))
    return known[np.minimum(np.arange(n_components), len(known) - 1)]


def _padded_with_nan(known: Any, n_components: int) -> Array:
    """Known values with an entry for each component; too many if some would be lost."""
    known = np.atleast_1d(np.array(known, float))
    if not np.isnan(known[n_components:]).all():
        return known
    free = np.full((n_components, *known.shape[1:]), np.nan)
    return np.concatenate([known, free])[:n_components]


def check_parameters(estimator: BaseMixture) -> None:
    """Refuse, by name, any parameter that ``fit`` would refuse."""
    estimator._validate_params()


def as_rows(X: Any) -> Any:
    """``X`` in memory, with a plain vector taken as one feature."""
    if is_lazy(X):
        raise TypeError("This needs all rows in memory. Pass X.compute() or a subsample.")
    if np.ndim(X) != 1:
        return X
    named = isinstance(getattr(X, "name", None), str) and hasattr(X, "to_frame")
    return X.to_frame() if named else np.reshape(np.asanyarray(X), (-1, 1))
