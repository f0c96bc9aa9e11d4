"""The estimator for components with heavy tails."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._docs import documented
from .._families.gaussian.structures import SKLEARN_NAMES
from .._methods.student.method import StudentMethod
from .._shell.gaussian import BaseGaussianMixture
from .._sklearn import NON_NEGATIVE, between, one_of


@documented
class StudentMixture(BaseGaussianMixture):
    """Mixture of multivariate Student distributions, for groups with heavy tails or outliers.

    Each component is centred at its entry of ``means_`` and has the scale matrix in
    ``covariances_``, as ``scipy.stats.multivariate_t`` has ``loc`` and ``shape`` [1]_. Its
    covariance is that matrix times ``df / (df - 2)``. A far row hardly moves a component, and
    does not need one of its own. Missing values are refused.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    df : "auto" or float, default="auto"
        The degrees of freedom of every component; fewer mean heavier tails. "auto" estimates
        each one's own, between 1 and 1000, where it is as good as Gaussian.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        The structure of the scale matrices, as in ``GaussianMixture``.
    penalty : "auto" or float, default="auto"
        The strength of the penalty of `PenalizedGaussianMixture`, whose scale is always
        estimated here. With 0 the fit is plain maximum likelihood.
    $search_parameters

    Attributes
    ----------
    $gaussian_attributes
    df_ : ndarray of shape (n_components,)
        Each component's degrees of freedom.
    penalty_ : float
        The strength of the penalty that was used.
    penalty_scale_ : ndarray of shape (n_features, n_features) or (n_features,)
        Its scale, in the data's units; for diagonal and spherical matrices, its diagonal.
    penalty_sizes_ : ndarray of shape (n_components,)
        Each component's multiple of that scale.
    $fit_attributes

    References
    ----------
    .. [1] Peel and McLachlan (2000). Robust mixture modelling using the t distribution.
       Statistics and Computing 10, 339-348.

    Examples
    --------
    >>> from skmix import StudentMixture
    >>> from skmix.datasets import load_faithful
    >>> waits = load_faithful().data[:, 1:]
    >>> waits[0] = 790  # a slip of the pen
    >>> StudentMixture(2, random_state=0).fit(waits).means_.ravel().round()
    array([54., 80.])
    """

    _method_type = StudentMethod
    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "df": [one_of("auto"), between(0.1, 1e6)],
        "covariance_type": [one_of(*SKLEARN_NAMES)],
        "penalty": [one_of("auto"), NON_NEGATIVE],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        df: float | str = "auto",
        covariance_type: str = "full",
        penalty: float | str = "auto",
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.df = df
        self.covariance_type = covariance_type
        self.penalty = penalty
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
