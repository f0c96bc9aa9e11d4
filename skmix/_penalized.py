"""The penalised likelihood of Chen, Tan and Zhang (2008)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._docs import public
from ._engine.compiler import Array
from ._engine.frame import Frame
from ._engine.runs import Effort
from ._engine.sample import Sample
from ._engine.search import best_of, search
from ._families import penalty
from ._families.gaussian import Gaussian, plain_gaussian
from ._fitting import Outcome
from ._gaussian import GaussiansOnly, public_shape, restored, stacked, standardized
from ._known import check_positive_definite, checked, checked_weights
from ._sklearn import NON_NEGATIVE, one_of


@public("skmix")
class PenalizedGaussianMixture(GaussiansOnly):
    """Gaussian mixture with a penalty that keeps every variance away from zero.

    Maximises ``log L - a * sum_j [trace(S / covariance_j) + log det covariance_j]``,
    equation (4.1) of [1]_ extended to several features. Use it in place of
    scikit-learn's ``GaussianMixture``.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        As in ``GaussianMixture``.
    penalty : float, "1/n" or "1/sqrt(n)", default="1/sqrt(n)"
        The strength a: each component gets 2a imaginary rows of covariance S. With 0 the
        fit is plain maximum likelihood, and collapsed runs are discarded.
    penalty_scale : {"within", "interquartile", "sample"}, float or array-like, \
default="within"
        The scale S: the covariance of a fit in which all components share one, of the
        central half of the rows, or of all rows. Or, in the data's units, a variance,
        one variance per feature, or a matrix.
    weights_init : array-like of shape (n_components,), default=None
        Initial weights.
    means_init : array-like of shape (n_components, n_features), default=None
        Initial means. If they are given there is one run, from there.
    precisions_init : array-like, default=None
        Initial inverse covariances, in the shape of ``covariances_``.
    warm_start : bool, default=False
        Continue from the last fit, if that still suits the data and the parameters.
    $search_parameters

    Attributes
    ----------
    $gaussian_attributes
    penalty_ : float
        The strength a that was used.
    penalty_scale_ : ndarray of shape (n_features, n_features) or (n_features,)
        The scale S that was used, in the data's units; for diagonal and spherical
        covariances, its diagonal.
    $fit_attributes

    References
    ----------
    .. [1] Chen, Tan and Zhang (2008). Inference for normal mixtures in mean and variance.
       Statistica Sinica 18, 443-465.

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

    _parameter_constraints = {
        **GaussiansOnly._parameter_constraints,
        "covariance_type": [one_of("full", "tied", "diag", "spherical")],
        "penalty": [NON_NEGATIVE, one_of("1/n", "1/sqrt(n)")],
        "penalty_scale": [
            one_of("within", "interquartile", "sample"),
            NON_NEGATIVE,
            "array-like",
        ],
        "weights_init": ["array-like", None],
        "means_init": ["array-like", None],
        "precisions_init": ["array-like", None],
        "warm_start": ["boolean"],
    }
    _takes_dask = True

    def __init__(
        self,
        n_components: int = 2,
        *,
        covariance_type: str = "full",
        penalty: float | str = "1/sqrt(n)",
        penalty_scale: str | ArrayLike = "within",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        warm_start: bool = False,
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
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.warm_start = warm_start
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _search(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Outcome:
        frame = sample.frame
        model = plain_gaussian(frame, self.n_components, self.covariance_type)
        starts = model.starts(sample, effort, rng)
        strengths: dict[Any, float] = {
            "1/n": 1 / sample.total,
            "1/sqrt(n)": sample.total**-0.5,
        }
        strength = float(strengths.get(self.penalty, self.penalty))
        model = model._replace(
            penalty=strength, scale=self._scale(model, sample, starts, effort)
        )

        maxima = []
        if self._can_continue(sample, starts[0], model):
            maxima = search(model, sample, super()._resume(sample)[1][None], effort)
            lightest = model.layout.split(maxima[0].point)[0].min() * sample.total
            if maxima[0].verdict.reason or lightest < 0.5:
                maxima = []
        maxima = maxima or search(
            model, sample, self._apply_inits(model, sample, starts), effort
        )

        scale = restored(frame, model.scale, self.covariance_type)
        scale = scale if self.covariance_type in ("full", "tied") else scale[0]
        attributes = {"penalty_": strength, "penalty_scale_": scale}
        offset = -2 * strength * self.n_components * float(np.log(frame.scale).sum())
        outcome = Outcome(model, maxima, best_of(maxima), [], attributes, offset)
        by_default = isinstance(self.penalty, str) and str(self.penalty_scale) == "within"
        if by_default and penalty.dominates(model, sample, outcome.best):
            outcome.notes.append(
                "The components' spreads differ so much that the penalty supplies most of "
                "the variance of a narrow one. Set penalty_scale to about that variance, or "
                "use ProfileGaussianMixture."
            )
        return outcome

    def _scale(
        self, model: Gaussian, sample: Sample, starts: Array, effort: Effort
    ) -> Array:
        """S in working coordinates. A tied fit, if one is made, replaces the last start."""
        if not isinstance(self.penalty_scale, str):
            d, given = sample.frame.origin.size, np.asarray(self.penalty_scale)
            scale = checked(given, "penalty_scale", (d,) * min(given.ndim, 2) or (1,))
            scale = scale if given.ndim == 2 else scale * np.ones((1, d))
            check_positive_definite(scale, "penalty_scale")
            return penalty.shaped(model, standardized(sample.frame, scale))
        if self.penalty_scale == "interquartile":
            return penalty.interquartile_scale(model, sample)
        if self.penalty_scale == "sample" or self.n_components == 1:
            return penalty.sample_scale(model, sample, effort)
        scale, starts[-1] = penalty.within_scale(model, sample, starts, effort)
        return scale

    def _can_continue(self, sample: Sample, fresh: Array, model: Gaussian) -> bool:
        """Whether the last fit has the right shape and still describes the data."""
        if not (self.warm_start and hasattr(self, "means_")):
            return False
        shape = (self.n_components, sample.frame.origin.size)
        if (self.means_.shape, self._fitted_form) != (shape, self.covariance_type):
            return False
        with np.errstate(over="ignore"):
            points = (super()._resume(sample)[1], fresh)
        old, new = (sample.summary.statistics(model, point)[-1] for point in points)
        return bool(old > new - sample.total * sample.n_features)

    def _apply_inits(self, model: Gaussian, sample: Sample, starts: Array) -> Array:
        """The starts, with whatever the user has fixed written over them."""
        frame, summary, k = sample.frame, sample.summary, self.n_components
        if self.means_init is not None:
            given = checked(self.means_init, "means_init", (k, frame.origin.size))
            means = frame.standardize(given)
            distances = [((summary.rows.T - mean) ** 2).sum(axis=1) for mean in means]
            starts = model.from_labels(
                summary, np.argmin(distances, 0).astype(np.int32)[None]
            )
            model.layout.split(starts)[1][:] = means
        weights, _, covariances, _ = model.layout.split(starts)
        if self.weights_init is not None:
            weights[:] = checked_weights(self.weights_init, "weights_init", k)
        if self.precisions_init is not None:
            covariances[:] = self._initial_covariances(frame)
        return starts

    def _initial_covariances(self, frame: Frame) -> Array:
        form = (self.covariance_type, self.n_components, frame.origin.size)
        given = stacked(
            checked(self.precisions_init, "precisions_init", public_shape(*form)), *form
        )
        diagonal = given.shape[1] == 1
        check_positive_definite(given, "precisions_init")
        return standardized(frame, 1 / given if diagonal else np.linalg.inv(given))

    def _resume(self, sample: Sample) -> tuple[Gaussian, Array]:
        model, point = super()._resume(sample)
        scale = penalty.shaped(
            model, standardized(sample.frame, np.atleast_2d(self.penalty_scale_))
        )
        return model._replace(penalty=self.penalty_, scale=scale), point
