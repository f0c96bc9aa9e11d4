"""The estimator for Gaussian clusters in uniform noise."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._docs import documented
from .._methods.noise.method import NoiseMethod
from .._shell.gaussian import BaseGaussianMixture
from .._sklearn import RATIO, count, one_of


@documented
class NoiseUniformMixture(BaseGaussianMixture):
    """Gaussian clusters plus uniform noise.

    Maximises the likelihood of ``n_components`` Gaussians with full covariances and
    ``n_uniform`` uniform densities, with the ratio of any two standard deviations held to
    at least ``C`` [1]_. Noise has the label -1.

    `score_samples` is the exact density. A new row that is far from every cluster is noise,
    wherever it lies, and `score` and the criteria give it a faint heavy-tailed density. They
    also let a uniform fall off gradually beyond its estimated ends.

    Parameters
    ----------
    n_components : int, default=2
        Number of Gaussians.
    n_uniform : int, default=1
        Number of uniforms. More than one needs one feature, and gives disjoint intervals.
    support : {"search", "range"} or array-like of shape (n_uniform, n_features, 2), \
default="search"
        Where the noise lies: searched for, over the bounding box of the data, or between
        these known lower and upper bounds.
    n_grid : int or "all", default=20
        For one feature, the search starts from all pairs of so many data points, spread
        over the range.
    C : float in (0, 1], default=0.01
        The least ratio of standard deviations. A searched interval takes part with its
        length over the square root of 12.
    selection : {"evidence", "noise", "likelihood"}, default="evidence"
        "evidence" weighs fits by their marginal likelihood, less a penalty for noise that is
        thick or plentiful. If no searched noise earns that, the Gaussians are those of
        `PenalizedGaussianMixture`, with half a row of noise. "likelihood" takes the highest
        maximum, as the paper does. "noise" takes the highest with no spurious Gaussian and
        a uniform at most a quarter as high as the lowest Gaussian's peak, or else the fit
        over the range.
    $search_parameters

    Attributes
    ----------
    $gaussian_attributes
    noise_weights_ : ndarray of shape (n_uniform,)
        The uniforms' weights. With ``weights_`` they sum to 1.
    noise_bounds_ : ndarray of shape (n_uniform, n_features, 2)
        Their lower and upper bounds.
    $fit_attributes

    References
    ----------
    .. [1] Coretto and Hennig (2009). Maximum likelihood estimation of heterogeneous
       mixtures of Gaussian and uniform distributions.

    Examples
    --------
    >>> from skmix import NoiseUniformMixture
    >>> from skmix.datasets import load_votes_1968
    >>> model = NoiseUniformMixture(2, random_state=0).fit(load_votes_1968().data)
    >>> model.noise_bounds_.ravel().round(1)
    array([13.5, 32.9])
    >>> model.predict([[20.0], [43.0], [55.0], [1000.0]])
    array([-1,  0,  1, -1])
    """

    _method_type = NoiseMethod
    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "n_uniform": [count(1, 100)],
        "support": [one_of("search", "range"), "array-like"],
        "n_grid": [count(2), one_of("all")],
        "C": [RATIO],
        "selection": [one_of("evidence", "noise", "likelihood")],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_uniform: int = 1,
        support: str | ArrayLike = "search",
        n_grid: int | str = 20,
        C: float = 0.01,
        selection: str = "evidence",
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.n_uniform = n_uniform
        self.support = support
        self.n_grid = n_grid
        self.C = C
        self.selection = selection
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
