"""The profile likelihood method of Yao (2010)."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._docs import public
from ._engine.compiler import Array
from ._engine.runs import Effort, Runs
from ._engine.sample import Sample
from ._engine.search import (
    ROUGH,
    Maximum,
    distinct_maxima,
    finish,
    highest,
    intact,
    polish,
    search,
)
from ._engine.spurious import REPEATED
from ._families.gaussian import Gaussian, plain_gaussian, spread_ratio
from ._families.penalty import rescue
from ._families.profile import Curve, Spikes, trace
from ._fitting import Outcome, check_size
from ._gaussian import GaussiansOnly
from ._known import checked
from ._sklearn import RATIO, count, one_of

_MOST_GRID_POINTS = 100_000


@public("skmix")
class ProfileGaussianMixture(GaussiansOnly):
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
    selection : {"area", "likelihood"}, default="area"
        "likelihood" takes the highest interior mode, as the paper does. "area" passes
        over spurious modes and ranks the rest by p(k) + log k.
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

    _parameter_constraints = {
        **GaussiansOnly._parameter_constraints,
        "k_grid": [one_of("auto"), count(2), "array-like"],
        "selection": [one_of("area", "likelihood")],
        "C": [RATIO, None],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        k_grid: str | ArrayLike = "auto",
        selection: str = "area",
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

    def _search(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Outcome:
        # A ratio of 0 is no constraint, and shares its compiled code with the others.
        model = plain_gaussian(sample.frame, self.n_components).within_ratio(0.0)
        if self.C is None:
            outcome = self._choose_mode(model, sample, effort, rng)
        else:
            outcome = self._constrained(model, sample, self.C, effort, rng)
        for maximum in (outcome.best, *outcome.maxima):
            maximum.details["k"] = spread_ratio(model.layout, maximum.point)
        outcome.attributes["k_"] = outcome.best.details["k"]
        return outcome

    def _constrained(
        self,
        model: Gaussian,
        sample: Sample,
        C: float,
        effort: Effort,
        rng: np.random.Generator,
    ) -> Outcome:
        starts = model.starts(sample, effort, rng)
        if sample.n_features == 1 and self.n_components > 1:
            spikes = Spikes.find(model, sample.summary, effort.alone(), rng)
            ratios = np.geomspace(C, 1, 2 + min(int(-math.log(C)), 8))[:-1]
            starts = np.vstack([starts, *map(spikes.starts, ratios)])
        model = model.within_ratio(C)
        maxima = search(model, sample, starts, effort, intact)
        best = highest(maxima)
        binds = (
            self.n_components > 1 and spread_ratio(model.layout, best.point) < C * 1.00001
        )
        attributes = dict.fromkeys(("k_grid_", "profile_", "C_range_"))
        return Outcome(
            model, maxima, best, attributes={**attributes, "on_boundary_": binds}
        )

    def _choose_mode(
        self, model: Gaussian, sample: Sample, effort: Effort, rng: np.random.Generator
    ) -> Outcome:
        summary, grid = sample.summary, self._grid(sample.n_features)
        check_size(grid.size * (effort.n_init // 5 + 1), 1, model.layout.size)
        rough = effort if summary is sample else effort.at_most(*ROUGH)
        starts = model.starts(summary, effort, rng)
        common, free = starts[:3], []
        if sample.n_features > 1 or self.n_components > 2:
            # Spikes then have so many places to sit that they hide modes from the curve.
            free = search(model, summary, starts, rough)
            common = np.vstack([common, [maximum.point for maximum in free[:3]]])
        curve = trace(model, summary, grid, common, rough, rng)

        released = finish(model, summary, Runs.start(curve.points[curve.peaks()]), rough)
        released = distinct_maxima(released + free, rough.tol)
        modes = [maximum for maximum in released if _is_interior(model, sample, maximum)]
        best = self._select(model, modes, sample.total)
        C_range = best and _range_of_C(model, curve, modes, best)
        if best and summary is not sample:
            modes = polish(model, sample, modes, effort, self._eligible)
            best = self._select(model, modes, sample.total)

        notes, heights = [], sample.total * curve.objectives
        if substitute := rescue(model, sample, best, released, effort, rng):
            best, C_range = substitute, None
            notes.append(
                "The profile likelihood has no interior mode that describes these data, so "
                "the fit is that of PenalizedGaussianMixture. Use fewer components, remove "
                "outliers, or set C."
            )
        assert best is not None
        if summary is not sample:
            passes = [
                sample.statistics(model, point, effort.workers) for point in curve.points
            ]
            heights = np.array(passes)[:, -1]
        if C_range:
            ratio = spread_ratio(model.layout, best.point)
            C_range = (min(C_range[0], ratio), ratio)
        attributes = {
            "k_grid_": grid,
            "profile_": heights + sample.log_jacobian,
            "on_boundary_": substitute is not None,
            "C_range_": C_range,
        }
        return Outcome(model, modes, best, notes, attributes)

    def _grid(self, n_features: int) -> Array:
        if isinstance(self.k_grid, str):
            steps = np.linspace(0, 1, 50 if n_features == 1 else 12)
            grid = (0.1 + 0.9 * steps) ** 3
        else:
            size = (
                self.k_grid if isinstance(self.k_grid, Integral) else np.size(self.k_grid)
            )
            if int(size) > _MOST_GRID_POINTS:
                raise ValueError(
                    f"k_grid has {size} points, above the limit of {_MOST_GRID_POINTS}. A "
                    "few hundred are enough, since each mode is polished off the grid."
                )
            if isinstance(self.k_grid, Integral):
                grid = np.linspace(1e-4, 1, int(size))
            else:
                grid = np.unique(checked(self.k_grid, "k_grid", (int(size),)))
        if grid[0] < 1e-100 or grid[-1] > 1:
            raise ValueError("k_grid holds ratios of spreads. Give values in (0, 1].")
        return grid if self.n_components > 1 else np.ones(1)

    def _eligible(self, mode: Maximum) -> bool:
        return intact(mode) if self.selection == "likelihood" else not mode.verdict.reason

    def _select(
        self, model: Gaussian, modes: list[Maximum], total: float
    ) -> Maximum | None:
        def merit(mode: Maximum) -> float:
            width = (
                spread_ratio(model.layout, mode.point) if self.selection == "area" else 1
            )
            return total * mode.objective + math.log(width)

        return max(filter(self._eligible, modes), key=merit, default=None)

    def _resume(self, sample: Sample) -> tuple[Gaussian, Array]:
        model, point = super()._resume(sample)
        return model.within_ratio(self.C or self.k_ * self.on_boundary_), point


def _is_interior(model: Gaussian, sample: Sample, maximum: Maximum) -> bool:
    """Whether a maximum has neither an empty component nor a spike that a floor stopped."""
    weights, _, covariances, _ = model.layout.split(maximum.point)
    floored = (model.layout.variances(covariances) <= 1.001 * model.floor).any()
    spike = maximum.verdict.reason == REPEATED or (maximum.verdict.reason and floored)
    return intact(maximum) and not spike and weights.min() * sample.total > 0.01


def _range_of_C(
    model: Gaussian, curve: Curve, modes: list[Maximum], best: Maximum
) -> tuple[float, float] | None:
    """The C for which no fit with k of at least C beats ``best`` (Theorem 2.1(b))."""
    ratio = spread_ratio(model.layout, best.point)
    level = best.objective + 1e-7
    rivals = [(spread_ratio(model.layout, m.point), m.objective, m.point) for m in modes]
    rivals += zip(curve.grid, curve.objectives, curve.points)
    higher = [rival for rival in rivals if rival[1] > level]
    if not higher:
        return min(float(curve.grid[0]), ratio), ratio
    low, _, start = max(higher, key=lambda rival: rival[0])
    if low >= ratio:
        return None
    high = min(ratio, curve.grid[curve.grid > low].min(initial=1.0))
    return float(curve.crossing(level, low, start, high)), ratio
