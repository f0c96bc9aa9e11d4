"""The estimator for the invariant marginal likelihood."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .._docs import documented
from .._methods.invariant.method import InvariantMethod
from .._shell.gaussian import BaseGaussianMixture, FromParametersMixin
from .._sklearn import count, one_of


@documented
class InvariantGaussianMixture(FromParametersMixin, BaseGaussianMixture):
    """Gaussian mixture by the likelihood of the data's differences, which needs no penalty.

    First maximises ``h = integral of L(X + t) dt`` over the weights, the variances and
    the differences of the means, then the ordinary likelihood over the common location
    [1]_. For two components, diagonal covariances and untied data, h is bounded. In
    every case the fit keeps to maxima that are not spurious, and by default the evidence
    chooses among them. Missing values are refused, also by `predict` and `impute`.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    covariance_type : {"diag", "full"}, default="diag"
        As in ``GaussianMixture``.
    method : {"quadrature", "monte_carlo", "ensemble"}, default="quadrature"
        "quadrature" computes h deterministically. "monte_carlo" estimates it from an
        importance sample (the paper's sections 4 and 5) and needs whole-number weights.
        "ensemble" averages ordinary fits to shifted copies of the data (section 6).
        All three start from a maximum of the ordinary likelihood.
    n_draws : int, default=500
        The paper's B: the number of Gibbs chains, or of shifted copies.
    n_gibbs_steps : int, default=10
        The length of each chain.
    refine : bool, default=False
        Go on with ordinary EM. If that ends in a spurious maximum, the unrefined fit is
        kept, with a warning.
    selection : {"evidence", "likelihood"}, default="evidence"
        Which ordinary maximum to start from: the one with the highest marginal likelihood
        over the covariances too, which does not reward overfitting them, or the one near
        which h is highest, as in the paper.
    $search_parameters

    Attributes
    ----------
    $gaussian_attributes
    marginal_log_likelihood_ : float
        log h at the estimate; for an unrefined "monte_carlo" fit, its estimate.
    mean_differences_ : ndarray of shape (n_components - 1, n_features)
        Each later mean less the first.
    effective_sample_size_ : float or None
        For "monte_carlo", how many equally weighted draws the sample is worth.
    $fit_attributes

    References
    ----------
    .. [1] Ranalli, Lindsay and Hunter. A classical invariance approach to the normal
       mixture problem.

    Examples
    --------
    >>> from skmix import InvariantGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> model = InvariantGaussianMixture(2, random_state=0).fit(load_acidity().data)
    >>> round(model.marginal_log_likelihood_, 3), model.mean_differences_.round(2)
    (-186.982, array([[1.92]]))
    """

    _method_type = InvariantMethod
    _added_parameters = {"selection": "likelihood"}
    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "covariance_type": [one_of("diag", "full")],
        "method": [one_of("quadrature", "monte_carlo", "ensemble")],
        "n_draws": [count(1, 50_000)],
        "n_gibbs_steps": [count(1, 100_000)],
        "refine": ["boolean"],
        "selection": [one_of("evidence", "likelihood")],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        covariance_type: str = "diag",
        method: str = "quadrature",
        n_draws: int = 500,
        n_gibbs_steps: int = 10,
        refine: bool = False,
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
        self.covariance_type = covariance_type
        self.method = method
        self.n_draws = n_draws
        self.n_gibbs_steps = n_gibbs_steps
        self.refine = refine
        self.selection = selection
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _set_fitted(self, values: dict[str, Any]) -> None:
        """Set the attributes in ``values``, the precisions, and ``mean_differences_``."""
        differences = values["means"][1:] - values["means"][0]
        super()._set_fitted(values | {"mean_differences": differences})
