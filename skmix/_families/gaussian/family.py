"""Mixtures of Gaussians, with a floor on the variances, a penalty and a constraint.

``Gaussian`` is the family that the Gaussian methods hand to the search and the EM loop, and
that a fit uses afterwards to predict, simulate and describe. ``parameters`` gives the layout of
``params``, and ``kernels`` that of the factors and the statistics. Values are in the
coordinates that the family was made for: standardised ones during a fit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._data.repeats import NO_REPEATS
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.model import Degeneracy, Step
from ..._engine.pass_kernels import TILE
from ..._engine.runs import compiled_m_step
from ..._typing import Array
from ..base import EMPTY, Family, join_runs, step_weights
from ..parameters import join
from ..prior import HasPrior, Prior
from ..protocols import Background, ComponentDerivatives
from ..random_variables import normal
from . import numpy_pass, rounding
from .constraints import (
    Ratio,
    affordable_sweeps,
    apply_ratio,
    moments_for_known_means,
)
from .degeneracy import MaximumUnderTest, check_degeneracy
from .derivatives import gaussian_derivatives
from .evidence import occam_factors
from .floors import FlooredGaussians
from .groups import fit_groups
from .kernels import GaussianPass
from .matrices import (
    as_matrices,
    diagonals,
    gaussian_cost,
    outer,
    precision_factors,
    precisions_from,
)
from .one_feature import OneFeatureLoop
from .structures import STRUCTURES
from .wide_kernels import WidePass

# Beyond so many features, full matrices are faster in ``WidePass`` than in ``GaussianPass``.
_MAX_FEATURES_FOR_NARROW_PASS = 24
# Squared radius of the ellipse that holds 95% of a Gaussian in the plane.
_SQUARED_RADIUS_95 = -2 * math.log(0.05)


class Penalty(NamedTuple):
    """The constants of the penalty that is subtracted from the log-likelihood.

    The penalty is ``strength * sum_j [trace(scale @ inv(C_j)) + log det C_j]`` for the
    covariances C_j, as in "What it maximises" in docs/penalized.md. It acts like
    ``2 * strength`` imaginary rows in each component, with the covariance ``scale``.
    """

    strength: Any  # a float, or an array of shape (n_runs, 1)
    scale: Array  # shaped like one covariance, or like those of a run or of a stack


@dataclass(frozen=True)
class Gaussian(FlooredGaussians, Family, HasPrior):
    """Gaussian components, with any penalty, bound on their spreads and known parameters."""

    penalty: Penalty | None = None
    ratio: Ratio | None = None  # a bound on the ratio of the components' spreads
    fixed: Array | None = None  # known values, laid out like ``params``, NaN for the free
    # The order in which the components are shown, if they keep an earlier fit's labels.
    shown: Array | None = None

    @classmethod
    def plain(
        cls, scaling: Scaling, n_components: int, covariance_type: str = "full"
    ) -> Self:
        """Return the family for ordinary maximum likelihood, in standardised coordinates.

        It has no penalty and no bound on the ratio of standard deviations, but no standard
        deviation may be less than half a rounding step or than the numerical floor,
        ``scaling.least_spread``.
        """
        structure = STRUCTURES[covariance_type]
        floor = np.maximum(scaling.least_spread, scaling.step / 2) ** 2
        if structure.spherical and not scaling.constant.all():
            floor[:] = floor[~scaling.constant].max()
        repeats = {f: each for f, each in enumerate(scaling.repeats) if each.values.size}
        return cls(int(n_components), scaling.kept.size, structure, floor, repeats=repeats)

    def penalized(self, strength: float, scale: Array) -> Self:
        """Return a copy whose covariances are shrunk toward the covariance ``scale``.

        The penalty acts like ``2 * strength`` imaginary rows in each component. A ``strength``
        of 0 removes it.
        """
        return replace(self, penalty=Penalty(float(strength), scale) if strength else None)

    def within_ratio(self, least: float) -> Self:
        """Return a copy whose smallest over largest standard deviation is at least ``least``.

        A ``least`` of 0 removes the bound.
        """
        sweeps = affordable_sweeps(self.n_components, self.n_features)
        return replace(
            self, ratio=Ratio(float(least), max_sweeps=sweeps) if least else None
        )

    def unrounded(self) -> "Gaussian":
        """Return the family itself, since its likelihood takes values as exact already."""
        return self

    def unconstrained(self) -> Self:
        """Return a copy with a negligible floor on the variances and no bound on their ratio.

        Any penalty stays.
        """
        return replace(self, floor=1e-6 * self.floor, ratio=None, repeats={})

    def order(self, means: Array) -> Array:
        """Return the components' indices in the order in which a user sees them.

        That is the order of their means, unless ``shown`` has set another.
        """
        return super().order(means) if self.shown is None else self.shown

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        """Return what an E-step needs of each run's parameters, shape (n_runs, size).

        In place of the weights, means and covariances, the factors have log(weight x density at
        the mean), the means and the Cholesky factors of the precisions.
        """
        factors = params[:, : self.size].copy()
        log_peaks, _, precisions_chol = self.split(factors)
        precisions_chol[:] = precision_factors(precisions_chol)
        log_peak_densities = np.log(
            diagonals(precisions_chol) / math.sqrt(2 * math.pi)
        ).sum(axis=-1)
        log_peaks[:] = np.log(log_peaks) + log_peak_densities
        return factors

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x density), of shape (n_runs, n_components, n_rows).

        ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        log_peaks, means, precisions_chol = self.split(factors)
        return (
            log_peaks[..., None]
            - numpy_pass.squared_distances(columns, means, precisions_chol) / 2
        )

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return each run's counts, and first and second moments about the present means.

        The result has the shape (n_runs, size), and is laid out like ``params``.
        ``responsibilities`` has the shape (n_runs, n_components, n_rows). ``columns`` holds the
        rows transposed, shape (n_features, n_rows).
        """
        means = self.split(factors).means
        sums, squares = numpy_pass.moments(columns, means, responsibilities, self.diagonal)
        return join_runs(responsibilities.sum(axis=-1), sums, squares)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return each run's objective at ``params``, its next parameters and its gradient.

        The objective is the log-likelihood less any penalty. ``statistics``, ``params`` and
        ``factors`` are stacks from the same pass, and ``total`` is the rows' total weight.
        """
        if self.has_compiled_loop:
            return compiled_m_step(self, statistics, params, total)
        weights, means, covariances = self.split(params)
        precisions_chol = self.split(factors).covariances
        precisions, objective = precisions_from(precisions_chol), statistics[:, -1]
        if self.penalty is not None:
            costs = self.penalty.strength * gaussian_cost(
                precisions_chol, precisions, self.penalty.scale
            )
            objective = objective - costs.sum(axis=1)
        counts = statistics[:, : self.n_components]
        sizes, moves, new_covariances = self._maximize(statistics, params, precisions_chol)

        new_weights, weight_gradient = step_weights(counts, weights, total)
        change = new_covariances - covariances + outer(moves, moves, self.diagonal)
        if self.diagonal:
            mean_gradient = moves[..., None, :] * precisions
            covariance_gradient = change * precisions**2
        else:
            mean_gradient = moves[..., None, :] @ precisions
            covariance_gradient = precisions @ change @ precisions
        mean_gradient *= new_weights[..., None, None]
        covariance_gradient *= sizes[..., None, None] / (2 * total)
        gradient = join_runs(weight_gradient, mean_gradient, covariance_gradient)
        return Step(
            objective,
            self.with_fixed_values(join_runs(new_weights, means + moves, new_covariances)),
            gradient,
        )

    def next_params(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Array:
        """Return the stack of parameters after one M-step, without objective or gradient."""
        weights, means, _ = self.split(params)
        _, moves, new_covariances = self._maximize(
            statistics, params, self.split(factors).covariances
        )
        new_weights = step_weights(statistics[:, : self.n_components], weights, total)[0]
        return self.with_fixed_values(
            join_runs(new_weights, means + moves, new_covariances)
        )

    def _maximize(
        self, statistics: Array, params: Array, precisions_chol: Array
    ) -> tuple[Array, Array, Array]:
        """Return the M-step of the means and covariances of a stack, under all constraints.

        ``precisions_chol`` are the Cholesky factors of the precisions in ``params``. Without a
        penalty, an empty component keeps its mean, and its present covariance stands as its
        unconstrained estimate.

        Returns
        -------
        sizes : array of shape (n_runs, n_components)
            Each component's number of rows, with the penalty's imaginary rows.
        moves : array of shape (n_runs, n_components, n_features)
            The new means less the present means.
        covariances : array of shape (n_runs, n_components, 1 or n_features, n_features)
            The new covariances.
        """
        counts, sums, squares = self.split(statistics)
        _, means, covariances = self.split(params)
        if self.fixed is not None:
            known_moves = self.split(self.fixed).means - means
            sums, squares = moments_for_known_means(
                counts, sums, squares, known_moves, precisions_from(precisions_chol)
            )
        sizes = np.maximum(counts, EMPTY)
        moves = sums / np.maximum(counts, 1e-280)[..., None]
        free = outer(-moves, sums, self.diagonal)
        free += squares
        if self.penalty is not None:
            imaginary_rows = 2 * np.asarray(self.penalty.strength)
            sizes = sizes + imaginary_rows
            free += imaginary_rows[..., None, None] * self.penalty.scale
        elif (empty := counts < EMPTY).any():
            moves[empty], free[empty] = 0.0, EMPTY * covariances[empty]
        free /= sizes[..., None, None]
        self.widen_about_repeats(means + moves, free)
        if self.ratio is None:
            return sizes, moves, self.structure.impose(free, sizes, covariances, self.floor)
        return sizes, moves, apply_ratio(free, sizes, self.ratio, self.floor, covariances)

    def untruncated_statistics(self, statistics: Array, params: Array) -> Array:
        """Return the statistics that as many rows would have had without truncation.

        This family has no truncation, so they are returned unchanged. ``RecordedGaussian``
        overrides this.
        """
        return statistics

    @property
    def layout(self) -> GaussianPass:
        """The plain compiled E-step, whose fields give the sizes of this family's arrays."""
        return GaussianPass(self.n_components, self.n_features, self.size, self.diagonal)

    @property
    def compiled_pass(self) -> Any:
        """The compiled E-step, in a version that uses BLAS if matrices are large and full."""
        if self.diagonal or self.n_features <= _MAX_FEATURES_FOR_NARROW_PASS:
            return self.layout
        return WidePass(
            *self.layout, row_indices=np.empty(TILE, np.intp), sqrt_resp=np.empty(TILE)
        )

    @property
    def has_compiled_loop(self) -> bool:
        """Whether entire runs of EM are compiled.

        They are for one feature, if all runs share any penalty and no parameter is fixed.
        """
        # The loop holds one penalty, and not the stack that ``with_penalties`` gives.
        is_stack = self.penalty is not None and isinstance(
            self.penalty.strength, np.ndarray
        )
        return self.n_features == 1 and self.fixed is None and not is_stack

    def compiled_loop(self) -> OneFeatureLoop:
        """Return the compiled steps of EM for one feature, with fresh scratch arrays."""
        layout, penalty, ratio = self.compiled_pass, self.penalty, self.ratio
        penalty_constants = np.zeros(self.n_components + 2)
        if penalty is not None:
            penalty_constants[0] = penalty.strength
            penalty_constants[1:-1] = penalty.scale.ravel()
            penalty_constants[-1] = 1.0
        return OneFeatureLoop(
            layout=layout,
            n_factors=layout.n_moments,
            tied=self.tied,
            floor=self.floor.item(),
            repeats=np.array(self.repeats.get(0, NO_REPEATS)[:2]),
            penalty=penalty_constants,
            ratio=ratio.least if ratio else 0.0,
            exact=ratio.exact if ratio else False,
            sizes=np.empty(self.n_components),
            variances=np.empty(self.n_components),
        )

    # Searching

    def step_cost(self, n_rows: int) -> float:
        """Return about how many arithmetic operations one EM step on ``n_rows`` takes."""
        cost = Family.step_cost(self, n_rows)
        if self.diagonal:
            return cost
        # Factorising a matrix, and all else that a step does to it, costs as much as 4 more
        # rows for each feature. The eigenvalues that a floor needs cost 28 for each feature,
        # and the floor is the likelier to bind the nearer it is to the variances.
        n_components, n_features = self.n_components, self.n_features
        n_matrices = n_components if self.ratio is None else n_components * n_components
        per_matrix = n_features * (4 + 28 * min(float(self.floor.sum()), 1.0))
        return cost + n_features * n_features * (
            n_components * n_rows + n_matrices * per_matrix
        )

    @property
    def has_shapes(self) -> bool:
        """Whether the components can differ in their correlations."""
        return not (self.diagonal or self.tied)

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return a stack of starts, one for each labelling in ``labels`` (n_starts, n_rows)."""
        return fit_groups(self, sample, labels)

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with the worst component of one maximum, if anything."""
        return check_degeneracy(MaximumUnderTest(sample, *self.split(params), background))

    # Comparing models

    def occam_factors(
        self, sample: Sample, statistics: Array, params: Array, factors: Array
    ) -> tuple[Array, Prior]:
        """Return each run's log evidence less its log-likelihood, and the estimated prior.

        The first has the shape (n_runs,). What the likelihood gained by components that are
        narrower than the gaps between unevenly spaced repeated values is taken off it.
        """
        untruncated = self.untruncated_statistics(statistics, params)
        log_factors, prior = occam_factors(self, sample, untruncated, params, factors)
        if self.repeats:
            log_factors -= sample.n_drawn * self.gain_from_grid(params)
        return log_factors, prior

    def with_penalties(self, constants: Array) -> Self:
        """Return a copy of the family that gives each run of a stack a separate penalty.

        Each row of ``constants`` is one run's penalty: its strength, a multiplier (size) for
        each component, and the flattened covariance that those multiply.
        """
        n_components = self.n_components
        scales = constants[:, 1 + n_components :].reshape(
            len(constants), 1, -1, self.n_features
        )
        sizes = constants[:, 1 : 1 + n_components, None, None]
        return replace(self, penalty=Penalty(constants[:, :1], sizes * scales))

    def penalty_slot(self, loop: OneFeatureLoop) -> Array:
        """Return the array from which the compiled steps of EM, ``loop``, read the penalty.

        It has one run's strength, a multiplier for each component, and the variance that those
        multiply.
        """
        return loop.penalty

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        """Return one run's log evidence less its log-likelihood.

        With ``fixed`` parameters the result is Schwarz's approximation, as in BIC.
        """
        if self.fixed is not None:  # the prior has no place for known values
            return Family.log_occam_factor(self, sample, statistics, params)
        return HasPrior.log_occam_factor(self, sample, statistics, params)

    # Simulating and describing

    def peaks(self, params: Array) -> Array:
        """Return each component's log(weight x density) at its mean, for one run or a stack."""
        log_peaks = self.split(self.factorize(np.atleast_2d(params))).weights
        return log_peaks.reshape(*params.shape[:-1], self.n_components)

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return random rows, with row i drawn from the component ``parts[i]``.

        The shape is (n_rows, n_features).
        """
        _, means, covariances = self.split(params)
        X = rng.standard_normal((parts.size, self.n_features))
        if self.diagonal:
            return means[parts] + X * np.sqrt(covariances[parts, 0])
        for j, lower in enumerate(np.linalg.cholesky(covariances)):
            X[parts == j] = means[j] + X[parts == j] @ lower.T
        return X

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return drawn rows as a sample, standardised and rounded as the sample ``like`` was.

        ``params`` and ``rows`` are in the data's units, and ``parts`` has the index of the
        component that each row came from.
        """
        means, variances = self.split(params).means, self.variances(params)
        return like.like(rounding.round_draws(rows, parts, means, variances, like.scaling))

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """Return the log of the density summed over the rounding grid, times a cell's volume.

        The grid passes through ``grid_point`` and has these ``steps``, both of shape
        (n_features,). For a stack there is one number for each run.
        """
        weights, means, covariances = self.split(params)
        return rounding.log_grid_total(
            weights, means - grid_point, diagonals(covariances), steps
        )

    def marginal(self, params: Array, features: Sequence[int]) -> tuple["Gaussian", Array]:
        """Return the family for these ``features`` alone, and one run's parameters in it.

        The new family keeps the structure and the floor, but no penalty or other constraint.
        """
        weights, means, covariances = self.split(params)
        covariances = covariances[..., features]
        covariances = covariances if self.diagonal else covariances[:, features]
        family = Gaussian(
            self.n_components, len(features), self.structure, self.floor[features]
        )
        return family, join(weights, means[:, features], covariances)

    def outlines(self, params: Array) -> list[Array]:
        """Return the ellipse that holds 95% of each component, for two features.

        Each ellipse is an array of points, of shape (2, 200).
        """
        _, means, covariances = self.split(params)
        variances, axes = np.linalg.eigh(as_matrices(covariances))
        radii = np.sqrt(_SQUARED_RADIUS_95 * np.maximum(variances, 0))
        angles = np.linspace(0, 2 * np.pi, 200)
        return list(
            means[..., None] + (axes * radii[:, None]) @ [np.cos(angles), np.sin(angles)]
        )

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return each component's log(weight x density) as a quadratic, for one feature.

        The shape is (3, n_components). With z = (x - center) / unit, the rows are the
        coefficients of z squared, of z and of 1.
        """
        log_peaks, means, precisions_chol = map(
            np.ravel, self.split(self.factorize(params[None]))
        )
        means, precisions = (means - center) / unit, (unit * precisions_chol) ** 2
        return np.array(
            [-precisions / 2, precisions * means, log_peaks - precisions * means**2 / 2]
        )

    def distributions(self, params: Array) -> list[Any]:
        """Return each component as a SciPy normal distribution, for one feature."""
        _, means, variances = map(np.ravel, self.split(params))
        return [normal(m, s) for m, s in zip(means, np.sqrt(variances))]

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Return an iterator over the derivatives of each component's log-density.

        ``columns`` holds the rows transposed, shape (n_features, n_rows). ``responsibilities``
        has the shape (n_components, n_rows). With several features, covariances that share only
        some of their volume, shape and orientation raise ValueError.
        """
        _, means, covariances = self.split(params)
        if self.n_features > 1 and not self.structure.linear:
            raise ValueError(
                "Large-sample standard errors are not available for this covariance type. "
                "Use skmix.inference.bootstrap instead."
            )
        return gaussian_derivatives(
            self.structure, self.tied, means, covariances, columns, responsibilities
        )
