"""Converts scikit-learn's GaussianMixture to a frozen fit, for MixtureDisplay to draw."""

from typing import Any

from sklearn.mixture import GaussianMixture
from sklearn.utils.validation import validate_data

from .._data.validation import FLOATS
from .._estimators.penalized import PenalizedGaussianMixture
from .._methods.fit import Fit
from .._shell.access import method_of
from .._shell.frozen import freeze
from .._typing import Array


def fit_and_rows(model: GaussianMixture, X: Any) -> tuple[Fit, Array]:
    """Return (fit, rows): the model as a frozen ``Fit``, and ``X`` validated against the model.

    The components keep their order. ``rows`` is a float array of shape (n_rows, n_features).
    """
    equivalent = PenalizedGaussianMixture(
        len(model.weights_), covariance_type=model.covariance_type
    )
    return freeze(method_of(equivalent), model, {}), validate_data(
        model, X, dtype=FLOATS, reset=False
    )
