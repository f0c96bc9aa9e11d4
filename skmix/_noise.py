"""Gaussian clusters in uniform noise, after Coretto and Hennig."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._docs import public
from ._engine.compiler import Array
from ._engine.frame import Frame
from ._engine.parallel import Workers
from ._engine.runs import Effort
from ._engine.sample import Sample
from ._engine.search import Maximum, distinct_maxima
from ._families import uniform
from ._families.gaussian import Gaussian, join, plain_gaussian, spread_ratio
from ._fitting import Outcome
from ._gaussian import BaseGaussianMixture
from ._known import checked
from ._noise_search import NoiseSearch, range_bounds
from ._sklearn import RATIO, count, one_of

_MOST_ENDS = 1000
_PENALIZED = (
    "Every maximum has a Gaussian on a few rows or on one repeated value, so the penalty "
    "of PenalizedGaussianMixture was added. Use fewer components."
)


@public("skmix")
class NoiseUniformMixture(BaseGaussianMixture):
    """Gaussian clusters plus uniform noise.

    Maximises the likelihood of ``n_components`` Gaussians with full covariances and
    ``n_uniform`` uniform densities, with the ratio of any two standard deviations held to
    at least ``C`` [1]_. Noise has the label -1.

    `score_samples` is the exact density. Beyond the range of the training data,
    `predict`, `predict_proba`, `score` and the criteria take the noise level to continue,
    so that a far-off new row is noise.

    Parameters
    ----------
    n_components : int, default=2
        Number of Gaussians.
    n_uniform : int, default=1
        Number of uniforms. More than one needs one feature, and gives disjoint intervals.
    support : {"search", "range"} or array-like of shape (n_uniform, n_features, 2), \
default="search"
        Where the noise lies: searched for (the paper's G-method), over the bounding box
        of the data (its R-method), or between these known lower and upper bounds.
    n_grid : int or "all", default=20
        For one feature, the search starts from all pairs of so many data points, spread
        over the range.
    C : float in (0, 1], default=0.01
        The least ratio of standard deviations. A searched interval takes part with its
        length over the square root of 12.
    selection : {"noise", "likelihood"}, default="noise"
        "likelihood" takes the highest maximum, as the paper does. "noise" takes the
        highest with no spurious Gaussian and a uniform at most a quarter as high as the
        lowest Gaussian's peak. It falls back to the range solution.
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

    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "n_uniform": [count(1, 100)],
        "support": [one_of("search", "range"), "array-like"],
        "n_grid": [count(2), one_of("all")],
        "C": [RATIO],
        "selection": [one_of("noise", "likelihood")],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_uniform: int = 1,
        support: str | ArrayLike = "search",
        n_grid: int | str = 20,
        C: float = 0.01,
        selection: str = "noise",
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

    @property
    def _method(self) -> str:
        return self.support if isinstance(self.support, str) else "known"

    def _known_bounds(self, n_features: int) -> Array:
        shape = (self.n_uniform, n_features, 2)
        given = np.asarray(self.support)
        fits = given.shape[-1:] == (2,) and given.size == math.prod(shape)
        bounds = checked(given.reshape(shape) if fits else given, "support", shape)
        bounds = bounds[np.argsort(bounds[:, 0, 0])]
        if (np.diff(bounds.transpose(1, 0, 2).reshape(n_features, -1)) <= 0).any():
            raise ValueError(
                "In support, put each lower bound below its upper bound, and keep the "
                "intervals disjoint."
            )
        return bounds

    def _outer_bounds(self, frame: Frame) -> Array:
        """The bounds along the columns that the fit leaves out."""
        if self._method == "known":
            return self._known_bounds(frame.origin.size)[0]
        margin = (
            frame.slack
            * math.sqrt(math.pi / 2)
            * (np.ptp(frame.bounds, axis=1) < frame.slack)
        )
        return frame.bounds + np.outer(margin, [-1, 1])

    def _prepare(
        self, X: Array, weights: Array | None, flags: Array | None, workers: Workers
    ) -> Sample:
        if self.n_uniform > 1 and (X.shape[1] > 1 or self._method == "range"):
            raise ValueError(
                f"n_uniform={self.n_uniform} needs one feature, and a support that is "
                "searched or known. Use n_uniform=1."
            )
        sample = super()._prepare(X, weights, flags, workers)
        n_ends = sample.n_rows if self.n_grid == "all" else int(self.n_grid)
        if self._method == "search" and sample.n_features == 1 and n_ends > _MOST_ENDS:
            raise ValueError(
                f"n_grid={self.n_grid!r} asks for {n_ends} ends, above the limit of "
                f"{_MOST_ENDS}. Use fewer: the ends are refined over all data points anyway."
            )
        # Along a column that is left out, a Gaussian must be as high as the uniform, or
        # the column would change which rows are noise.
        frame = sample.frame
        slack = np.ptp(self._outer_bounds(frame), axis=1) / math.sqrt(2 * math.pi)
        return replace(
            sample, frame=replace(frame, slack=np.where(frame.slack, slack, 0.0))
        )

    def _problem(self, sample: Sample, effort: Effort) -> NoiseSearch:
        model = plain_gaussian(sample.frame, self.n_components, n_uniform=self.n_uniform)
        return NoiseSearch(model, sample, self.C, self.selection == "noise", effort)

    def _search(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Outcome:
        problem, frame = self._problem(sample, effort), sample.frame
        layout = problem.model.layout
        if self._method == "known":
            known = self._known_bounds(frame.origin.size)
            bounds = frame.standardize(known.transpose(0, 2, 1)).transpose(0, 2, 1)
        else:
            bounds = range_bounds(problem.model, sample)
        maxima, fixed = problem.fixed(bounds, rng)
        best, kind = fixed, self._method
        penalized = all(fixed is not maximum for maximum in maxima)
        if self._method == "search":
            found = problem.searched(fixed, self.n_grid, rng)
            best = problem.choose(found, maxima, fixed)
            kind = "search" if any(best is maximum for maximum in found) else "range"
            maxima = [m for m in distinct_maxima(found + maxima) if _differ(m, best)]
        notes = [_PENALIZED] if penalized and best is fixed else []
        if (
            self.C <= 0.01
            and not best.verdict.reason
            and spread_ratio(layout, best.point) < 1.001 * self.C
        ):
            notes.append(
                f"The Gaussians' spreads are held together by C={self.C}. Lower C."
            )
        for maximum in (best, *maxima):
            maximum.details["looks_like_noise"] = bool(
                uniform.looks_like_noise(layout, maximum.point)
            )
        attributes = {"_training_bounds": frame.bounds, "_support_kind": kind}
        return Outcome(problem.model, maxima, best, notes, attributes)

    def _parameters(
        self, sample: Sample, model: Gaussian, point: Array
    ) -> dict[str, Array]:
        frame = sample.frame
        if self._method == "known":
            bounds = self._known_bounds(frame.origin.size)
        else:
            center = frame.origin[frame.kept, None]
            ends = center + frame.scale[:, None] * np.stack(
                uniform.corners(model.layout, point), -1
            )
            # An end is a data point, which rounding must not leave outside.
            error = 4 * np.finfo(float).eps * (np.abs(ends) + np.abs(center))
            extremes = frame.bounds[frame.kept]
            ends = np.where(
                np.abs(ends - extremes) <= error, extremes, ends + error * [-1, 1]
            )
            bounds = np.tile(self._outer_bounds(frame), (self.n_uniform, 1, 1))
            bounds[:, frame.kept] = ends
        return {
            **super()._parameters(sample, model, point),
            "noise_weights": model.layout.split(point)[0][self.n_components :].copy(),
            "noise_bounds": bounds,
        }

    def _resume(self, sample: Sample) -> tuple[Gaussian, Array]:
        model, point = super()._resume(sample)
        model = model._replace(
            layout=model.layout._replace(n_uniform=len(self.noise_weights_))
        )
        ends = sample.frame.standardize(self.noise_bounds_.transpose(0, 2, 1))
        point = join(
            point, np.column_stack([ends.reshape(len(ends), -1), np.zeros(len(ends))])
        )
        return model.within_ratio(self.C, uniforms=self._support_kind == "search"), point

    def _refit(
        self, sample: Sample, model: Gaussian, point: Array, effort: Effort
    ) -> Maximum:
        if self._support_kind == "search":
            return self._problem(sample, effort).follow(sample, point)
        if self._support_kind == "range":
            share = self.noise_weights_.sum()
            point = uniform.with_boxes(
                model.layout, point[None], range_bounds(model, sample), share
            )[0]
        return super()._refit(sample, model, point, effort)

    def _shares(self) -> Array:
        return np.concatenate([self.weights_, self.noise_weights_])

    def _boxes(self) -> Array:
        bounds = self.noise_bounds_
        return np.column_stack([bounds[..., 0], bounds[..., 1], np.zeros(len(bounds))])

    def _labels(self, parts: Array) -> Array:
        return np.where(parts < len(self.weights_), parts, -1)

    @property
    def _n_features_out(self) -> int:
        return len(self.weights_) + 1

    def _n_parameters(self) -> int:
        ends = 0 if self._support_kind == "known" else self.noise_bounds_.size
        return super()._n_parameters() + self.noise_weights_.size + ends

    def _noise_levels(self) -> Array:
        """The log-density of each uniform, with its weight."""
        return np.log(self.noise_weights_) - np.log(np.ptp(self.noise_bounds_, axis=2)).sum(
            axis=1
        )

    def _posterior(
        self,
        X: Array,
        flags: Array | None = None,
        exact: bool = False,
        scoring: bool = False,
    ) -> Array:
        out, k = super()._posterior(X, flags, exact, scoring), len(self.weights_)
        if exact:
            return out
        out[k + 1] = out[k + 1 :].sum(axis=0)
        beyond = np.flatnonzero(~_inside(X, self._training_bounds))
        for bounds in self.noise_bounds_:
            beyond = beyond[~_inside(X[beyond], bounds)]
        level = self._noise_levels().min()
        total = np.logaddexp(out[0, beyond], level)
        out[1 : k + 1, beyond] *= np.exp(out[0, beyond] - total)
        out[0, beyond], out[k + 1, beyond] = total, np.exp(level - total)
        return out[: k + 2]

    def _draw(self, parts: Array, rng: np.random.Generator) -> Array:
        k = len(self.weights_)
        X = super()._draw(np.minimum(parts, k - 1), rng)
        bounds = self.noise_bounds_[parts[parts >= k] - k]
        X[parts >= k] = rng.uniform(bounds[..., 0], bounds[..., 1])
        return X

    def _distributions(self) -> list[Any]:
        from scipy.stats import Uniform

        return super()._distributions() + [
            Uniform(a=a, b=b) for a, b in self.noise_bounds_[:, 0]
        ]

    def _landmarks(self, flat_levels: Any = ()) -> Array:
        crossings = super()._landmarks(self._noise_levels())
        return join(crossings, self.noise_bounds_, self._training_bounds)


def _differ(first: Maximum, second: Maximum) -> bool:
    return abs(first.objective - second.objective) > 1e-8


def _inside(X: Array, bounds: Array) -> Array:
    return np.asarray(((bounds[:, 0] <= X) & (bounds[:, 1] >= X)).all(axis=1))
