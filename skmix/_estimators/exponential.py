"""The estimator for mixtures of exponentials."""

from __future__ import annotations

from typing import Any, Self

from numpy.typing import ArrayLike

from .._data.validation import checked_mixture
from .._docs import documented
from .._families.parameters import component_order
from .._methods.exponential.method import ExponentialMethod
from .._methods.exponential.strategies import STRATEGIES
from .._methods.rounding import SHIFTS
from .._shell.base import BaseMixture
from .._sklearn import LIMITS_AND_FIXED_CONSTRAINTS, NON_NEGATIVE, count, one_of


@documented
class ExponentialMixture(BaseMixture):
    """Mixture of exponential distributions, for waiting times, dwell times and lifetimes.

    Maximises the likelihood of ``sum_j weight_j * exp(-x / mean_j) / mean_j``. A few tiny
    durations give it spurious maxima, so the starts decide the result [1]_. Several
    features are independent within a component.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    strategy : {"screened", "mean", "minmax", "maximum", "multistart"}, default="screened"
        "screened" searches widely and sets spurious maxima aside. The rest are the
        paper's, run by plain EM with its rule (2.11) at accuracy ``tol``: from half and
        1.5 times the mean, from the least and greatest value, from both of those, and
        from 64 starts, which here are mostly random.
    n_trim : int, default=0
        Leave out so many of the smallest observations (the paper's e). The rest are
        fitted as a whole sample, so the smallest mean comes out too high. To estimate it, give
        the largest value that is left out as ``truncation``.
    truncation : (low, high) or float, default=0
        Rows with a value outside were never recorded. Each is None, a number, or one per
        feature, and a single number is ``low``. ``weights_`` are then the components' shares
        of the recorded rows.
    $detection_limits
    $fixed
    rounding : {"auto", "floor", "nearest", "ceil"}, default="auto"
        How durations were rounded to ``resolution``. "ceil" suits those that are counted from
        1, such as days of stay or frames. "auto" tells from the shortest durations.
    $search_parameters

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Mixing weights. Components are ordered by the mean of the first feature.
    means_ : ndarray of shape (n_components, n_features)
        The components' means, before any truncation.
    rates_ : ndarray of shape (n_components, n_features)
        One over the means.
    $fit_attributes

    Notes
    -----
    Each entry of ``maxima_`` also has ``derivative_criterion`` and ``cube_criterion``;
    ``kind``, which is "strict maximum", "saddle", "homogeneous" or "undecided"; and
    ``n_small``, the rows that the Bayes rule gives the component of smallest mean.

    References
    ----------
    .. [1] Seidel and Sevcikova. Types of likelihood maxima in mixture models and their
       implication on the performance of tests.

    Examples
    --------
    >>> from skmix import ExponentialMixture
    >>> from skmix.datasets import load_coal_intervals
    >>> model = ExponentialMixture(2, random_state=0).fit(load_coal_intervals().data)
    >>> model.weights_.round(2), model.means_.ravel().round()
    (array([0.82, 0.18]), array([135., 575.]))
    """

    _method_type = ExponentialMethod
    _added_parameters = {"rounding": "auto", "detection_limits": None, "fixed": None}
    _parameter_constraints = {
        **BaseMixture._parameter_constraints,
        "strategy": [one_of(*STRATEGIES)],
        "n_trim": [count(0)],
        "truncation": [NON_NEGATIVE, "array-like", None],
        **LIMITS_AND_FIXED_CONSTRAINTS,
        "rounding": [one_of("auto", *SHIFTS)],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        strategy: str = "screened",
        n_trim: int = 0,
        truncation: Any = 0.0,
        detection_limits: Any = None,
        fixed: dict[str, ArrayLike] | None = None,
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
        self.strategy = strategy
        self.n_trim = n_trim
        self.truncation = truncation
        self.detection_limits = detection_limits
        self.fixed = fixed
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
    def from_parameters(cls, weights: ArrayLike, means: ArrayLike, **params: Any) -> Self:
        """Build a model that is ready to predict, score and sample, from known values.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            Mixing weights that sum to 1.
        means : array-like of shape (n_components, n_features)
            Positive means. For one feature, a vector will do.
        **params
            Parameters of the estimator, such as ``truncation``.

        Returns
        -------
        model : ExponentialMixture
            Its components are ordered by the mean of the first feature. Attributes that
            describe a fit, such as ``maxima_``, are absent.
        """
        weights, means = checked_mixture(weights, means)
        if means.min() <= 0:
            raise ValueError("The means of exponentials are positive. Give values above 0.")
        order = component_order(means)
        return cls._from_values({"weights": weights[order], "means": means[order]}, params)

    def _set_fitted(self, values: dict[str, Any]) -> None:
        """Set the attributes in ``values``, and ``rates_`` as one over the means."""
        super()._set_fitted(values | {"rates": 1 / values["means"]})
