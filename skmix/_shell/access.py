"""Functions through which the rest of skmix reaches the private parts of a mixture estimator.

The selector, the classifier, the outlier detector, ``skmix.inference`` and ``skmix.plotting``
call these for whatever they need beyond a mixture's public API.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from .._data.mixed.schema import Schema
from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.distributed import is_lazy
from .._families.gaussian.structures import STRUCTURES, Structure
from .._methods.base import Method
from .._methods.fit import Fit
from .._methods.mixed.method import MixedMethod
from .._typing import Array
from .base import BaseMixture
from .inputs import check_floats
from .stored import StoredEstimator


def check_mixture(estimator: Any, rows: Rows | None = None) -> None:
    """Raise TypeError unless ``estimator`` is one of skmix's mixtures.

    If ``rows`` are given, also raise if they are marked as censored and the mixture takes no
    censoring.
    """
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
    """Return True if the estimator has been fitted, or was built by ``from_parameters``."""
    return hasattr(estimator, "_record")


def takes_mixed_types(estimator: Any) -> bool:
    """Return True if the estimator is a mixture that codes its table under a schema."""
    return isinstance(estimator, BaseMixture) and estimator._method_type is MixedMethod


def mixed_type_from_values(
    estimator: BaseMixture, values: dict[str, Any], schema: Schema
) -> BaseMixture:
    """Return a clone of a ``MixedTypeMixture`` with given parameters and no record of a search.

    ``values`` has the weights, means, probabilities, resolution and so on, by attribute name
    without the final "_". They describe the columns of ``schema``, in the data's units.
    """
    model = clone_with_n_components(estimator, len(values["weights"]))
    with model._draft() as draft:
        draft._record["details"]["schema"] = schema.to_plain()
        draft._set_fitted({**values, "n_features_in": len(schema.features)})
    return model


def frozen_fit(estimator: BaseMixture) -> Fit:
    """Return the estimator's last fit as a ``Fit``; raise NotFittedError if it has none."""
    return estimator._frozen_fit()


def criterion_of(selector: StoredEstimator) -> str:
    """Return the name of the criterion by which a fitted selector chose its winner.

    It can differ from the ``criterion`` parameter, since for exponentials "auto" stands for
    "evidence".
    """
    return str(selector._record["details"]["criterion"])


def fit_quietly(
    estimator: BaseMixture, rows: Rows, neighbour: Fit | None = None, local: bool = False
) -> list[Warning]:
    """Fit the estimator in place, and return its warnings without issuing them.

    Unlike catching warnings, this is safe on threads. ``neighbour`` is a fit to the same data
    from which to start, or None. With ``local``, the fit takes the nearest maximum and does not
    search. Both are fields of ``Method``.
    """
    return estimator._fit(rows, quietly=True, neighbour=neighbour, local=local)


def criteria(estimator: BaseMixture, names: Sequence[str], rows: Rows) -> dict[str, float]:
    """Return the named criteria of a fitted mixture on ``rows``, by name, from one pass.

    ``names`` may have "score" (the mean log-likelihood), "aic", "bic", "icl" and "total" (the
    weight of the rows in which anything is observed).
    """
    return estimator._criteria(names, rows)


def checked_rows(estimator: BaseMixture, X: Any) -> Array:
    """Return ``X`` validated for a fitted mixture, as floats of shape (n_rows, n_features).

    A vector is taken as one feature, and a Dask array is refused.
    """
    return estimator._validated(frozen_fit(estimator), vector_as_column(X))


def fit_after_checking(estimator: BaseMixture, X: Array) -> Fit:
    """Return the estimator's last fit, after refusing any value in ``X`` that it cannot take.

    ``X`` holds floats of shape (n_rows, n_features). The caller, a classifier or a detector,
    has already checked its shape and column names.
    """
    fit = frozen_fit(estimator)
    check_floats(type(estimator).__name__, fit.method, X)
    return fit


def method_of(estimator: BaseMixture) -> Method:
    """Return the method of the last fit, or else the one that the next fit would use."""
    return frozen_fit(estimator).method if is_fitted(estimator) else estimator._method()


def load_sample(estimator: BaseMixture, rows: Rows) -> Sample:
    """Return ``rows`` as a sample, validated and prepared by the estimator's method.

    The method is that of the last fit. If the estimator is not fitted, it is the one that the
    next fit would use, and the estimator's ``n_features_in_`` and feature names are set from
    the rows.
    """
    if not is_fitted(estimator):
        method, rows, *_ = estimator._read_training_rows(rows, estimator)
        return method.load(rows)
    fit = frozen_fit(estimator)
    return fit.method.load(rows.with_X(estimator._validated(fit, rows.X)))


def training_sample(estimator: BaseMixture, rows: Rows) -> Sample:
    """Return ``rows`` as a fitted estimator's sample, less any rows that its fit left out.

    For example, a mixture of exponentials may have left out durations of exactly 0.
    """
    return frozen_fit(estimator).fitted_rows(load_sample(estimator, rows))


def clone_with_n_components(
    estimator: BaseMixture, n_components: int, **params: Any
) -> BaseMixture:
    """Return an unfitted clone of the estimator that has ``n_components`` and ``params`` set.

    If the number of components changes, ``weights_init``, ``means_init`` and
    ``precisions_init`` become None. The arrays in ``fixed`` are resized too: free components
    are added or removed after the components that ``fixed`` describes.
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
    """Return the entry ``fixed[name]``, given as ``known``, resized to ``n_components``.

    Components lie along axis 0, and added ones are free (NaN). Tied covariances are the
    exception: they come back unchanged if only one is stored, and otherwise are cut short or
    extended by repeating the last. None stays None. ``structure`` is the estimator's covariance
    structure, or None if it has no valid one.
    """
    if known is None:
        return None
    if name != "covariances" or structure is None or not structure.tied:
        return _padded_with_nan(known, n_components)
    if structure.compact:
        return known
    known = np.atleast_1d(np.array(known, float))
    return known[np.minimum(np.arange(n_components), len(known) - 1)]


def _padded_with_nan(known: Any, n_components: int) -> Array:
    """Return ``known`` as floats, padded with NaN or cut to ``n_components`` along axis 0.

    If cutting would drop a value that is not NaN, the array keeps its length, so that the fit
    refuses it.
    """
    known = np.atleast_1d(np.array(known, float))
    if not np.isnan(known[n_components:]).all():
        return known
    free = np.full((n_components, *known.shape[1:]), np.nan)
    return np.concatenate([known, free])[:n_components]


def check_parameters(estimator: BaseMixture) -> None:
    """Raise ValueError, naming the parameter, if one breaks the estimator's constraints."""
    estimator._validate_params()


def vector_as_column(X: Any) -> Any:
    """Return a vector ``X`` as a table of one column, and any other ``X`` unchanged.

    A named series becomes a data frame, and so keeps its name. A Dask collection raises
    TypeError.
    """
    if is_lazy(X):
        raise TypeError("This needs all rows in memory. Pass X.compute() or a subsample.")
    if np.ndim(X) != 1:
        return X
    named = isinstance(getattr(X, "name", None), str) and hasattr(X, "to_frame")
    return X.to_frame() if named else np.reshape(np.asanyarray(X), (-1, 1))
