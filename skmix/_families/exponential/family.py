"""Mixtures of exponentials, for durations that may be rounded, censored or truncated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._data.limits import Limits
from ..._data.sample import Sample
from ..._engine.loop import factorize_runs
from ..._engine.model import Degeneracy, Step
from ..._engine.runs import compiled_m_step
from ..._typing import Array
from ..base import Family
from ..parameters import join
from ..protocols import Background, ComponentDerivatives
from .degeneracy import check_degeneracy
from .distribution import standard_exponential
from .intervals import as_intervals, cell_starts, interval_log_joint
from .kernels import (
    N_TERMS,
    ExponentialLoop,
    ExponentialPass,
    write_factors,
)
from .recording import Cells, record_durations

_MIN_MEAN = 1e-100  # relative to the column's scale; its rate is still an ordinary float
# The sum of two standard exponentials is below this with probability 0.95.
_GAMMA_QUANTILE = 4.744


@dataclass(frozen=True)
class Exponential(Family):
    """Independent exponentials within each component, with a floor on their means.

    Durations count from ``origin``, which is 0 in working coordinates.
    """

    n_components: int
    n_features: int
    cells: Cells
    floor: Array
    origin: Any = 0.0  # a number, or one for each feature
    slack: Array | float = 0.0  # how far below the origin rounding can put a value
    fixed: Array | None = None  # only ``IncompleteExponential`` holds them

    @classmethod
    def for_sample(
        cls, sample: Sample, n_components: int, cells: Cells | None = None
    ) -> Self:
        """The family for durations that are exact, or rounded into ``cells``."""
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
        return replace(self, floor=1e-6 * self.floor)

    def floors(self, params: Array) -> Array:
        floors = np.zeros(params.shape)
        self.split(floors).means[:] = self.floor
        return floors

    def unrounded(self) -> Self:
        return replace(self, cells=Cells.exact(self.n_features))

    def variances(self, params: Array) -> Array:
        return self.split(params).means ** 2

    # The steps of EM

    @property
    def _n_factors(self) -> int:
        return self.n_components * (1 + N_TERMS * self.n_features)

    def factorize(self, params: Array) -> Array:
        """Return what the compiled pass reads, and then the parameters, for ``log_joint``."""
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
        (weights, means), limits = (
            self.split(factors[:, -self.size :]),
            self.duration_limits,
        )
        intervals = as_intervals(columns, self.cells, limits)
        return interval_log_joint(weights, means, intervals, limits.most)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        return compiled_m_step(self, statistics, params, total)

    @property
    def compiled_pass(self) -> ExponentialPass:
        n_components = self.n_components
        return ExponentialPass(
            n_components, self.n_features, self.size + n_components, *self.cells
        )

    @property
    def has_compiled_loop(self) -> bool:
        return True

    def compiled_loop(self) -> ExponentialLoop:
        return ExponentialLoop(self.compiled_pass, self._n_factors, self.floor)

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        weights, means = self.split(params)
        return check_degeneracy(
            sample, weights * sample.total, means, self.floor, self.cells
        )

    # Predicting

    def log_density(self, params: Array, X: Array) -> Array:
        log_density = Family.log_density(self, params, self._to_durations(X))
        log_density[self._truncated_rows(X)] = -np.inf
        return log_density

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        out = Family.posterior(self, params, self._to_durations(X), censored)
        out[0, self._truncated_rows(X)] = -np.inf
        return out

    def _to_durations(self, X: Array) -> Array:
        return np.maximum(X.astype(float) - self.origin, np.minimum(self.cells.least, 0.0))

    def _truncated_rows(self, X: Array) -> Array:
        """The rows that could not have been recorded."""
        least = self.origin * (1 - np.finfo(X.dtype).eps) - self.slack
        return np.flatnonzero(least > X) // X.shape[1]

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        return self.origin + rng.exponential(self.split(params).means[parts])

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        cells = self.cells.scaled(1 / like.scaling.scale)
        return record_durations(like.scaling.standardize(rows), like, cells, rng)

    def cell_shifts(self, steps: Array) -> Array:
        return self.cells.shift

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Family, Array]:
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
        return [
            (self.origin + _GAMMA_QUANTILE * np.diag(m)).T for m in self.split(params).means
        ]

    def edges(self, params: Array) -> Array:
        return join(self.origin)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        weights, means = map(np.ravel, self.split(params))
        intercepts = np.log(weights / means) - (center - self.origin) / means
        return np.array([np.zeros(means.size), -unit / means, intercepts])

    def distributions(self, params: Array) -> list[Any]:
        standard = standard_exponential()
        return [
            standard * mean + join(self.origin)[0]
            for mean in self.split(params).means[:, 0]
        ]

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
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
