"""The family of exponential mixtures, for durations that may be rounded or censored.

``ExponentialMethod`` builds the family, the search runs EM on it, and a fitted estimator
predicts and simulates with it. A lower truncation only moves the origin. For missing values,
detection limits, an upper truncation or known parameters, see ``incomplete``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._data.cells import Cells, cell_starts
from ..._data.limits import Limits
from ..._data.sample import Sample
from ..._engine.loop import factorize_runs
from ..._engine.model import Degeneracy, Step
from ..._engine.runs import compiled_m_step
from ..._typing import Array
from ..base import Family
from ..durations import DurationFamily
from ..parameters import join
from ..protocols import Background, ComponentDerivatives
from .degeneracy import check_degeneracy
from .distribution import standard_exponential
from .intervals import as_intervals, interval_log_joint
from .kernels import (
    N_TERMS,
    ExponentialLoop,
    ExponentialPass,
    write_factors,
)

# The least floor on a mean, relative to the column's scale. Its rate is still an ordinary
# float.
_MIN_MEAN = 1e-100
# The sum of two standard exponentials is below this with probability 0.95.
_GAMMA_QUANTILE = 4.744


@dataclass(frozen=True)
class Exponential(DurationFamily):
    """A mixture whose features are independent exponentials within each component.

    ``params`` holds the weights and then the means, of shape (n_components, n_features).
    Durations and their means count from ``origin``, which is 0 in working coordinates.
    """

    n_components: int
    n_features: int
    cells: Cells  # how each feature was rounded
    floor: Array  # the least mean of each feature, shape (n_features,)
    origin: Any = 0.0  # a number, or one for each feature
    slack: Array | float = 0.0  # how far below the origin rounding can put a value
    # Known parameters, with NaN for the free ones. Only ``IncompleteExponential`` honours them.
    fixed: Array | None = None

    @classmethod
    def for_sample(
        cls, sample: Sample, n_components: int, cells: Cells | None = None
    ) -> Self:
        """Return the family to fit to ``sample``, whose durations are rounded into ``cells``.

        None means exact durations. The floor on a feature's means is a third of its rounding
        step, or else a thousandth of its shortest positive duration (and at most 0.001).
        """
        cells = cells or Cells.exact(sample.n_features)
        shortest = sample.rows_transposed.min(
            axis=1, where=sample.rows_transposed > 0, initial=1.0
        )
        # With a mean of a third of a step, all but 5% of floored durations are 0.
        floor = np.where(cells.step, cells.step / 3, 1e-3 * shortest)
        return cls(
            int(n_components), sample.n_features, cells, np.maximum(floor, _MIN_MEAN)
        )

    def unconstrained(self) -> Self:
        """Return the family with a floor a million times lower."""
        return replace(self, floor=1e-6 * self.floor)

    def floors(self, params: Array) -> Array:
        """Return an array like ``params`` with the floor under each mean, and 0 for weights."""
        floors = np.zeros(params.shape)
        self.split(floors).means[:] = self.floor
        return floors

    def unrounded(self) -> Self:
        """Return the family that takes every duration as exact."""
        return replace(self, cells=Cells.exact(self.n_features))

    def variances(self, params: Array) -> Array:
        """Return the squared means, shape (n_components, n_features); also for a stack."""
        return self.split(params).means ** 2

    # The steps of EM

    @property
    def _n_factors(self) -> int:
        """The number of factors that the compiled pass reads for one run."""
        return self.n_components * (1 + N_TERMS * self.n_features)

    def factorize(self, params: Array) -> Array:
        """Return the factors of a stack, of shape (n_runs, _n_factors + size).

        Each run has the factors of the compiled pass (see ``kernels``), followed by a copy of
        its parameters, which ``log_joint`` reads.
        """
        factors = np.empty((len(params), self._n_factors + self.size))
        factors[:, self._n_factors :] = params
        if len(params) == 1:  # as in a prediction, which should compile nothing
            write_factors(self.compiled_pass, params[0].tolist(), factors[0])
        else:
            factorize_runs(self.compiled_loop(), np.ascontiguousarray(params), factors)
        return factors

    @property
    def duration_limits(self) -> Limits:
        """The detection limits and any upper truncation, counted from the origin."""
        return Limits.none(self.n_features)

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x likelihood) by NumPy, of shape (n_runs, n_components, n_rows).

        ``columns`` has the features along its first axis, and then any marks of censoring.
        """
        (weights, means), limits = (
            self.split(factors[:, -self.size :]),
            self.duration_limits,
        )
        intervals = as_intervals(columns, self.cells, limits)
        return interval_log_joint(weights, means, intervals, limits.most)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return the objective, next parameters and gradient of each run of a stack.

        ``ExponentialLoop.m_step`` does the work.
        """
        return compiled_m_step(self, statistics, params, total)

    @property
    def compiled_pass(self) -> ExponentialPass:
        """The layout with which the compiled E-step runs on this family."""
        n_components = self.n_components
        return ExponentialPass(
            n_components, self.n_features, self.size + n_components, *self.cells
        )

    @property
    def has_compiled_loop(self) -> bool:
        return True

    def compiled_loop(self) -> ExponentialLoop:
        """Return the model with which whole runs of EM are made in compiled code."""
        return ExponentialLoop(self.compiled_pass, self._n_factors, self.floor)

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with the maximum at ``params``, or ``REGULAR`` if nothing is."""
        weights, means = self.split(params)
        return check_degeneracy(
            sample, weights * sample.total, means, self.floor, self.cells
        )

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return a random row from each component in ``parts``, shape (n_rows, n_features)."""
        return self.origin + rng.exponential(self.split(params).means[parts])

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Family, Array]:
        """Return the family and the parameters of these features alone, taken as unrounded."""
        (weights, means), n_features = self.split(params), len(features)
        origin = np.broadcast_to(self.origin, self.n_features)[features]
        family = Exponential(
            self.n_components,
            n_features,
            Cells.exact(n_features),
            self.floor[features],
            origin,
        )
        return family, join(weights, means[:, features])

    def outlines(self, params: Array) -> list[Array]:
        """Return, for two features, the line below which 95% of each component lies.

        Each line is given by its two ends, as an array of shape (2, 2) with a row per feature.
        """
        return [
            (self.origin + _GAMMA_QUANTILE * np.diag(m)).T for m in self.split(params).means
        ]

    def edges(self, params: Array) -> Array:
        """Return the origin as an array, since the density jumps there."""
        return join(self.origin)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return, for one feature, log(weight x density) as polynomials in a rescaled x.

        The shape is (3, n_components). The rows are the coefficients of z squared (all 0), z
        and 1, where z = (x - center) / unit.
        """
        weights, means = map(np.ravel, self.split(params))
        intercepts = np.log(weights / means) - (center - self.origin) / means
        return np.array([np.zeros(means.size), -unit / means, intercepts])

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each component as a SciPy random variable."""
        standard = standard_exponential()
        return [
            standard * mean + join(self.origin)[0]
            for mean in self.split(params).means[:, 0]
        ]

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Yield the derivatives of each component's log-likelihood in its means.

        Each item has every row's gradient, of shape (n_rows, n_features), and the diagonal
        Hessian summed over the rows. The sum is weighted by ``responsibilities``, of shape
        (n_components, n_rows). Rounding and censoring are allowed for.
        """
        (starts, in_first_cell, uncensored), n_features = (
            cell_starts(columns, self.cells),
            self.n_features,
        )
        widths = np.where(in_first_cell.T, self.cells.zero_step, self.cells.step)
        uncensored = uncensored[:, None]
        for j, means in enumerate(self.split(params).means):
            # An exact duration is the limit of a cell with no width.
            z = np.clip(widths / means, 1e-100, 300)
            ratio, scaled = z / np.expm1(z), starts.T / means
            curvature = 2 * ratio - ratio**2 * np.exp(z)
            yield ComponentDerivatives(
                places=j * n_features + np.arange(n_features),
                gradients=(scaled - uncensored * ratio) / means,
                hessian=np.diag(
                    responsibilities[j] @ (uncensored * curvature - 2 * scaled) / means**2
                ),
            )
