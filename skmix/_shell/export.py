"""Convert a fit to scikit-learn's ``GaussianMixture``, for ``to_gaussian_mixture``."""

import numpy as np
from sklearn.mixture import GaussianMixture

from .._families.gaussian.family import Gaussian
from .._families.gaussian.structures import SKLEARN_NAMES, STRUCTURES
from .._methods.fit import Fit


def as_gaussian_mixture(name: str, fit: Fit) -> GaussianMixture:
    """Return a fitted scikit-learn ``GaussianMixture`` that has the parameters of ``fit``.

    A structure that scikit-learn lacks becomes "full", and spherical covariances with a
    constant column become "diag". Raise ValueError if the fit has parts that are not Gaussian,
    detection limits or truncation. ``name`` is the estimator's class name, for the message.
    """
    if not isinstance(family := fit.family, Gaussian):
        raise ValueError(
            f"GaussianMixture cannot express {name}, which has parts that are not Gaussian. "
            "Use PenalizedGaussianMixture."
        )
    if fit.limits.any():
        raise ValueError(
            "GaussianMixture cannot express detection_limits or truncation. For the Gaussians "
            "without them, pass weights_, means_ and covariances_ to from_parameters."
        )
    structure = family.structure
    weights, means, covariances = family.split(fit.params)
    covariance_type = next(
        (key for key in SKLEARN_NAMES if STRUCTURES[key] == structure), "full"
    )
    if fit.constants is not None and structure == STRUCTURES["spherical"]:
        # One variance for all columns cannot hold a constant column's separate spread.
        structure, covariance_type, covariances = (
            STRUCTURES["diag"],
            "diag",
            covariances.copy(),
        )
        covariances[..., fit.constants.columns] = fit.constants.spreads**2
    mixture = GaussianMixture(family.n_components, covariance_type=covariance_type)
    mixture.weights_, mixture.means_ = weights.copy(), means.copy()
    for attribute, value in structure.attributes(covariances).items():
        setattr(mixture, f"{attribute}_", value.copy())
    mixture.n_features_in_ = fit.n_features
    if fit.feature_names is not None:
        mixture.feature_names_in_ = np.array(fit.feature_names, object)
    if training := fit.training:
        mixture.converged_, mixture.n_iter_ = training.converged, training.n_iter
        mixture.lower_bound_ = training.log_likelihood / training.total
    return mixture
