"""The invariant marginal likelihood of Ranalli, Lindsay and Hunter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._docs import public
from ._engine.compiler import Array
from ._engine.parallel import Workers
from ._engine.runs import Effort, Runs, climb
from ._engine.sample import Sample
from ._engine.search import Maximum, best_of, distinct_maxima, finish, search
from ._engine.spurious import COLLAPSED, Verdict
from ._families.gaussian import Gaussian, plain_gaussian
from ._families.marginal import Marginal
from ._families.monte_carlo import ImportanceSample, ensemble_shifts
from ._families.penalty import rescue
from ._fitting import Outcome, check_size
from ._gaussian import GaussiansOnly
from ._sklearn import count, one_of

# An ordinary maximum whose estimated log h trails by more than this is not followed up.
_CONTENTION = 3.0
_FEWEST_EFFECTIVE_DRAWS = 20
_FEW_DRAWS = (
    "The effective sample size is {:.1f} of {} draws, too small to trust. Raise n_draws, "
    "or use method='quadrature'."
)
_NO_MAXIMUM = (
    "The marginal likelihood has only spurious maxima here, so the fit is that of the {} "
    "likelihood. Use fewer components, or remove outliers and repeated values."
)
_UNREFINED = "Ordinary EM collapsed ({}), so the unrefined fit is kept. Set refine=False."


@public("skmix")
class InvariantGaussianMixture(GaussiansOnly):
    """Gaussian mixture by the likelihood of the data's differences, with no tuning constant.

    First maximises ``h = integral of L(X + t) dt`` over the weights, the variances and
    the differences of the means, then the ordinary likelihood over the common location
    [1]_. For two components, diagonal covariances and untied data, h is bounded. In
    every case the fit keeps to maxima that are not spurious.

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

    _parameter_constraints = {
        **GaussiansOnly._parameter_constraints,
        "covariance_type": [one_of("diag", "full")],
        "method": [one_of("quadrature", "monte_carlo", "ensemble")],
        "n_draws": [count(1, 50_000)],
        "n_gibbs_steps": [count(1, 100_000)],
        "refine": ["boolean"],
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
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _prepare(
        self, X: Array, weights: Array | None, flags: Array | None, workers: Workers
    ) -> Sample:
        # The shift has a full covariance, whatever the components have.
        copies = self.n_init if self.method == "quadrature" else self.n_draws
        check_size(copies, self.n_components, X.shape[1] ** 2)
        whole = weights is None or np.abs(weights - np.rint(weights)).max() < 1e-6
        if self.method == "monte_carlo" and not whole:
            raise ValueError(
                "method='monte_carlo' draws a label for each repeat of a row, so it needs "
                "integer sample_weight. For fractional weights use method='quadrature'."
            )
        return super()._prepare(X, weights, flags, workers)

    def _search(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Outcome:
        # h differs little from the ordinary likelihood away from its spikes, and each of
        # its passes costs dozens. So the starts are raced on the ordinary one.
        model = plain_gaussian(sample.frame, self.n_components, self.covariance_type)
        marginal = Marginal(model, sample, effort.workers)
        ordinary = search(model, sample, model.starts(sample, effort, rng), effort)
        anchors = _contenders(marginal, ordinary)
        substitute = rescue(model, sample, next(iter(anchors), None), ordinary, effort, rng)
        anchors = [substitute] if substitute else anchors
        outcome = self._estimate(marginal, anchors, effort, rng)
        objective_is_h = self.method != "ensemble"
        if outcome.best.verdict.reason:
            value = marginal.statistics(anchors[0].point)[-1] / sample.total
            outcome.best, objective_is_h = replace(anchors[0], objective=value), True
            outcome.notes = [_NO_MAXIMUM.format("penalised" if substitute else "ordinary")]
        if self.refine:
            refined = finish(model, sample, Runs.start(outcome.best.point[None]), effort)[0]
            if refined.verdict.reason:
                outcome.notes.append(_UNREFINED.format(refined.verdict.reason))
            else:
                outcome.maxima, outcome.best, objective_is_h = [refined], refined, False
        if objective_is_h:  # a density of one row fewer
            log_h, outcome.offset = (
                outcome.best.objective * sample.total,
                -sample.frame.log_jacobian,
            )
        else:
            log_h = marginal.statistics(outcome.best.point)[-1]
        log_h += sample.log_jacobian - sample.frame.log_jacobian
        outcome.attributes["marginal_log_likelihood_"] = float(log_h)
        return outcome

    def _estimate(
        self,
        marginal: Marginal,
        anchors: list[Maximum],
        effort: Effort,
        rng: np.random.Generator,
    ) -> Outcome:
        """Apply ``method``, starting from the given ordinary maxima."""
        start, notes, size = anchors[0].point, [], None
        if self.method == "ensemble":
            maxima = [_ensemble(marginal, start, self.n_draws, effort, rng)]
        else:
            if self.method == "quadrature":
                maxima = [
                    _stage_one(marginal, marginal.statistics, a.point, effort, a.n_starts)
                    for a in anchors
                ]
            else:
                draws = ImportanceSample(
                    marginal, start, self.n_draws, self.n_gibbs_steps, rng
                )
                maxima = [
                    _stage_one(
                        marginal, draws.statistics, start, effort, anchors[0].n_starts
                    )
                ]
                size = draws.effective_size(maxima[0].point)
                if size < _FEWEST_EFFECTIVE_DRAWS:
                    notes.append(_FEW_DRAWS.format(size, self.n_draws))
            maxima = distinct_maxima(maxima, effort.tol)
            for maximum in maxima:
                maximum.point = marginal.located(maximum.point)
        attributes = {"effective_sample_size_": size}
        return Outcome(marginal.model, maxima, best_of(maxima), notes, attributes)

    def _set_parameters(self, parameters: dict[str, Array]) -> None:
        super()._set_parameters(parameters)
        self.mean_differences_ = self.means_[1:] - self.means_[0]

    def _refit(
        self, sample: Sample, model: Gaussian, point: Array, effort: Effort
    ) -> Maximum:
        if self.refine or self.method == "ensemble":
            return super()._refit(sample, model, point, effort)
        marginal = Marginal(model, sample, effort.workers)
        maximum = _stage_one(marginal, marginal.statistics, point, effort)
        return replace(maximum, point=marginal.located(maximum.point))


def _contenders(marginal: Marginal, maxima: list[Maximum]) -> list[Maximum]:
    """The sound ordinary maxima near which h may be highest, likeliest first."""
    sound = [maximum for maximum in maxima if not maximum.verdict.reason]
    total = marginal.sample.total
    values = [
        total * maximum.objective + marginal.rough_value(maximum.point) for maximum in sound
    ]
    order = sorted(range(len(sound)), key=lambda i: -values[i])[:3]
    return [sound[i] for i in order if values[i] > max(values) - _CONTENTION]


def _stage_one(
    marginal: Marginal,
    statistics: Callable[[Array], Array],
    start: Array,
    effort: Effort,
    n_starts: int = 1,
) -> Maximum:
    """Maximise h from ``start``; ``statistics`` is its E-step."""
    model, layout = marginal.model, marginal.model.layout
    # h can be highest where a variance is 0, and the nodes grow denser on the way there.
    # A run that has shrunk a spread thirtyfold is on that way.
    brake = 1e-3 * layout.variances(layout.split(start)[2]).min(axis=0)
    braked = model._replace(floor=np.maximum(model.floor, brake))
    maximum = finish(
        braked, marginal.sample, Runs.start(start[None]), effort, [n_starts], statistics
    )[0]
    if (layout.variances(layout.split(maximum.point)[2]) <= 1.001 * brake).any():
        maximum.verdict = Verdict(maximum.verdict.reason or COLLAPSED, collapsed=True)
    return maximum


def _ensemble(
    marginal: Marginal, start: Array, n_draws: int, effort: Effort, rng: np.random.Generator
) -> Maximum:
    """The average of ordinary fits from one start to shifted copies of the data."""
    model, sample = marginal.model, marginal.sample
    starts = [
        marginal.shifted(start, t) for t in ensemble_shifts(marginal, start, n_draws, rng)
    ]
    runs = climb(model, sample, Runs.start(np.array(starts)), effort)
    point = runs.points.mean(axis=0)
    objective = sample.statistics(model, point, effort.workers)[-1] / sample.total
    converged = bool(runs.states["gap"].max() <= effort.tol)
    n_iter = int(runs.states["n_iter"].max())
    return Maximum(point, objective, n_iter, converged, model.judge(sample, point), n_draws)
