"""Uniform noise, added to any family.

After that family's own numbers, the parameters have the uniforms' weights, and then for
each its lower corner, its upper corner and a margin that is added on every side. The
factors have each one's corners, margin included, and its log(weight x density). The
moments have their counts.

EM never moves a corner past a data point (Theorem 4 of Coretto and Hennig), so corners are
constants of a run.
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
    """The components of ``base``, and ``n_uniform`` boxes whose rows have the label -1."""

    base: Base
    n_uniform: int
    estimated_ends: bool = True
    # For one feature: whether the intervals take part in the base's bound on the ratio of
    # spreads. One that would be too short then gains a margin.
    bounded: bool = False
    # The range of each feature in the training data, if new rows are to be judged by it.
    training_bounds: Array | None = None
    n_training_rows: float = 0.0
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
        return replace(self, base=self.base.unconstrained())

    def floors(self, params: Array) -> Array:
        return self.base.floors(params)

    def gain_from_grid(self, params: Array) -> Array:
        return self.base.gain_from_grid(params)

    # The parameters

    @property
    def size(self) -> int:
        return self.base.size + self.n_uniform * (2 * self.n_features + 2)

    @property
    def n_parameters(self) -> int:
        per_box = 1 + 2 * self.n_features * self.estimated_ends
        return self.base.n_parameters + self.n_uniform * per_box

    def split(self, params: Array) -> Any:
        return self.base.split(params)

    def boxes(self, params: Array) -> Boxes:
        """Views of the uniforms' parameters; also for a stack."""
        d, start = self.n_features, self.base.size + self.n_uniform
        boxes = params[..., start:].reshape((*params.shape[:-1], self.n_uniform, 2 * d + 1))
        weights = params[..., self.base.size : start]
        return Boxes(weights, boxes[..., :d], boxes[..., d:-1], boxes[..., -1:])

    def with_boxes(self, starts: Array, bounds: Array, share: Array | float) -> Array:
        """The components of a stack, with boxes that hold ``share`` of the weight.

        ``bounds`` has the shape (n_uniform, n_features, 2), after any axis for the runs.
        """
        params = np.zeros((len(starts), self.size))
        params[:, : self.base.size] = starts[:, : self.base.size]
        weights, boxes = self.split(params).weights, self.boxes(params)
        weights *= (1 - share) / weights.sum(axis=1, keepdims=True)
        boxes.weights[:] = share / self.n_uniform
        boxes.lower[:], boxes.upper[:] = bounds[..., 0], bounds[..., 1]
        return params

    def weights(self, params: Array) -> Array:
        return np.concatenate(
            [self.base.weights(params), self.boxes(params).weights], axis=-1
        )

    def variances(self, params: Array) -> Array:
        return self.base.variances(params)

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Along a column that the fit left out, the bounds are those of the data."""
        boxes, center = self.boxes(params), scaling.origin[scaling.kept, None]
        ends = center + scaling.scale[:, None] * np.stack(boxes.corners, axis=-1)
        # An end is a data point, which rounding must not leave outside.
        error = 4 * np.finfo(float).eps * (np.abs(ends) + np.abs(center))
        extremes = scaling.bounds[scaling.kept]
        bounds = np.tile(outer_bounds(scaling), (self.n_uniform, 1, 1))
        bounds[:, scaling.kept] = np.where(
            np.abs(ends - extremes) <= error, extremes, ends + error * [-1, 1]
        )
        noise = {"noise_weights": boxes.weights.copy(), "noise_bounds": bounds}
        return self.base.restore(params, scaling) | noise

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        ends = scaling.standardize(values["noise_bounds"].transpose(0, 2, 1))
        boxes = join_runs(ends, np.zeros(len(ends)))
        return join(self.base.standardize(values, scaling), values["noise_weights"], boxes)

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        listed = self.base.parameters(scaling, labels)
        places = self.boxes(np.arange(self.size))
        listed[self.n_components : self.n_components] = [
            Parameter(f"noise_weight_{u}", "share", place)
            for u, place in enumerate(places.weights)
        ]
        if self.estimated_ends:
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
        boxes = self.boxes(params)
        box_factors = np.concatenate([*boxes.corners, boxes.levels[..., None]], axis=-1)
        return join_runs(self.base.factorize(params[:, : self.base.size]), box_factors)

    def log_joint(self, factors: Array, columns: Array) -> Array:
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
        k, factors = self.n_components, factors[:, : -self._n_box_factors]
        noise_counts = responsibilities[:, k:].sum(axis=-1)
        return join_runs(
            self.base.moments(factors, columns, responsibilities[:, :k]), noise_counts
        )

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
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
        assert self.compiled_pass is not None
        base, k = self.base.compiled_loop(), self.n_components
        sizes, variances = np.empty((2, self.n_parts if self.bounded else k))
        if self.bounded:
            base = base._replace(sizes=sizes, variances=variances)
        n_factors = base.n_factors + self._n_box_factors
        return NoiseLoop(self.compiled_pass, n_factors, base, sizes[k:], variances[k:])

    # Searching

    def step_cost(self, n_rows: int) -> float:
        return self.base.step_cost(n_rows)

    @property
    def has_shapes(self) -> bool:
        return self.base.has_shapes

    def relabelled(self, sample: Sample, params: Array, labels: Array) -> Array:
        starts = np.tile(params, (len(labels), 1))
        starts[:, : self.base.size] = self.base.from_labels(sample, labels)
        self.split(starts).weights[:] *= self.split(params).weights.sum()
        return starts

    def completed(self, sample: Sample, params: Array) -> Sample:
        return self.base.completed(sample, params[: self.base.size])

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Starts whose noise lies over the whole range, and holds one row."""
        bounds = np.column_stack(
            [sample.rows_transposed.min(axis=1), sample.rows_transposed.max(axis=1)]
        )
        return self.with_boxes(
            self.base.from_labels(sample, labels), bounds, 1 / sample.total
        )

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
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
        """Those of a base that has them, with the uniforms' own added."""
        log_factors, prior = self.base.occam_factors(sample, statistics, params, factors)
        return log_factors + self.for_uniforms(sample, statistics, params), prior

    def with_penalties(self: "WithNoise[Any]", constants: Array) -> "WithNoise[Any]":
        return replace(self, base=self.base.with_penalties(constants))

    def penalty_slot(self: "WithNoise[Any]", loop: NoiseLoop) -> Array:
        return self.base.penalty_slot(loop.base)

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        noise_factor = float(self.for_uniforms(sample, statistics, params))
        return noise_factor + self.base.log_occam_factor(sample, statistics, params)

    def for_uniforms(self, sample: Sample, statistics: Array, params: Array) -> Array:
        """The log Occam factor of the uniforms' weights and ends; also for a stack."""
        counts = statistics[..., -self.n_uniform - 1 : -1] / sample.rows_per_draw
        weights, total = self.boxes(params).weights, sample.total / sample.rows_per_draw
        for_weights = evidence.for_weights(counts, weights, total)
        return for_weights + self.for_ends(sample, params)

    def for_ends(self, sample: Sample, params: Array) -> Array:
        """The log Occam factor of the ends, if they are estimated; also for a stack."""
        if not self.estimated_ends:
            return np.zeros(params.shape[:-1])
        boxes = self.boxes(params)
        return evidence.for_ends(sample, boxes.weights, boxes.sides)

    # Predicting

    @property
    def n_classes(self) -> int:
        return self.n_components + 1

    def unrounded(self) -> "WithNoise[Family]":
        family: WithNoise[Any] = self
        base = self.base.unrounded()
        return family if base is self.base else replace(family, base=base)

    def labels(self, parts: Array) -> Array:
        return np.where(parts < self.n_components, parts, -1)

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        out, k = Family.posterior(self, params, X, censored), self.n_components
        out[k + 1] = out[k + 1 :].sum(axis=0)
        out = out[: k + 2]
        if self.training_bounds is not None:
            boxes = self.boxes(params)
            counts = boxes.weights * self.n_training_rows if self.estimated_ends else None
            allow_for_strays(boxes, self.training_bounds, counts, X, out)
        return out

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        """With several features there is one box, and with one a gap says nothing of which."""
        boxes = self.boxes(params)
        middle = boxes.weights @ (boxes.lower + boxes.upper) / 2 / boxes.weights.sum()
        from_components = self.base.expected_values(
            params[: self.base.size], X, responsibilities[:-1]
        )
        return from_components + np.outer(responsibilities[-1], middle)

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        return self.base.log_grid_total(params, steps, grid_point)

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        k, (lower, upper) = self.n_components, self.boxes(params).corners
        X, noise = self.base.draw(params, np.minimum(parts, k - 1), rng), parts >= k
        X[noise] = rng.uniform(lower[parts[noise] - k], upper[parts[noise] - k])
        return X

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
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
        return self.base.record(params, rows, parts, like, rng)

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Family, Array]:
        base, base_params = self.base.marginal(params, features)
        weights, lower, upper, margins = self.boxes(params)
        boxes = join_runs(lower[:, features], upper[:, features], margins)
        return WithNoise(base, self.n_uniform), join(base_params, weights, boxes)

    def outlines(self, params: Array) -> list[Array]:
        return self.base.outlines(params) + [
            np.array([[left, right, right, left, left], [bottom, bottom, top, top, bottom]])
            for (left, bottom), (right, top) in zip(*self.boxes(params).corners)
        ]

    def edges(self, params: Array) -> Array:
        training_range = () if self.training_bounds is None else self.training_bounds
        return join(self.base.edges(params), *self.boxes(params).corners, training_range)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        boxes = self.boxes(params)
        levels = boxes.levels
        if self.training_bounds is not None:
            strays = StrayDensity.around(boxes, self.training_bounds)
            levels = join(levels, strays.levels(np.zeros(1, bool)))
        flat = np.outer([0, 0, 1], levels)
        return np.hstack([self.base.parabolas(params, center, unit), flat])

    def distributions(self, params: Array) -> list[Any]:
        from scipy.stats import Uniform

        ends = map(np.ravel, self.boxes(params).corners)
        return self.base.distributions(params) + [Uniform(a=a, b=b) for a, b in zip(*ends)]

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        return self.base.component_derivatives(params, columns, responsibilities)
