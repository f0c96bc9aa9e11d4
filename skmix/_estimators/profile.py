"""The estimator for the profile likelihood."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._docs import documented
from .._methods.profile.method import ProfileMethod
from .._shell.gaussian import BaseGaussianMixture, FromParametersMixin
from .._sklearn import RATIO, count, one_of


@documented
class ProfileGaussianMixture(FromParametersMixin, BaseGaussianMixture):
    """Gaussian mixture chosen among the modes of the profile likelihood.

    Let k be the smallest standard deviation over the largest, and p(k) the highest
    log-likelihood at that k. It grows without limit as k falls to 0, but its interior
    modes are the useful maxima of the likelihood [1]_. For several features, k squared is
    the least eigenvalue of ``covariance_h / covariance_j`` over all pairs, and p(k) is
    the best fit whose ratio is at least k. Covariances are full.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    k_grid : "auto", int or array-like, default="auto"
        Where to compute p(k): on a grid that is denser toward 0, at so many evenly spaced
        points from 0.0001 to 1, or at these values in (0, 1].
    selection : {"evidence", "area", "likelihood"}, default="evidence"
        "likelihood" takes the highest interior peak of ``profile_``, as the paper does, and
        polishes it off the grid. A rise toward the grid's lower end is no peak. The others
        pass over spurious modes. "area" ranks the rest by p(k) + log k, and "evidence" by
        their marginal likelihood, which does not reward overfitted covariances.
    C : float in (0, 1], default=None
        If given, no profile is computed and the result is Hathaway's constrained
        estimate: the best fit with k of at least C.
    $search_parameters

    Attributes
    ----------
    $gaussian_attributes
    k_ : float
        The ratio of the fit. Each entry of ``maxima_`` has its own under ``k``.
    k_grid_ : ndarray of shape (n_points,)
        The grid, increasing; None if ``C`` is given.
    profile_ : ndarray of shape (n_points,)
        p(k) on the grid, as total log-likelihoods; None if ``C`` is given.
    on_boundary_ : bool
        True if the fit is no interior mode: ``C`` binds, or the profile has no mode.
    C_range_ : tuple of two floats or None
        The values of ``C`` for which the constrained estimate is the chosen mode. If
        nothing on the grid beats that mode, the range is cut off where the grid begins.
        None if a higher fit has a larger k, or if the model is too large to check this.
    $fit_attributes

    References
    ----------
    .. [1] Yao (2010). A profile likelihood method for normal mixture with unequal
       variance. Journal of Statistical Planning and Inference 140, 2089-2098.

    Examples
    --------
    >>> from skmix import ProfileGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> model = ProfileGaussianMixture(2, random_state=0).fit(load_acidity().data)
    >>> round(model.k_, 3), round(model.log_likelihood_, 2)
    (0.717, -184.64)
    """

    _method_type = ProfileMethod
    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "k_grid": [one_of("auto"), count(2), "array-like"],
        "selection": [one_of("evidence", "area", "likelihood")],
        "C": [RATIO, None],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        k_grid: str | ArrayLike = "auto",
        selection: str = "evidence",
        C: float | None = None,
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.k_grid = k_grid
        self.selection = selection
        self.C = C
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
