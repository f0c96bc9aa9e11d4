"""The estimator for the penalised likelihood."""

from __future__ import annotations

from numbers import Real
from typing import Any, Self

from numpy.typing import ArrayLike

from .._data.rows import Rows
from .._docs import documented
from .._engine.distributed import is_lazy
from .._engine.resampling import generator
from .._engine.workers import Workers, one_blas_thread
from .._families.gaussian.structures import STRUCTURES
from .._methods.penalized.method import PenalizedMethod
from .._methods.penalized.stream import check_partial_fit, continue_fit
from .._reports.fit_warnings import collect_fit_warnings, outlier_warnings, warn_caller
from .._shell.access import is_fitted
from .._shell.gaussian import BaseGaussianMixture, FromParametersMixin
from .._shell.inputs import validated
from .._sklearn import LIMITS_AND_FIXED_CONSTRAINTS, NON_NEGATIVE, count, one_of


@documented
class PenalizedGaussianMixture(FromParametersMixin, BaseGaussianMixture):
    """Gaussian mixture with a penalty that keeps every variance away from zero.

    Maximises ``log L - a * sum_j [trace(S_j / covariance_j) + log det covariance_j]``,
    which is equation (4.1) of [1]_ as [2]_ extend it to several features. Here a is
    ``penalty_``, and S_j is ``penalty_sizes_[j] * penalty_scale_``. By default these constants
    are estimated from the data, and the maximum with the most evidence is chosen. Use it in
    place of scikit-learn's ``GaussianMixture``.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    covariance_type : str, default="full"
        "full", "tied", "diag" or "spherical", as in ``GaussianMixture``. Or one of mclust's
        fourteen names, "EII" to "VVV", whose letters say whether the volume, the shape and
        the orientation are equal, varying, or those of the identity matrix. With such a
        name, ``covariances_`` has a whole matrix for each component.
    penalty : "auto", float, "1/n" or "1/sqrt(n)", default="auto"
        The strength a: each component gets 2a imaginary rows of covariance S. With 0 the
        fit is plain maximum likelihood, and collapsed runs are discarded. "auto" estimates
        it, unless ``penalty_scale`` is given: it then means "1/sqrt(n)".
    penalty_scale : {"auto", "within", "interquartile", "sample"}, float or array-like, \
default="auto"
        The scale S: the covariance of a fit in which all components share one, of the
        central half of the rows, or of all rows. Or, in the data's units, a variance,
        one variance per feature, or a matrix. An array of shape (n_components, n_features or
        1, n_features) has a matrix or a row of variances for each component, in the order of
        ``means_``. "auto" estimates the scale, with a size for each component, unless
        ``penalty`` is given: it then means "within".
    reg_covar : float, default=0
        A floor on the variance in every direction, in the data's units. The penalty makes it
        needless for stability.
    init_params : {"auto", "kmeans", "k-means++", "random", "random_from_data"}, default="auto"
        "auto" makes starts of many kinds. The others make all of one kind, as in
        ``GaussianMixture``, but on scaled columns. With ``max_iter=0`` the fit is the start.
    weights_init : array-like of shape (n_components,), default=None
        Initial weights.
    means_init : array-like of shape (n_components, n_features), default=None
        Initial means. If they are given there is one run, from there.
    precisions_init : array-like, default=None
        Initial inverse covariances, in the shape of ``covariances_``.
    keep_order : bool or None, default=None
        With True, component j is the one that began at ``means_init[j]``, as in
        ``GaussianMixture``. With False, the components are sorted by the mean of the first
        feature. None sorts them, and warns if that has changed their order. It has no effect
        without ``means_init``.
    warm_start : bool, default=False
        Continue from the last fit, if that still suits the data and the parameters. Each
        component then keeps its label, even if the means change their order. Otherwise the fit
        starts afresh, and so does the order.
    $detection_limits
        Unless the covariances are diagonal, only one column may have limits or truncation.
    truncation : (low, high) or float, default=None
        Rows with a value outside were never recorded. Each is None, a number, or one per
        feature, and a single number is ``low``. ``means_`` and ``covariances_`` are those
        before truncation, and ``weights_`` are shares of the recorded rows.
    $fixed
        A covariance is fixed whole. The penalty is then not estimated: "auto" means
        "1/sqrt(n)" and "within".
    $search_parameters

    Attributes
    ----------
    $gaussian_attributes
    penalty_ : float
        The strength a that was used.
    penalty_scale_ : ndarray of shape (n_features, n_features) or (n_features,)
        The scale S that was used, in the data's units; for diagonal and spherical
        covariances, its diagonal. If it was estimated, it has the components' average size.
        If one was given for each component, it has them all.
    penalty_sizes_ : ndarray of shape (n_components,)
        Each component's multiple of that scale. They are 1 unless the scale was estimated.
    $fit_attributes

    References
    ----------
    .. [1] Chen, Tan and Zhang (2008). Inference for normal mixtures in mean and variance.
       Statistica Sinica 18, 443-465.
    .. [2] Chen and Tan (2009). Inference for multivariate normal mixtures. Journal of
       Multivariate Analysis 100, 1367-1383.

    Examples
    --------
    >>> from skmix import PenalizedGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> model = PenalizedGaussianMixture(2, random_state=0).fit(load_acidity().data)
    >>> model.means_.ravel().round(2)
    array([4.33, 6.25])
    >>> model.predict([[4.0], [7.0]])
    array([0, 1])
    """

    _method_type = PenalizedMethod
    _added_parameters = {
        "detection_limits": None,
        "truncation": None,
        "fixed": None,
        "reg_covar": 0.0,
        "init_params": "auto",
        "keep_order": None,
    }
    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "covariance_type": [one_of(*STRUCTURES)],
        "penalty": [NON_NEGATIVE, one_of("auto", "1/n", "1/sqrt(n)")],
        "penalty_scale": [
            one_of("auto", "within", "interquartile", "sample"),
            NON_NEGATIVE,
            "array-like",
        ],
        "reg_covar": [NON_NEGATIVE],
        "init_params": [
            one_of("auto", "kmeans", "k-means++", "random", "random_from_data")
        ],
        "max_iter": [count(0, 2**62)],
        "weights_init": ["array-like", None],
        "means_init": ["array-like", None],
        "precisions_init": ["array-like", None],
        "keep_order": ["boolean", None],
        "warm_start": ["boolean"],
        "truncation": [Real, "array-like", None],
        **LIMITS_AND_FIXED_CONSTRAINTS,
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        covariance_type: str = "full",
        penalty: float | str = "auto",
        penalty_scale: str | ArrayLike = "auto",
        reg_covar: float = 0.0,
        init_params: str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        keep_order: bool | None = None,
        warm_start: bool = False,
        detection_limits: Any = None,
        truncation: Any = None,
        fixed: dict[str, ArrayLike] | None = None,
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.penalty = penalty
        self.penalty_scale = penalty_scale
        self.reg_covar = reg_covar
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.keep_order = keep_order
        self.warm_start = warm_start
        self.detection_limits = detection_limits
        self.truncation = truncation
        self.fixed = fixed
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @documented
    def partial_fit(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add one batch of rows to the fit, in constant memory.

        The first call is `fit`. After that, every row seen so far counts equally, and each
        component keeps its label. ``log_likelihood_``, ``log_evidence_`` and the summary are
        then estimates for all those rows, which take the earlier ones to follow the mixture.
        ``detection_limits``, ``truncation`` and ``fixed`` are refused. Unless the penalty is
        automatic, its scale stays that of the first batch.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight

        Returns
        -------
        self : object
            The updated estimator.
        """
        self._validate_params()
        if is_lazy(X):
            raise TypeError("partial_fit takes rows in memory. Give a Dask array to fit.")
        fit = self._frozen_fit() if is_fitted(self) else None
        check_partial_fit(self._method(), fit)
        if fit is None:
            return self.fit(X, sample_weight=sample_weight)
        with self._draft() as draft, one_blas_thread():
            method, workers = self._method(), Workers(self.n_jobs, self.verbose)
            batch = Rows(validated(draft, method, X), sample_weight)
            sample, rows, result, earlier_log_likelihood = continue_fit(
                method, fit, batch, workers, generator(self.random_state)
            )
            draft._store_result(
                method, sample, result, rows, workers, earlier_log_likelihood
            )
            names = fit.feature_names or range(fit.n_features)
            fit_warnings = collect_fit_warnings(method, sample, result, names)
            fit_warnings += outlier_warnings(draft._frozen_fit(), batch.X, sample.n_rows)
            draft._record["details"]["warnings"] = list(map(str, fit_warnings))
            warn_caller(fit_warnings)
        return self

    def _method(self) -> PenalizedMethod:
        """Return the method for the next fit, holding the last fit if ``warm_start`` is set."""
        previous = self._frozen_fit() if self.warm_start and is_fitted(self) else None
        return PenalizedMethod(**self._settings(), previous=previous)
