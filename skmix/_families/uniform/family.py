"""Uniform noise, added to any family. The noise method fits and predicts with this wrapper.

Each flat array has the base family's entries first, and then those of the uniforms:

- The parameters have the uniforms' weights, and then for each uniform its lower corner, its
  upper corner and a margin that is added on every side.
- The factors have each uniform's corners, margin included, and its log(weight x density).
- The moments have the uniforms' counts.

EM never moves a corner past a data point (Theorem 4 of Coretto and Hennig), so corners are
constants of a run. The methods follow the conventions of ``skmix._families.protocols``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.model import Degeneracy, Step
from ..._engine.runs import compiled_m_step
from ..._typing import Array
from ..base import Family, join_runs, step_weights
from ..parameters import Parameter, Values, join, subscript
from ..protocols import Background, ComponentDerivatives
from . import evidence
from .boxes import Boxes, outer_bounds
from .kernels import NoiseLoop, NoisePass
from .strays import StrayDensity, allow_for_strays

Base = TypeVar("Base", bound=Family)


@dataclass(frozen=True)
class WithNoise(Family, Generic[Base]):
    """A mixture of the components of ``base`` and ``n_uniform`` uniforms, whose label is -1."""

    base: Base
    n_uniform: int
    estimates_bounds: bool = (
        True  # False if the boxes' bounds are known, and so are not free
    )
    # For one feature: whether the intervals take part in the base's bound on the ratio of
    # spreads. One that would be too short then gains a margin.
    bounded: bool = False
    # Shape (n_features, 2): the range of the training data. If it is given, ``posterior``
    # corrects for new rows outside the boxes; see ``strays``.
    training_bounds: Array | None = None
    n_training_rows: float = 0.0  # used only for that correction
    has_gaps: bool = False  # whether values may be missing

    @property
    def n_components(self) -> int:
        return self.base.n_components

    @property
    def n_features(self) -> int:
        return self.base.n_features

    @property
    def n_parts(self) -> int:
        return self.n_components + self.n_uniform

    def unconstrained(self) -> Self:
        """Return the family with the components' floors and constraints lifted."""
        return replace(self, base=self.base.unconstrained())

    def floors(self, params: Array) -> Array:
        """Return an array like ``params`` with the components' floors, and 0 elsewhere."""
        return self.base.floors(params)

    def gain_from_grid(self, params: Array) -> Array:
        """Return the log-likelihood per row gained by being narrower than the data resolve.

        That concerns the components alone, and values on an uneven grid, such as ratios of
        counts.
        """
        return self.base.gain_from_grid(params)

    # The parameters

    @property
    def size(self) -> int:
        """The length of ``params``. Each uniform adds a weight, two corners and a margin."""
        return self.base.size + self.n_uniform * (2 * self.n_features + 2)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, with the noise weights and any estimated bounds."""
        per_box = 1 + 2 * self.n_features * self.estimates_bounds
        return self.base.n_parameters + self.n_uniform * per_box

    def split(self, params: Array) -> Any:
        """Return the base family's views of the components' parameters alone."""
        return self.base.split(params)

    def boxes(self, params: Array) -> Boxes:
        """Return writable views of the uniforms' parameters. Accepts a stack."""
        d, start = self.n_features, self.base.size + self.n_uniform
        boxes = params[..., start:].reshape((*params.shape[:-1], self.n_uniform, 2 * d + 1))
        weights = params[..., self.base.size : start]
        return Boxes(weights, boxes[..., :d], boxes[..., d:-1], boxes[..., -1:])

    def with_boxes(self, starts: Array, bounds: Array, share: Array | float) -> Array:
        """Return a stack, (n_runs, size), of the components of ``starts`` and new uniforms.

        Parameters
        ----------
        starts : array of shape (n_runs, base.size) or (n_runs, size)
            The components, whose weights are rescaled to sum to ``1 - share``.
        bounds : array of shape (n_uniform, n_features, 2), after any axis for the runs
            The uniforms' lower and upper bounds, which are not widened by any margin.
        share : float or array of shape (n_runs, 1)
            The total weight of the noise, which the uniforms share equally.
        """
        params = np.zeros((len(starts), self.size))
        params[:, : self.base.size] = starts[:, : self.base.size]
        weights, boxes = self.split(params).weights, self.boxes(params)
        weights *= (1 - share) / weights.sum(axis=1, keepdims=True)
        boxes.weights[:] = share / self.n_uniform
        boxes.lower[:], boxes.upper[:] = bounds[..., 0], bounds[..., 1]
        return params

    def weights(self, params: Array) -> Array:
        """Return the weights of the components and then the uniforms, (..., n_parts)."""
        return np.concatenate(
            [self.base.weights(params), self.boxes(params).weights], axis=-1
        )

    def variances(self, params: Array) -> Array:
        """Return the components' variances, of shape (..., n_components, n_features)."""
        return self.base.variances(params)

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return the fitted attributes of the components and the noise, in the data's units.

        "noise_weights" has the shape (n_uniform,), and "noise_bounds", which includes any
        widening to meet a bound on the spreads, (n_uniform, n_columns, 2). Along a column that
        the fit left out, the bounds are those of the data.
        """
        boxes, center = self.boxes(params), scaling.origin[scaling.kept, None]
        ends = center + scaling.scale[:, None] * np.stack(boxes.corners, axis=-1)
        # A bound is a data point, which floating-point error must not leave outside the box.
        error = 4 * np.finfo(float).eps * (np.abs(ends) + np.abs(center))
        extremes = scaling.bounds[scaling.kept]
        bounds = np.tile(outer_bounds(scaling), (self.n_uniform, 1, 1))
        bounds[:, scaling.kept] = np.where(
            np.abs(ends - extremes) <= error, extremes, ends + error * [-1, 1]
        )
        noise = {"noise_weights": boxes.weights.copy(), "noise_bounds": bounds}
        return self.base.restore(params, scaling) | noise

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        """Return a fit's attributes, ``values``, as one flat array of standardised parameters.

        The uniforms' bounds are taken as they are, so the margins that widen them are 0.
        """
        ends = scaling.standardize(values["noise_bounds"].transpose(0, 2, 1))
        boxes = join_runs(ends, np.zeros(len(ends)))
        return join(self.base.standardize(values, scaling), values["noise_weights"], boxes)

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """Return what inference reports: the components' parameters, and those of the noise.

        The noise weights follow the components' weights. Any estimated bounds come last, and
        are marked as having no large-sample standard error.
        """
        listed = self.base.parameters(scaling, labels)
        places = self.boxes(np.arange(self.size))
        listed[self.n_components : self.n_components] = [
            Parameter(f"noise_weight_{u}", "share", place)
            for u, place in enumerate(places.weights)
        ]
        if self.estimates_bounds:
            origin = scaling.origin[scaling.kept]
            listed += [
                Parameter(
                    name=f"noise_{side}_{u}{subscript(labels, f)}",
                    domain="real",
                    place=corner[u, f],
                    unit=scaling.scale[f],
                    offset=origin[f],
                    regular=False,
                )
                for u in range(self.n_uniform)
                for side, corner in (("lower", places.lower), ("upper", places.upper))
                for f in range(self.n_features)
            ]
        return listed

    # The steps of EM

    @property
    def _n_box_factors(self) -> int:
        return self.n_uniform * (2 * self.n_features + 1)

    def factorize(self, params: Array) -> Array:
        """Return what an E-step needs of each run's parameters, shape (n_runs, n_factors).

        That is the components' factors, and then each uniform's lower corner, upper corner and
        log(weight x density).
        """
        boxes = self.boxes(params)
        box_factors = np.concatenate([*boxes.corners, boxes.levels[..., None]], axis=-1)
        return join_runs(self.base.factorize(params[:, : self.base.size]), box_factors)

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x density), of shape (n_runs, n_parts, n_rows), with uniforms last.

        A uniform has -inf at a row outside its box. ``columns`` holds the rows transposed,
        shape (n_features, n_rows).
        """
        d, start = self.n_features, -self._n_box_factors
        box_factors = factors[:, start:].reshape(len(factors), self.n_uniform, -1, 1)
        x = columns[:d]
        lower, upper = box_factors[:, :, :d], box_factors[:, :, d:-1]
        outside = ((x < lower) | (upper < x)).any(axis=2)
        noise = box_factors[:, :, -1] + np.where(outside, -np.inf, 0.0)
        if self.has_gaps:  # a missing value may lie anywhere
            noise += np.log(upper - lower)[..., 0] @ np.isnan(x)
        return np.concatenate(
            [self.base.log_joint(factors[:, :start], columns), noise], axis=1
        )

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return a stack of the components' moments followed by the uniforms' counts.

        ``responsibilities``, of shape (n_runs, n_parts, n_rows), include the rows' weights.
        ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        k, factors = self.n_components, factors[:, : -self._n_box_factors]
        noise_counts = responsibilities[:, k:].sum(axis=-1)
        return join_runs(
            self.base.moments(factors, columns, responsibilities[:, :k]), noise_counts
        )

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return each run's objective, next parameters and gradient, given its ``statistics``.

        The base family updates the components. The uniforms get new weights, and keep their
        corners. Only the compiled step for one feature can widen them, to meet a bound on the
        spreads.
        """
        if self.has_compiled_loop:
            return compiled_m_step(self, statistics, params, total)
        start, n_uniform = self.base.size, self.n_uniform
        step = self.base.m_step(
            join_runs(statistics[:, : -n_uniform - 1], statistics[:, -1]),
            params[:, :start],
            factors[:, : -self._n_box_factors],
            total,
        )
        counts, boxes = statistics[:, -n_uniform - 1 : -1], params[:, start + n_uniform :]
        weights, weight_gradient = step_weights(
            counts, params[:, start : start + n_uniform], total
        )
        gradient = join_runs(step.gradient, weight_gradient, np.zeros(boxes.shape))
        return Step(step.objective, join_runs(step.params, weights, boxes), gradient)

    @property
    def compiled_pass(self) -> NoisePass | None:
        """The components' compiled E-step with the uniforms added; None if they have none."""
        base = self.base.compiled_pass
        if base is None:
            return None
        return NoisePass(
            self.n_parts,
            self.n_features,
            base.n_moments + self.n_uniform,
            base,
            self.has_gaps,
        )

    @property
    def has_compiled_loop(self) -> bool:
        return self.base.has_compiled_loop and self.n_features == 1

    def compiled_loop(self) -> NoiseLoop:
        """Return new compiled EM steps for one feature, wrapped around the components'.

        If the uniforms come under the bound on the ratio of standard deviations, the
        components' arrays of counts and variances get an entry for each uniform.
        """
        assert self.compiled_pass is not None
        base, k = self.base.compiled_loop(), self.n_components
        sizes, variances = np.empty((2, self.n_parts if self.bounded else k))
        if self.bounded:
            base = base._replace(sizes=sizes, variances=variances)
        n_factors = base.n_factors + self._n_box_factors
        return NoiseLoop(self.compiled_pass, n_factors, base, sizes[k:], variances[k:])

    # Searching

    def step_cost(self, n_rows: int) -> float:
        """Return the operations in an EM step of the base family; the noise is not counted."""
        return self.base.step_cost(n_rows)

    @property
    def has_shapes(self) -> bool:
        return self.base.has_shapes

    def starts_from_fit(self, sample: Sample, params: Array, labels: Array) -> Array:
        """Return starts, (n_starts, size), with new components and the noise of ``params``.

        The components are fitted to ``labels``, of shape (n_starts, sample.n_rows), and keep
        the total weight that they have in ``params``.
        """
        starts = np.tile(params, (len(labels), 1))
        starts[:, : self.base.size] = self.base.from_labels(sample, labels)
        self.split(starts).weights[:] *= self.split(params).weights.sum()
        return starts

    def completed(self, sample: Sample, params: Array) -> Sample:
        """Return the sample with any gaps filled in by the components, ignoring the noise."""
        return self.base.completed(sample, params[: self.base.size])

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return a start for each labelling of the rows, as a stack of shape (n_starts, size).

        The base family fits the components. The noise covers the range of the sample, and has
        the weight of one row.
        """
        bounds = np.column_stack(
            [sample.rows_transposed.min(axis=1), sample.rows_transposed.max(axis=1)]
        )
        return self.with_boxes(
            self.base.from_labels(sample, labels), bounds, 1 / sample.total
        )

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with the components of a maximum, judged beside the uniforms.

        The uniforms are passed to the base as its background; ``background`` itself is ignored.
        """
        boxes = self.boxes(params)
        noise = Background(boxes.weights, boxes.sides**2 / 12)
        return self.base.check_degeneracy(sample, params, noise)

    # Comparing models

    def occam_factors(
        self: "WithNoise[Any]",
        sample: Sample,
        statistics: Array,
        params: Array,
        factors: Array,
    ) -> tuple[Array, Any]:
        """Return each run's log evidence less its log-likelihood, and the estimated priors.

        The first includes the noise, and has the shape (n_runs,). The priors are the
        components', whose family must be a ``HasPrior``.
        """
        log_factors, prior = self.base.occam_factors(sample, statistics, params, factors)
        return log_factors + self.log_occam_factor_of_noise(
            sample, statistics, params
        ), prior

    def with_penalties(self: "WithNoise[Any]", constants: Array) -> "WithNoise[Any]":
        """Return a copy of the family that gives each run of a stack a separate penalty.

        Each row of ``constants`` has one run's strength and target for the covariances.
        """
        return replace(self, base=self.base.with_penalties(constants))

    def penalty_slot(self: "WithNoise[Any]", loop: NoiseLoop) -> Array:
        """Return the array from which the compiled steps of EM, ``loop``, read the penalty."""
        return self.base.penalty_slot(loop.base)

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        """Return one run's log evidence minus its log-likelihood, for components and noise."""
        noise_factor = float(self.log_occam_factor_of_noise(sample, statistics, params))
        return noise_factor + self.base.log_occam_factor(sample, statistics, params)

    def log_occam_factor_of_noise(
        self, sample: Sample, statistics: Array, params: Array
    ) -> Array:
        """Return the log Occam factor of the uniforms' weights and bounds together.

        The result is a scalar, or has the shape (n_runs,) for stacks.
        """
        counts = statistics[..., -self.n_uniform - 1 : -1] / sample.rows_per_draw
        weights, total = self.boxes(params).weights, sample.total / sample.rows_per_draw
        for_weights = evidence.for_weights(counts, weights, total)
        return for_weights + self.log_occam_factor_of_bounds(sample, params)

    def log_occam_factor_of_bounds(self, sample: Sample, params: Array) -> Array:
        """Return the log Occam factor of the uniforms' bounds, which is 0 if they are known.

        The result is a scalar, or has the shape (n_runs,) for a stack.
        """
        if not self.estimates_bounds:
            return np.zeros(params.shape[:-1])
        boxes = self.boxes(params)
        return evidence.log_occam_factor_of_bounds(sample, boxes.weights, boxes.sides)

    # Predicting

    @property
    def n_classes(self) -> int:
        """The number of labels: one for each component, and one for all the uniforms."""
        return self.n_components + 1

    def unrounded(self) -> "WithNoise[Family]":
        """Return the family whose components take values as exact, and not as rounded."""
        family: WithNoise[Any] = self
        base = self.base.unrounded()
        return family if base is self.base else replace(family, base=base)

    def labels(self, parts: Array) -> Array:
        """Return the label of each index in ``parts``: itself for a component, -1 for noise."""
        return np.where(parts < self.n_components, parts, -1)

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """Return the rows' log-likelihoods, each component's probabilities, and those of noise.

        The shape is (n_components + 2, n_rows), with all uniforms summed at the last index. If
        ``training_bounds`` is set, a row outside every uniform's support can still be noise,
        and its log-likelihood has a lower bound.
        """
        out, k = Family.posterior(self, params, X, censored), self.n_components
        out[k + 1] = out[k + 1 :].sum(axis=0)
        out = out[: k + 2]
        if self.training_bounds is not None:
            boxes = self.boxes(params)
            counts = boxes.weights * self.n_training_rows if self.estimates_bounds else None
            allow_for_strays(boxes, self.training_bounds, counts, X, out)
        return out

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        """Return an array shaped like ``X`` that has the conditional mean at each NaN of ``X``.

        ``responsibilities`` has the shape (n_classes, n_rows), with the noise last. The noise
        contributes the weighted mean of the boxes' centres. That is exact: with several
        features there is only one box, and with one feature a missing value says nothing about
        which box.
        """
        boxes = self.boxes(params)
        middle = boxes.weights @ (boxes.lower + boxes.upper) / 2 / boxes.weights.sum()
        from_components = self.base.expected_values(
            params[: self.base.size], X, responsibilities[:-1]
        )
        return from_components + np.outer(responsibilities[-1], middle)

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """Return the log of the density summed over a rounding grid, times a cell's volume.

        Only the components can move it from 0.
        """
        return self.base.log_grid_total(params, steps, grid_point)

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return random rows, of shape (n_rows, n_features), with row i from part ``parts[i]``.

        Parts from ``n_components`` on are the uniforms.
        """
        k, (lower, upper) = self.n_components, self.boxes(params).corners
        X, noise = self.base.draw(params, np.minimum(parts, k - 1), rng), parts >= k
        X[noise] = rng.uniform(lower[parts[noise] - k], upper[parts[noise] - k])
        return X

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
        """Return an array like ``X`` with a random draw at each NaN.

        Row i is drawn from the component or uniform with the index ``parts[i]``. A component's
        draw is conditional on the row's values. A uniform's is independent of them.
        """
        out, in_base = self.draw(params, parts, rng), parts < self.n_components
        out[in_base] = self.base.draw_missing(
            params[: self.base.size], X[in_base], parts[in_base], rng
        )
        return out

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return simulated rows as a sample, standardised and rounded as ``like`` was.

        ``parts`` has the index of the component or uniform that each row came from.
        """
        return self.base.record(params, rows, parts, like, rng)

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Family, Array]:
        """Return the family and the ``params`` of the marginal mixture of the given features.

        The new family has no ``training_bounds``, and its other options are at their defaults.
        """
        base, base_params = self.base.marginal(params, features)
        weights, lower, upper, margins = self.boxes(params)
        boxes = join_runs(lower[:, features], upper[:, features], margins)
        return WithNoise(base, self.n_uniform), join(base_params, weights, boxes)

    def outlines(self, params: Array) -> list[Array]:
        """Return, for two features, the components' curves and then the boxes' outlines."""
        return self.base.outlines(params) + [
            np.array([[left, right, right, left, left], [bottom, bottom, top, top, bottom]])
            for (left, bottom), (right, top) in zip(*self.boxes(params).corners)
        ]

    def edges(self, params: Array) -> Array:
        """Return, for one feature, the values at which a density may jump.

        They are any that the components have, the uniforms' bounds, and the ends of any
        training range.
        """
        training_range = () if self.training_bounds is None else self.training_bounds
        return join(self.base.edges(params), *self.boxes(params).corners, training_range)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return the coefficients of z^2, z and 1 in each log(weight x density), along axis 0.

        Here z = (x - center) / unit. The components' columns are followed by a constant for
        each uniform and, if ``training_bounds`` is set, one for the faint density of noise that
        applies outside the uniforms.
        """
        boxes = self.boxes(params)
        levels = boxes.levels
        if self.training_bounds is not None:
            strays = StrayDensity.around(boxes, self.training_bounds)
            levels = join(levels, strays.levels(np.zeros(1, bool)))
        flat = np.outer([0, 0, 1], levels)
        return np.hstack([self.base.parabolas(params, center, unit), flat])

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each component and uniform as a SciPy variable."""
        from scipy.stats import Uniform

        ends = map(np.ravel, self.boxes(params).corners)
        return self.base.distributions(params) + [Uniform(a=a, b=b) for a, b in zip(*ends)]

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Yield the derivatives of each component's log-density. The uniforms have none.

        ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        return self.base.component_derivatives(params, columns, responsibilities)
