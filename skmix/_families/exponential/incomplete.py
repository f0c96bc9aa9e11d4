"""Exponentials for durations that may be missing, cut off at limits, or kept only if short.

Each duration is exact or known to lie in an interval: its rounding cell, the stretch beyond
a limit or a censoring time, or, if it is missing, anywhere that could have been recorded.
EM takes the durations that were too long to be recorded as missing too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..._data.limits import Limits
from ..._engine.model import Step
from ..._typing import Array
from ..base import EMPTY, NO_DERIVATIVES, join_runs, posterior_with_gaps, step_weights
from ..parameters import join
from ..protocols import ComponentDerivatives
from .family import Exponential

# A mean of so many times the longest recordable duration is as good as a uniform.
_LONGEST = 1e6
_ON_THE_GRID = 1e-6  # in steps


def _log_mass(rates: Array, widths: Array) -> Array:
    """The log of the probability of ending within so long."""
    return np.log(-np.expm1(-rates * widths))


def _mean_within(rates: Array, widths: Array) -> Array:
    """The mean of the durations that do."""
    z = np.clip(rates * widths, 1e-300, 700)
    return np.where(z < 1e-4, z / 2 - z**2 / 12, 1 - z / np.expm1(z)) / rates


@dataclass(frozen=True, kw_only=True)
class IncompleteExponential(Exponential):
    """Its ``limits`` count from the origin. Its steps also serve for known parameters."""

    limits: Limits

    @classmethod
    def like(cls, family: Exponential, limits: Limits, fixed: Array | None) -> Self:
        own: dict[str, Any] = {f.name: getattr(family, f.name) for f in fields(Exponential)}
        return replace(cls(**own, limits=limits), fixed=fixed)

    def _intervals(self, columns: Array) -> tuple[Array, Array, Array]:
        """Where each duration may start, how far it may reach beyond, and the log of its unit.

        An exact one has no width. A cell's probability is divided by its step.
        """
        x, (starts, first, ended) = columns[: self.n_features], self._observed(columns)
        step, zero_step, _ = np.array(self.cells)[..., None]
        low, high, _, most = np.array(self.limits)[..., None]
        below, above = (x <= low) & (ended > 0), x >= high
        ends = np.where(
            below, self._cell_edge(low, False), starts + np.where(first, zero_step, step)
        )
        starts = np.where(above, self._cell_edge(high, True), starts)
        open_ended = np.isnan(x) | above | (ended == 0)
        starts = np.where(np.isnan(x) | below, 0.0, starts)
        widths = np.where(open_ended, most, np.minimum(ends, most)) - starts
        return (
            starts,
            np.maximum(widths, 0.0),
            np.log(np.where(open_ended | below | (step == 0), 1.0, step)),
        )

    def _cell_edge(self, limit: Array, upward: bool) -> Array:
        """Where the durations end whose recorded value is at or beyond a limit."""
        step, zero_step, _ = np.array(self.cells)[..., None]
        place = (limit - self.cells.least[:, None]) / np.where(step, step, 1.0)
        index = (
            np.ceil(place - _ON_THE_GRID) - 1 if upward else np.floor(place + _ON_THE_GRID)
        )
        return np.where(
            step, np.maximum(zero_step + index * np.where(step, step, 1.0), 0.0), limit
        )

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        return params

    def log_joint(self, factors: Array, columns: Array) -> Array:
        weights, means = self.split(factors)
        starts, widths, units = self._intervals(columns)
        rates = 1 / means
        levels = np.log(weights) - _log_mass(rates, self.limits.most).sum(axis=-1)
        joint = (
            levels[..., None]
            - rates @ starts
            + np.log(rates) @ (widths == 0)
            - units.sum(axis=0)
        )
        for f, column in enumerate(widths):
            distinct, places = np.unique(column, return_inverse=True)
            masses = np.where(distinct, _log_mass(rates[..., f, None], distinct), 0.0)
            joint += masses[..., places]
        return joint

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        rates, (starts, widths, _) = 1 / self.split(factors).means, self._intervals(columns)
        totals = responsibilities @ starts.T
        for f, column in enumerate(widths):
            distinct, places = np.unique(column, return_inverse=True)
            totals[..., f] += (
                responsibilities * _mean_within(rates[..., f, None], distinct)[..., places]
            ).sum(axis=-1)
        return join_runs(responsibilities.sum(axis=-1), totals)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        (counts, totals), (weights, means) = self.split(statistics), self.split(params)
        new_weights, by_weight = step_weights(counts, weights, total)
        counts, most = np.maximum(counts, EMPTY)[..., None], self.limits.most
        recorded = -np.expm1(-most / means)
        moves = recorded * (totals / counts - _mean_within(1 / means, most))
        moves = (means + moves * (counts > EMPTY)).clip(self.floor, _LONGEST * most) - means
        by_mean = counts / recorded / total * moves / means**2
        mapped = self.held(join_runs(new_weights, means + moves))
        return Step(statistics[:, -1], mapped, join_runs(by_weight, by_mean))

    @property
    def compiled_pass(self) -> Any:
        return None

    @property
    def has_compiled_loop(self) -> bool:
        return False

    # Predicting

    def _durations(self, X: Array) -> Array:
        return np.minimum(super()._durations(X), self.limits.most)

    def _truncated(self, X: Array) -> Array:
        late = (self.origin + self.limits.most) * (1 + np.finfo(np.float32).eps) < X
        return np.union1d(super()._truncated(X), np.flatnonzero(late.any(axis=1)))

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        means = _mean_within(1 / self.split(params).means, self.limits.most)
        return responsibilities.T @ (self.origin + means)

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        means = self.split(params).means[parts]
        recorded = -np.expm1(-self.limits.most / means)
        return self.origin - means * np.log1p(-recorded * rng.random(means.shape))

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        return posterior_with_gaps(self.unrounded(), params, features, X)

    def edges(self, params: Array) -> Array:
        ends = join(self.origin, *self.limits.shifted(self.origin))
        return ends[np.isfinite(ends)]

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        terms = super().parabolas(params, center, unit)
        terms[2] -= _log_mass(1 / self.split(params).means[:, 0], self.limits.most)
        return terms

    def distributions(self, params: Array) -> list[Any]:
        return self.limits.shifted(self.origin).truncated(super().distributions(params))

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        if self.limits.any() or np.isnan(columns).any():
            raise ValueError(NO_DERIVATIVES)
        return super().component_derivatives(params, columns, responsibilities)
