"""The estimator for mixtures of Weibulls."""

from __future__ import annotations

from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .._data.validation import checked, checked_weights
from .._docs import documented
from .._families.parameters import component_order
from .._families.weibull.family import Weibulls, weibull_means
from .._families.weibull.step import MAX_LOG_HAZARD_AT_ENTRY, MAX_SHAPE, MIN_SHAPE
from .._methods.rounding import SHIFTS
from .._methods.weibull.method import WeibullMethod
from .._shell.base import BaseMixture
from .._sklearn import NON_NEGATIVE, one_of


@documented
class WeibullMixture(BaseMixture):
    """Mixture of Weibull distributions, for lifetimes whose hazard rises or falls.

    The share that survives beyond x is ``sum_j weight_j * exp(-(x / scale_j) ** shape_j)``.
    A shape below 1 means early failures, 1 a steady rate, and above 1 wear-out. The
    likelihood is unbounded as a shape grows, so the shapes are penalised and spurious maxima
    are passed over. Several features are independent within a component.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    penalty : "auto" or float, default="auto"
        The strength a of the term ``-a * (r - log(r) - 1)`` that each shape adds to the
        log-likelihood. Here ``r = shape / max(pooled shape, 1)``, and the pooled shape is that
        of one Weibull whose logarithms vary as much as those of all rows. "auto" is
        ``1 / sqrt(n)``, and 0 gives plain maximum likelihood.
    truncation : float or (low, None), default=0
        Rows with a value below this were never recorded. ``low`` is a number or one per
        feature, and is the same for every row. ``weights_`` are then the components' shares of
        the recorded rows.
    rounding : {"auto", "floor", "nearest", "ceil"}, default="auto"
        How durations were rounded to ``resolution``. "ceil" suits those that are counted from
        1. "auto" takes "nearest", unless the shortest durations show another way.
    $search_parameters

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Mixing weights. Components are ordered by the mean of the first feature.
    shapes_ : ndarray of shape (n_components, n_features)
        The components' shapes, from 0.05 to a million.
    scales_ : ndarray of shape (n_components, n_features)
        Their scales: the durations by which 63% have ended, before any truncation.
    means_ : ndarray of shape (n_components, n_features)
        Their means, before any truncation. These follow from the shapes and scales.
    penalty_ : float
        The strength of the penalty that was used.
    $fit_attributes

    Notes
    -----
    Negative durations are refused. An unrounded duration of exactly 0 is taken, with a
    warning, as shorter than the shortest positive one.

    Examples
    --------
    >>> from skmix import WeibullMixture
    >>> from skmix.datasets import load_lung
    >>> lung = load_lung()
    >>> model = WeibullMixture(1).fit(lung.data, censored=lung.censored)
    >>> model.shapes_.round(2), model.scales_.round()
    (array([[1.32]]), array([[418.]]))
    """

    _method_type = WeibullMethod
    _parameter_constraints = {
        **BaseMixture._parameter_constraints,
        "penalty": [one_of("auto"), NON_NEGATIVE],
        "truncation": [NON_NEGATIVE, "array-like", None],
        "rounding": [one_of("auto", *SHIFTS)],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        penalty: str | float = "auto",
        truncation: Any = 0.0,
        rounding: str = "auto",
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.penalty = penalty
        self.truncation = truncation
        self.rounding = rounding
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        """Return scikit-learn's tags, marked to say that negative values are refused."""
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    @classmethod
    def from_parameters(
        cls, weights: ArrayLike, shapes: ArrayLike, scales: ArrayLike, **params: Any
    ) -> Self:
        """Build a model that is ready to predict, score and sample, from known values.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            Mixing weights that sum to 1.
        shapes : array-like of shape (n_components, n_features)
            From 0.05 to a million. For one feature, a vector will do.
        scales : array-like of shape (n_components, n_features)
            Positive. For one feature, a vector will do.
        **params
            Parameters of the estimator, such as ``truncation``.

        Returns
        -------
        model : WeibullMixture
            Its components are ordered by the mean of the first feature. Attributes that
            describe a fit, such as ``maxima_``, are absent.
        """
        size = np.size(weights), np.shape(shapes)[1] if np.ndim(shapes) == 2 else 1
        weights = checked_weights(weights, "weights", size[0])
        shapes, scales = checked(shapes, "shapes", size), checked(scales, "scales", size)
        if shapes.min() < MIN_SHAPE or shapes.max() > MAX_SHAPE or scales.min() <= 0:
            raise ValueError(
                f"The scales must be positive, and the shapes from {MIN_SHAPE} to "
                f"{MAX_SHAPE:g}."
            )
        given = Weibulls(weights, weibull_means(shapes, scales), shapes, scales)
        order = component_order(given.means)
        model = cls._from_values({k: v[order] for k, v in given._asdict().items()}, params)
        origin = cast(WeibullMethod, model._method()).origin
        least_scales = origin * np.exp(-MAX_LOG_HAZARD_AT_ENTRY / shapes)
        if (scales < least_scales).any():
            raise ValueError(
                "No duration of a component would exceed the truncation. Lower that, or "
                "leave the component out."
            )
        return model
