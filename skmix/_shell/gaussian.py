"""Base classes for the estimators that have ``covariances_``: all but the exponential one."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import UNUSED

from .._data.validation import check_positive_definite, checked, checked_mixture
from .._families.gaussian.structures import STRUCTURES
from .._families.parameters import component_order
from .base import BaseMixture


class BaseGaussianMixture(BaseMixture):
    """A mixture with the attributes of scikit-learn's ``GaussianMixture``."""

    # Metadata routing does not offer ``censored`` to an estimator that would refuse it.
    __metadata_request__fit = {"censored": UNUSED}
    __metadata_request__score = {"censored": UNUSED}

    def _set_fitted(self, values: dict[str, Any]) -> None:
        """Set the attributes in ``values``, and the precisions, from the covariances."""
        structure = STRUCTURES[self._record["settings"].get("covariance_type", "full")]
        covariances = structure.from_public(values["covariances"], *values["means"].shape)
        super()._set_fitted(structure.attributes(covariances) | values)


class FromParametersMixin:
    """Adds ``from_parameters`` to a mixture whose parts are all Gaussian.

    Weights, means and covariances describe such a mixture in full.
    """

    _from_values: Any  # supplied by ``BaseMixture``

    @classmethod
    def from_parameters(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike, **params: Any
    ) -> Self:
        """Build a model that is ready to predict, score and sample, from known values.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            Mixing weights that sum to 1.
        means : array-like of shape (n_components, n_features)
            For one feature, a vector will do.
        covariances : array-like
            In the shape of ``covariances_``. For one feature, a vector of variances.
        **params
            Parameters of the estimator, such as ``covariance_type``.

        Returns
        -------
        model : object
            Its components are ordered by the mean of the first feature. Attributes that
            describe a fit, such as ``maxima_``, are absent.
        """
        weights, means = checked_mixture(weights, means)
        unfitted: Any = cls(**params)
        unfitted._validate_params()
        structure, order = unfitted._method().structure, component_order(means)
        given = checked(covariances, "covariances", structure.public_shape(*means.shape))
        covariances = structure.from_public(given, *means.shape)
        check_positive_definite(covariances, "covariances")
        if not (
            np.array_equal(structure.to_public(covariances), given)
            and structure.holds_for(covariances)
        ):
            raise ValueError(
                f"covariances do not have the structure {unfitted.covariance_type!r}. Use "
                "covariance_type='full'."
            )
        covariances = covariances[order]
        values = {
            "weights": weights[order],
            "means": means[order],
            "covariances": structure.to_public(covariances),
        }
        return cls._from_values(values, params)
