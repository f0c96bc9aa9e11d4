"""The family of Weibull mixtures, for durations that may be rounded, censored or truncated.

``WeibullMethod`` builds the family, the search runs EM on it, and a fitted estimator predicts
and simulates with it. The formulas are in ``likelihood`` and ``step``, and ``kernels`` has a
faster pass for large samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import gamma, gammaln, log_ndtr

from ..._data.cells import Cells, cell_starts
from ..._data.limits import Limits
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.model import Degeneracy, Step
from ..._typing import Array
from ..base import Family, join_runs, step_weights
from ..durations import DurationFamily
from ..parameters import Parameter, Values, join, subscript
from ..protocols import Background, ComponentDerivatives
from ..thresholds import SEARCH_GRID, searched_crossings
from .degeneracy import check_degeneracy
from .distribution import standard_weibull
from .kernels import TINY, WeibullPass
from .likelihood import (
    Durations,
    HazardSums,
    hazard_sums,
    log_likelihoods,
    row_derivatives,
)
from .step import (
    MAX_LOG_HAZARD_AT_ENTRY,
    MAX_SHAPE,
    MIN_SHAPE,
    ShapePenalty,
    since_entry,
    step_components,
)

# The standard deviation of the logarithm of a Weibull with shape 1.
_LOG_SPREAD = np.pi / np.sqrt(6)
# The most that is inferred from the spread of a group, which may be 0.
_MAX_MOMENT_SHAPE = 1e3
# Two standard Gaussians lie within this radius with probability 0.95.
_RADIUS = 2.4477
# Thresholds are sought up to this log ratio from each scale.
_MAX_LOG_RATIO = 40.0


class Weibulls(NamedTuple):
    """Views into ``params``. For a stack, each has a leading axis for the runs."""

    weights: Array  # (n_components,); the other fields are (n_components, n_features)
    means: Array
    shapes: Array
    scales: Array


def weibull_means(shapes: Array, scales: Array) -> Array:
    """Return the means of untruncated Weibulls with these shapes and scales."""
    return scales * gamma(1 + 1 / shapes)


def _stack(weights: Array, shapes: Array, scales: Array) -> Array:
    """Return a stack of ``params``, from arrays that have the runs along their first axis."""
    return join_runs(weights, weibull_means(shapes, scales), shapes, scales)


@dataclass(frozen=True)
class Weibull(DurationFamily):
    """A mixture whose features are independent Weibulls within each component.

    ``params`` holds the fields of ``Weibulls``. The means follow from the shapes and scales,
    and are there for whatever orders, matches or draws components. The likelihood never reads
    them. All three describe durations from 0, before truncation, while the weights are shares
    of the recorded rows. The arrays below have the shape (n_features,).
    """

    n_components: int
    n_features: int
    cells: Cells  # how each feature was rounded
    truncation: Array  # the duration that a row had to exceed, or 0
    # How much further it had to go, because it was rounded before it was truncated.
    delay: Array
    # An exact value of 0 has no density, and stands for any duration below this one.
    zero_width: Array
    origin: Any = 0.0  # the truncation in the data's units, and 0 in working coordinates
    slack: Array | float = 0.0  # how far below the origin rounding can put a value
    penalty: ShapePenalty = field(default_factory=ShapePenalty)
    # Whether passes are compiled, which needs every duration to be exact or censored.
    is_compiled: bool = False

    @property
    def size(self) -> int:
        return self.n_components * (1 + 3 * self.n_features)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters: all weights but one, the shapes and the scales."""
        return self.n_components * (1 + 2 * self.n_features) - 1

    @property
    def entry(self) -> Array:
        """The least true duration that could be recorded in each feature."""
        return self.truncation + self.delay

    def split(self, params: Array) -> Weibulls:
        """Return writable views into ``params``, which may be a stack."""
        k = self.n_components
        blocks = params[..., k : self.size].reshape(
            *params.shape[:-1], 3, k, self.n_features
        )
        return Weibulls(params[..., :k], *(blocks[..., i, :, :] for i in range(3)))

    def variances(self, params: Array) -> Array:
        """Return the variances, shape (n_components, n_features); also for a stack.

        They are kept within the range of ordinary floats.
        """
        _, means, shapes, _ = self.split(params)
        relative = np.expm1(gammaln(1 + 2 / shapes) - 2 * gammaln(1 + 1 / shapes))
        return (means * np.sqrt(relative)).clip(1e-150, 1e150) ** 2

    def unrounded(self) -> Self:
        """Return the family that takes every positive duration as exact.

        Its densities are still those of durations that reached ``entry``.
        """
        return replace(self, cells=Cells.exact(self.n_features))

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return the fields of ``Weibulls`` by name, in the data's units and in order.

        A constant column gets the largest shape, and its value as the mean.
        """
        weights, means, shapes, scales = self.split(params)
        order = self.order(means)
        all_shapes = np.full((self.n_components, scaling.n_columns), MAX_SHAPE)
        constants = np.where(scaling.origin > 0, scaling.origin, scaling.residual)
        all_scales = constants / weibull_means(all_shapes, np.ones(1))
        all_shapes[:, scaling.kept] = shapes[order]
        all_scales[:, scaling.kept] = scales[order] * scaling.scale
        all_means = weibull_means(all_shapes, all_scales)
        return Weibulls(weights[order], all_means, all_shapes, all_scales)._asdict()

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        """Return the ``params`` in the coordinates of ``scaling`` for these attributes."""
        shapes, scales = (
            np.asarray(values[name], float)[:, scaling.kept]
            for name in ("shapes", "scales")
        )
        return _stack(values["weights"][None], shapes[None], scales[None] / scaling.scale)[
            0
        ]

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """Return the weights, the shapes and the scales, for inference to report."""
        weights, _, shapes, scales = self.split(np.arange(self.size))
        kinds = (
            ("shape", shapes, np.ones(self.n_features)),
            ("scale", scales, scaling.scale),
        )
        return [Parameter(f"weight_{j}", "share", at) for j, at in enumerate(weights)] + [
            Parameter(f"{name}_{j}{subscript(labels, f)}", "positive", at, float(units[f]))
            for name, places, units in kinds
            for (j, f), at in np.ndenumerate(places)
        ]

    # The steps of EM

    def _durations(self, columns: Array) -> Iterator[Durations]:
        """Yield what ``columns`` say of the true durations, for each feature in turn.

        ``columns`` has the features along its first axis, counted from the origin, and then any
        marks of censoring.
        """
        starts, in_first_cell, uncensored = cell_starts(columns, self.cells)
        for f, (step, zero_step, _) in enumerate(zip(*self.cells)):
            least = starts[f] + self.truncation[f]
            if step:
                least = np.maximum(least + uncensored * self.delay[f], self.entry[f])
                intervals = np.flatnonzero(uncensored)
                widths = np.where(in_first_cell[f, intervals], zero_step, step)
            else:
                intervals = np.flatnonzero((least == 0) & (uncensored > 0))
                widths = np.full(intervals.size, self.zero_width[f] or TINY)
            least = np.maximum(least, TINY)  # which has a logarithm
            exact = uncensored.copy()
            exact[intervals] = 0.0
            yield Durations(
                np.log(least),
                exact,
                intervals,
                np.log(least[intervals] + widths),
                np.log(step or widths),
            )

    def _log_hazards_at_entry(self, shapes: Array, scales: Array) -> Array:
        """Return the log of the cumulative hazard at ``entry``, in the shape of ``shapes``.

        It is so far below 0 for an untruncated feature that the hazard is exactly 0.
        """
        log_ratios = np.log(np.maximum(self.entry, TINY)) - np.log(scales)
        return np.where(self.entry > 0, shapes * log_ratios, -1e4)

    def factorize(self, params: Array) -> Array:
        """Return each run's ``params`` and then its levels, (n_runs, size + n_components).

        A component's level is its log weight plus its hazard at ``entry``, or NaN if its
        parameters are invalid.
        """
        weights, _, shapes, scales = self.split(params)
        u = self._log_hazards_at_entry(shapes, scales)
        is_valid = (shapes > 0) & (scales > 0) & (u <= MAX_LOG_HAZARD_AT_ENTRY)
        levels = np.log(weights) + np.where(is_valid, np.exp(u), np.nan).sum(axis=-1)
        return np.hstack([params, levels])

    @property
    def compiled_pass(self) -> WeibullPass | None:
        """The layout of the compiled E-step, or None if passes run in NumPy."""
        if not self.is_compiled:
            return None
        k, d = self.n_components, self.n_features
        return WeibullPass(k, d, k * (2 + 4 * d), self.truncation)

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x likelihood), of shape (n_runs, n_components, n_rows)."""
        _, _, shapes, scales = self.split(factors)
        joint = factors[:, self.size :, None]
        for f, durations in enumerate(self._durations(columns)):
            joint = joint + log_likelihoods(shapes[..., f], scales[..., f], durations)
        return joint

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return each run's statistics, of shape (n_runs, n_components x (2 + 4 n_features)).

        They are the components' counts of rows, their counts of uncensored rows, and then the
        ``HazardSums`` of each feature.
        """
        _, _, shapes, scales = self.split(factors)
        uncensored = 1 - columns[self.n_features :].sum(axis=0)
        parts = [responsibilities.sum(axis=-1), responsibilities @ uncensored]
        for f, durations in enumerate(self._durations(columns)):
            parts += hazard_sums(
                shapes[..., f], scales[..., f], durations, responsibilities
            )
        return join_runs(*parts)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return the penalised objective, next parameters and gradient of each run."""
        (weights, means, shapes, scales), k = self.split(params), self.n_components
        counts, n_ended = statistics[:, :k], statistics[:, k : 2 * k, None]
        by_feature = statistics[:, 2 * k : -1].reshape(len(params), self.n_features, -1, k)
        sums = HazardSums(*by_feature.transpose(2, 0, 3, 1))
        if self.entry.any():
            u_entry = self._log_hazards_at_entry(shapes, scales)
            sums = since_entry(sums, counts[..., None], u_entry)
        new_weights, by_weight = step_weights(counts, weights, total)
        new = step_components(shapes, scales, n_ended, sums, self.penalty, self.entry)
        by_mean = np.zeros(means.shape)
        return Step(
            statistics[:, -1] + self.penalty.value(shapes),
            _stack(new_weights, new.shapes, new.scales),
            join_runs(by_weight, by_mean, new.by_shape / total, new.by_scale / total),
        )

    # Searching

    def step_cost(self, n_rows: int) -> float:
        """Return roughly how many operations one run's EM step takes on ``n_rows``."""
        return n_rows * self.n_components * (100 * self.n_features + 20)

    def _log_durations(self, sample: Sample) -> Array:
        """Return the log of each value, counted from 0, shape (n_features, n_rows).

        A duration of 0 is put at half the shortest positive one.
        """
        x = sample.rows_transposed + self.truncation[:, None]
        shortest = x.min(axis=1, where=x > 0, initial=max(x.max(), 1.0), keepdims=True)
        return np.log(np.where(x > 0, x, shortest)) - np.log(2) * (x <= 0)

    def pooled_shapes(self, sample: Sample) -> Array:
        """Return the shape that the spread of each feature's logarithms implies, (n_features,).

        Censoring and truncation are ignored, so this is only a guide.
        """
        logs, shares = self._log_durations(sample), sample.counts / sample.total
        return _shapes_of_variances((logs - (logs @ shares)[:, None]) ** 2 @ shares)

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return a start for each labelling of the rows, shape (n_starts, size).

        Each component matches the mean and variance of its group's logarithms. A tenth of a row
        from the whole sample is added to each group, so that none is empty or without spread.
        """
        logs = self._log_durations(sample).T
        center = sample.counts @ logs / sample.total
        members = labels[:, None] == np.arange(self.n_components)[:, None]
        counts = (members + 0.1 / sample.total) * sample.counts
        sizes = counts.sum(axis=-1, keepdims=True)
        offsets = counts @ (logs - center) / sizes
        shapes = _shapes_of_variances(counts @ (logs - center) ** 2 / sizes - offsets**2)
        scales = np.exp(center + offsets + np.euler_gamma / shapes)
        return _stack(sizes / sizes.sum(axis=1, keepdims=True), shapes, scales)

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with the maximum at ``params``, or ``REGULAR`` if nothing is."""
        spreads = np.sqrt(self.variances(params))
        return check_degeneracy(self, sample, params, self.split(params).shapes, spreads)

    # Simulating and describing

    def _quantiles(self, shapes: Array, scales: Array, hazards: Array) -> Array:
        """Return the durations at which the hazard since ``entry`` has reached ``hazards``.

        The features are along the last axis of each argument.
        """
        at_entry = np.exp(self._log_hazards_at_entry(shapes, scales))
        return np.maximum(scales * (at_entry + hazards) ** (1 / shapes), self.entry)

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return a random row from each component in ``parts``, shape (n_rows, n_features)."""
        _, _, shapes, scales = self.split(params)
        hazards = rng.exponential(size=(len(parts), self.n_features))
        return self._quantiles(shapes[parts], scales[parts], hazards)

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return drawn ``rows`` as a standardised sample, censored and rounded like ``like``.

        The rows, of shape (n_rows, n_columns), and this family are in the data's units.
        """
        # ``cells`` count from ``entry``, but the rows and the censoring times from the origin.
        step, zero_step, shift = self.cells
        family = replace(
            self, cells=Cells(step, zero_step + self.delay, shift - self.delay)
        )
        return DurationFamily.record(family, params, rows, parts, like, rng)

    def cell_shifts(self, steps: Array) -> Array:
        """Return how far each feature's rounded values lie above the start of their cells."""
        return self.cells.shift - self.delay

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Family, Array]:
        """Return the family and the parameters of these features alone, taken as unrounded.

        That family is truncated at ``entry``.
        """
        (weights, *blocks), exact = self.split(params), Cells.exact(len(features))
        family = Weibull(
            self.n_components,
            len(features),
            exact,
            truncation=self.entry[features],
            delay=exact.step,
            zero_width=self.zero_width[features],
            origin=(self.origin + self.delay)[features],
        )
        return family, join(weights, *(block[:, features] for block in blocks))

    def outlines(self, params: Array) -> list[Array]:
        """Return, for two features, a closed curve around 95% of each component.

        It is the circle of two standard Gaussians, mapped to the features by their quantiles.
        Each curve has the shape (2, n_points).
        """
        angles = np.linspace(0, 2 * np.pi, 200)
        hazards = -log_ndtr(_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)]))
        return [self._quantiles(*each, hazards).T for each in zip(*self.split(params)[2:])]

    def edges(self, params: Array) -> Array:
        """Return, for one feature, the origin and where the likeliest component changes."""
        _, _, shapes, scales = self.split(params)
        log_ratios = (SEARCH_GRID / shapes).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
        grid = np.unique(scales * np.exp(log_ratios)) - self.truncation
        with np.errstate(all="ignore"):
            crossings = searched_crossings(self.unrounded(), params, grid[grid > 0])
        return self.origin + np.append(0.0, crossings)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return no parabolas, shape (3, 0), since ``edges`` has the crossings."""
        return np.empty((3, 0))

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each component as a SciPy variable beyond ``entry``."""
        _, _, shapes, scales = map(np.ravel, self.split(params))
        least = np.where(self.entry > 0, self.entry, -np.inf)
        limits = Limits.none(1)._replace(least=least)
        return limits.truncated(
            [standard_weibull(shape) * scale for shape, scale in zip(shapes, scales)]
        )

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Yield the derivatives of each component's log-likelihood in its shapes and scales.

        Each item has every row's gradient, of shape (n_rows, 2 n_features), and the Hessian
        summed over the rows with ``responsibilities``, of shape (n_components, n_rows).
        """
        (_, _, shapes, scales), d = self.split(params), self.n_features
        features = list(self._durations(columns))
        for j in range(self.n_components):
            gradients, hessian = (
                np.empty((2 * d, columns.shape[1])),
                np.zeros((2 * d, 2 * d)),
            )
            for f, durations in enumerate(features):
                gradients[f::d], hessians = row_derivatives(
                    shapes[j, f], scales[j, f], durations, self.entry[f]
                )
                hessian[f::d, f::d] = hessians @ responsibilities[j]
            of_shapes = j * d + np.arange(d)
            places = np.append(of_shapes, shapes.size + of_shapes)
            yield ComponentDerivatives(places, gradients.T, hessian)


def _shapes_of_variances(variances: Array) -> Array:
    """Return the shapes of the Weibulls whose logarithms have these variances, in bounds."""
    shapes = _LOG_SPREAD / np.sqrt(np.maximum(variances, TINY))
    return shapes.clip(MIN_SHAPE, _MAX_MOMENT_SHAPE)
