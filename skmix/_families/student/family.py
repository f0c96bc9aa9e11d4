"""Mixtures of multivariate Student distributions (Peel and McLachlan, 2000).

This is the family that ``StudentMixture`` fits and predicts with. A component is a Gaussian
whose covariance is divided, for each row, by a gamma variable u. EM weights each row by the
conditional mean of u, which is (df + dimension) / (df + delta) at the squared Mahalanobis
distance delta, so far rows count for less. Otherwise it takes the Gaussians' steps, with their
floor, structure and prior.

The parameters are those of the Gaussians, whose covariances are the scale matrices here, and
then each component's degrees of freedom. The methods follow the conventions of
``skmix._families.protocols``.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import fdtri, gammaincinv, gammaln, ndtr

from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.model import Degeneracy, Step
from ..._engine.pass_kernels import LOG_ZERO, STRIDE
from ..._engine.runs import compiled_m_step
from ..._typing import Array
from ..base import Family, join_runs
from ..gaussian import rounding
from ..gaussian.family import Gaussian
from ..gaussian.matrices import outer
from ..parameters import Parameter, Values, join
from ..prior import HasPrior, Prior
from ..protocols import Background, ComponentDerivatives
from ..random_variables import standard_student
from ..thresholds import searched_crossings
from .kernels import StudentLoop, StudentPass, step_dfs

# A row further than this many scales from the mixture's centre is labelled as if it lay at this
# distance, whose square does not overflow.
_MAX_SCALES_FROM_CENTER = 1e100
_INITIAL_DF = 8.0  # the df of a start: a few steps from both heavy and light tails
# A Gauss-Hermite rule, for averages over the gamma variable's normal scores.
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class Students(NamedTuple):
    """Views into ``params``. For a stack, each has a leading axis for the runs."""

    weights: Array  # (n_components,)
    means: Array  # (n_components, n_features)
    # The scale matrices, of shape (n_components, 1 if diagonal else n_features, n_features).
    covariances: Array
    df: Array  # (n_components,)


@dataclass(frozen=True)
class Student(HasPrior, Family):
    """A Student mixture with the weights, centres and scale matrices of ``base``."""

    base: Gaussian
    df: float | None = None  # the degrees of freedom of all components; None estimates each
    # How many features are linear in the others. They add no dimension, so tails ignore them.
    n_dependent: int = 0

    @property
    def n_components(self) -> int:
        return self.base.n_components

    @property
    def n_features(self) -> int:
        return self.base.n_features

    @property
    def dimension(self) -> int:
        """The dimension of the space that the rows lie in."""
        return self.n_features - self.n_dependent

    def penalized(self, strength: float, scale: Array) -> Self:
        """Return a copy whose scale matrices are shrunk toward the matrix ``scale``.

        The penalty acts like ``2 * strength`` imaginary rows in each component.
        """
        return replace(self, base=self.base.penalized(strength, scale))

    def unconstrained(self) -> Self:
        """Return the family with the floors and constraints on the scale matrices lifted."""
        return replace(self, base=self.base.unconstrained())

    def floors(self, params: Array) -> Array:
        """Return an array like ``params`` with the scale matrices' floors, and else 0."""
        return self.base.floors(params)

    def gain_from_grid(self, params: Array) -> Array:
        """Return the log-likelihood per row gained by scales narrower than the data resolve.

        That concerns values on an uneven grid, such as ratios of counts.
        """
        return self.base.gain_from_grid(params)

    # The parameters

    @property
    def size(self) -> int:
        return self.base.size + self.n_components

    @property
    def n_parameters(self) -> int:
        """The number of free parameters: the Gaussians', and each df that is estimated."""
        return self.base.n_parameters + (self.n_components if self.df is None else 0)

    def split(self, params: Array) -> Students:
        """Return views of the weights, means, scale matrices and df. Accepts a stack."""
        return Students(*self.base.split(params), params[..., self.base.size : self.size])

    def variances(self, params: Array) -> Array:
        """Return the scale matrices' diagonals, of shape (..., n_components, n_features).

        Unlike the true variances, these exist however heavy the tails are.
        """
        return self.base.variances(params)

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return the Gaussians' fitted attributes in the data's units, with "df" added."""
        df = self.split(params).df[self.shown_order(params, scaling)]
        return self.base.restore(params, scaling) | {"df": df}

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        """Return a fit's attributes as one flat array of standardised parameters."""
        return join(self.base.standardize(values, scaling), values["df"])

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """Return the reported parameters: the Gaussians', and then any estimated df."""
        places = range(self.base.size, self.size) if self.df is None else ()
        return self.base.parameters(scaling, labels) + [
            Parameter(f"df_{j}", "real", place) for j, place in enumerate(places)
        ]

    # The steps of EM; ``kernels`` describes the factors and the moments.

    def factorize(self, params: Array) -> Array:
        """Return what an E-step needs of each run's parameters, shape (n_runs, n_factors).

        That is the Gaussians' factors, each component's log(weight x density) at its centre,
        and the df. The Gaussians' log(weight x density) at the centre is set to 0, so that
        their ``log_joint`` gives minus half the squared Mahalanobis distance.
        """
        gaussian, df = self.base.factorize(params), self.split(params).df
        k, d = self.n_components, self.dimension
        log_peak_ratios = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * np.log(df / 2)
        factors = join_runs(gaussian, gaussian[:, :k] + log_peak_ratios, df)
        factors[:, :k] = 0.0
        return factors

    def _ratios(self, factors: Array, columns: Array) -> tuple[Array, Array]:
        """Return 1 + (squared Mahalanobis distance) / df for each row, and the df.

        The distance is capped so that it is finite. The results have the shapes
        (n_runs, n_components, n_rows) and (n_runs, n_components, 1). ``columns`` holds the rows
        transposed, shape (n_features, n_rows).
        """
        df = factors[:, -self.n_components :, None]
        return 1 - 2 / df * np.maximum(self.base.log_joint(factors, columns), LOG_ZERO), df

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x Student density), of shape (n_runs, n_components, n_rows).

        ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        ratios, df = self._ratios(factors, columns)
        levels = factors[:, self.base.size : self.size, None]
        return levels - (df + self.dimension) / 2 * np.log(ratios)

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return each run's sufficient statistics, as a stack of shape (n_runs, n_moments).

        They are the counts, the Gaussians' sums and squares with each row weighted by u = (df +
        dimension) / (df + delta), and each component's totals of u, of u squared and of
        log(1 + delta / df). Here delta is the squared Mahalanobis distance.
        ``responsibilities``, of shape (n_runs, n_components, n_rows), include the rows'
        weights. ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        ratios, df = self._ratios(factors, columns)
        u, k = (1 + self.dimension / df) / ratios, self.n_components
        gaussian = self.base.moments(factors, columns, responsibilities * u)
        totals = (
            (responsibilities * each).sum(axis=-1) for each in (u, u * u, np.log(ratios))
        )
        return join_runs(responsibilities.sum(axis=-1), gaussian[:, k:], *totals)

    def gaussian_statistics(self, statistics: Array) -> Array:
        """Return the statistics on which the Gaussian M-step gives the Student M-step.

        ``statistics`` is a stack, and the result has the shape (n_runs, base.size + 1). It has
        the same counts and log-likelihoods, and implies the u-weighted means and the u-weighted
        scatters about those means. A row's weight u is (df + dimension) / (df + delta), at the
        squared Mahalanobis distance delta.
        """
        size = self.base.size
        gaussian = join_runs(statistics[:, :size], statistics[:, -1])
        counts, sums, squares = self.base.split(gaussian)
        u_totals = statistics[:, size : self.size]
        shifts = sums / np.maximum(u_totals, 1e-280)[..., None]
        squares += outer(
            (counts - u_totals)[..., None] * shifts, shifts, self.base.diagonal
        )
        sums[:] = counts[..., None] * shifts
        return gaussian

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return each run's objective, next parameters and gradient, given its ``statistics``.

        The Gaussian M-step updates the weights, centres and scale matrices. Each estimated df
        takes one Newton step.
        """
        if self.has_compiled_loop:
            return compiled_m_step(self, statistics, params, total)
        step = self.base.m_step(
            self.gaussian_statistics(statistics), params, factors, total
        )
        df = self.split(params).df.copy()
        next_df, gradient = np.empty((2, *df.shape))
        statistics = np.ascontiguousarray(statistics)
        step_dfs(self.df is None, self.n_features, statistics, df, total, next_df, gradient)
        return Step(
            step.objective,
            join_runs(step.params, next_df),
            join_runs(step.gradient, gradient),
        )

    @property
    def compiled_pass(self) -> StudentPass:
        """The compiled E-step, wrapped around the Gaussians', with new scratch arrays."""
        base, k = self.base.compiled_pass, self.n_components
        scratch = np.empty((2, k, STRIDE))
        n_moments = base.n_moments + 3 * k
        return StudentPass(k, self.n_features, n_moments, base, self.dimension, *scratch)

    @property
    def has_compiled_loop(self) -> bool:
        return self.base.has_compiled_loop

    def compiled_loop(self) -> StudentLoop:
        """Return new compiled EM steps for one feature, wrapped around the Gaussians'."""
        return StudentLoop(
            layout=self.compiled_pass,
            n_factors=self.size + self.n_components,
            base=self.base.compiled_loop(),
            estimates_df=self.df is None,
            gaussian=np.empty(self.base.size + 1),
        )

    # Searching

    def step_cost(self, n_rows: int) -> float:
        """Return roughly how many operations an EM step takes, counted as for Gaussians."""
        return self.base.step_cost(n_rows)

    @property
    def has_shapes(self) -> bool:
        return self.base.has_shapes

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return the Gaussians' start for each labelling, with the fixed or initial df.

        ``labels`` has the shape (n_starts, sample.n_rows), and the result (n_starts, size).
        """
        df = np.full((len(labels), self.n_components), self.df or _INITIAL_DF)
        return join_runs(self.base.from_labels(sample, labels), df)

    def starts_from_fit(self, sample: Sample, params: Array, labels: Array) -> Array:
        """Return a start for each labelling, (n_starts, size), with the df of ``params``."""
        starts = self.from_labels(sample, labels)
        self.split(starts).df[:] = self.split(params).df
        return starts

    def completed(self, sample: Sample, params: Array) -> Sample:
        """Return the sample with far rows pulled toward their likeliest component's centre.

        A row's deviation is multiplied by the square root of its weight, if that is below 1, so
        that the search spends no move on far rows. At the squared Mahalanobis distance delta,
        the weight is (df + dimension) / (df + delta).
        """
        factors = self.factorize(params[None])
        likeliest = self.log_joint(factors, sample.rows_transposed)[0].argmax(axis=0)
        (ratios,), (df,) = self._ratios(factors, sample.rows_transposed)
        u = ((1 + self.dimension / df) / ratios)[likeliest, np.arange(likeliest.size)]
        centers = self.split(params).means[likeliest].T
        return sample.with_values(
            centers + (sample.rows_transposed - centers) * np.sqrt(np.minimum(u, 1.0))
        )

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with a maximum, by the Gaussians' test on the scale matrices."""
        return self.base.check_degeneracy(sample, params, background)

    # Comparing models

    def occam_factors(
        self, sample: Sample, statistics: Array, params: Array, factors: Array
    ) -> tuple[Array, Prior]:
        """Return each run's log Occam factor, of shape (n_runs,), and the estimated priors.

        The Occam factor, the evidence over the likelihood, is taken to be that of Gaussians
        whose scatters give far rows less weight, as the M-step does. Each estimated df costs a
        further log(1 + count) / 2, much as in BIC (docs/evidence.md, "Other estimators").
        """
        gaussian = self.gaussian_statistics(statistics)
        log_factors, prior = self.base.occam_factors(sample, gaussian, params, factors)
        counts = statistics[:, : self.n_components] / sample.rows_per_draw
        if self.df is None:
            log_factors = log_factors - np.log1p(counts).sum(axis=1) / 2
        # Under a strong penalty the training rows lie nearer than new ones would, so their
        # weights u average over 1. That inflates the scatters, which would inflate the prior's
        # sizes, and so on. The sizes are therefore divided by the mean of u.
        u_totals = statistics[:, self.base.size : self.size] / sample.rows_per_draw
        if self.base.tied:
            counts, u_totals = (each.sum(axis=1)[:, None] for each in (counts, u_totals))
        mean_u = (u_totals + 1) / (counts + 1)
        return log_factors, prior._replace(
            sizes=prior.sizes / mean_u, predictive_sizes=prior.predictive_sizes / mean_u
        )

    def with_penalties(self, constants: Array) -> Self:
        """Return a copy of the family that gives each run of a stack a separate penalty.

        Each row of ``constants`` has one run's strength and target for the scale matrices.
        """
        return replace(self, base=self.base.with_penalties(constants))

    def penalty_slot(self, loop: StudentLoop) -> Array:
        """Return the array from which the compiled steps of EM, ``loop``, read the penalty."""
        return self.base.penalty_slot(loop.base)

    # Simulating and describing

    def degrees_of_freedom(self, params: Array) -> Array:
        """Return each component's degrees of freedom, of shape (n_components,)."""
        return self.split(params).df

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """Return the log of the density summed over a rounding grid, times a cell's volume.

        Each component is approximated by a mixture of Gaussians, with one for each
        Gauss-Hermite node of its gamma variable. The result is a scalar, or of shape (n_runs,)
        for a stack.
        """
        weights, means, _, df = self.split(params)
        u = gammaincinv(df[..., None] / 2, ndtr(_HERMITE_NODES)) * 2 / df[..., None]
        shape = (*params.shape[:-1], -1, self.n_features)
        return rounding.log_grid_total(
            (weights[..., None] * _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()).reshape(
                shape[:-1]
            ),
            means.repeat(_HERMITE_NODES.size, axis=-2) - grid_point,
            (self.variances(params)[..., None, :] / u[..., None]).reshape(shape),
            steps,
        )

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return random rows, with row i drawn from the component ``parts[i]``.

        The shape is (n_rows, n_features).
        """
        _, means, _, df = self.split(params)
        deviations = self.base.draw(params, parts, rng) - means[parts]
        u = rng.chisquare(df[parts]) / df[parts]
        return means[parts] + deviations / np.sqrt(u)[:, None]

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return simulated rows as a sample, standardised and rounded as ``like`` was.

        ``parts`` has the index of the component that each row came from, shape (n_rows,).
        """
        return self.base.record(params, rows, parts, like, rng)

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """Return the rows' log-likelihoods, stacked on each component's probabilities.

        The shape is (1 + n_components, n_rows). Squared distances are capped where they would
        overflow, which makes all components look equally near. So a row that far out gets the
        probabilities of a nearer one in the same direction.
        """
        out = super().posterior(params, X, censored)
        center = self.weights(params) @ self.split(params).means
        scales = np.sqrt(self.variances(params).max(axis=0))
        beyond = np.abs(X) > np.abs(center) + _MAX_SCALES_FROM_CENTER * scales
        if beyond.any():
            far = beyond.any(axis=1)
            directions = X[far] / 2 - center / 2
            directions /= np.nanmax(np.abs(directions), axis=1, keepdims=True)
            directions /= np.nanmax(np.abs(directions) / scales, axis=1, keepdims=True)
            nearer = center + _MAX_SCALES_FROM_CENTER * directions
            out[1:, far] = super().posterior(params, nearer)[1:]
        return out

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Family, Array]:
        """Return the family and ``params`` of these features' marginal, with the same df."""
        base, base_params = self.base.marginal(params, features)
        return replace(self, base=base, n_dependent=0), join(
            base_params, self.split(params).df
        )

    def outlines(self, params: Array) -> list[Array]:
        """Return, for two features, each component's 95% ellipse, of shape (2, n_points)."""
        _, means, _, df = self.split(params)
        # The squared radius is 2 F(2, df), where a Gaussian's is chi-squared.
        growth = np.sqrt(fdtri(2, df, 0.95) / -math.log(0.05))
        return [
            mean[:, None] + (outline - mean[:, None]) * factor
            for mean, outline, factor in zip(means, self.base.outlines(params), growth)
        ]

    def edges(self, params: Array) -> Array:
        """Return, for one feature, the values at which the likeliest component changes."""
        return searched_crossings(self, params)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return an empty array of shape (3, 0), since Student log-densities are not quadratic.

        ``edges`` gives their crossings instead.
        """
        return np.empty((3, 0))

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each component as a shifted and scaled SciPy t variable."""
        _, means, variances, dfs = map(np.ravel, self.split(params))
        return [
            standard_student(df) * math.sqrt(variance) + mean
            for mean, variance, df in zip(means, variances, dfs)
        ]

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Raise ValueError, since Student components have no analytic derivatives here."""
        raise ValueError(
            "Large-sample standard errors are not available for StudentMixture. Use "
            "skmix.inference.bootstrap instead."
        )
