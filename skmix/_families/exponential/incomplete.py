"""Exponentials for durations that may be missing, cut off at limits, or kept only if short.

``ExponentialMethod`` takes this family in place of ``Exponential`` if there are missing values,
detection limits, an upper truncation or known parameters. Its steps of EM are in NumPy, and
treat the durations that were too long to be recorded as missing data too.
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
from .intervals import as_intervals, expected_totals, log_mass, mean_within

# The largest mean, over the longest recordable duration. A component with such a mean is as
# good as uniform.
_MAX_MEAN_OVER_TRUNCATION = 1e6


@dataclass(frozen=True, kw_only=True)
class IncompleteExponential(Exponential):
    """An exponential mixture that allows for missing values, limits and known parameters.

    Under an upper truncation, the weights are the components' shares of the recorded rows.
    """

    limits: Limits  # the detection limits and upper truncation, counted from the origin

    @classmethod
    def like(cls, family: Exponential, limits: Limits, fixed: Array | None) -> Self:
        """Return a copy of ``family`` as this class, with ``limits`` and known parameters.

        ``fixed`` is laid out like ``params``, with NaN for what is free; None means all is
        free.
        """
        field_values: dict[str, Any] = {
            f.name: getattr(family, f.name) for f in fields(Exponential)
        }
        return replace(cls(**field_values, limits=limits), fixed=fixed)

    @property
    def duration_limits(self) -> Limits:
        """The detection limits and any upper truncation, counted from the origin."""
        return self.limits

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        """Return ``params`` unchanged, since the NumPy pass reads the parameters themselves."""
        return params

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return each run's expected counts, and then its expected total durations.

        The shape is (n_runs, size), laid out like ``params``. ``responsibilities`` has the
        shape (n_runs, n_components, n_rows), and includes the rows' weights.
        """
        intervals = as_intervals(columns, self.cells, self.limits)
        totals = expected_totals(self.split(factors).means, intervals, responsibilities)
        return join_runs(responsibilities.sum(axis=-1), totals)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return the objective, next parameters and gradient of each run of a stack.

        A mean changes by P(recorded) x (average of its rows - its mean under the truncation),
        which is the EM step when the unrecorded durations are missing data. Without truncation
        the new mean is that average. Known parameters and empty components stay where they are.
        """
        (counts, totals), (weights, means) = self.split(statistics), self.split(params)
        new_weights, weight_gradient = step_weights(counts, weights, total)
        counts, longest = np.maximum(counts, EMPTY)[..., None], self.limits.most
        prob_recorded = -np.expm1(-longest / means)
        mean_changes = prob_recorded * (totals / counts - mean_within(1 / means, longest))
        mean_changes = (means + mean_changes * (counts > EMPTY)).clip(
            self.floor, _MAX_MEAN_OVER_TRUNCATION * longest
        ) - means
        mean_gradient = counts / prob_recorded / total * mean_changes / means**2
        new_params = self.with_fixed_values(join_runs(new_weights, means + mean_changes))
        return Step(
            statistics[:, -1], new_params, join_runs(weight_gradient, mean_gradient)
        )

    @property
    def compiled_pass(self) -> Any:
        """None, since this family's pass runs in NumPy."""
        return None

    @property
    def has_compiled_loop(self) -> bool:
        return False

    # Predicting

    def _to_durations(self, X: Array) -> Array:
        """Return ``X`` minus the origin, clipped to the durations that can be recorded."""
        return np.minimum(super()._to_durations(X), self.limits.most)

    def _truncated_rows(self, X: Array) -> Array:
        """Return the sorted indices of the rows of ``X`` that either truncation excludes."""
        too_long = (self.origin + self.limits.most) * (1 + np.finfo(np.float32).eps) < X
        return np.union1d(super()._truncated_rows(X), np.flatnonzero(too_long.any(axis=1)))

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        """Return the value to impute for each entry of ``X``, shape (n_rows, n_features).

        The components' means under the truncation are averaged by ``responsibilities``, of
        shape (n_components, n_rows).
        """
        means = mean_within(1 / self.split(params).means, self.limits.most)
        return responsibilities.T @ (self.origin + means)

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return one random row from each component in ``parts``, within the truncation."""
        means = self.split(params).means[parts]
        prob_recorded = -np.expm1(-self.limits.most / means)
        return self.origin - means * np.log1p(-prob_recorded * rng.random(means.shape))

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
        """Return one random row from each component in ``parts``, whatever ``X`` holds.

        The features are independent within a component, so the observed ones do not matter.
        """
        return self.draw(params, parts, rng)

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        """Return ``posterior`` for rows that have only these features, taken as unrounded."""
        return posterior_with_gaps(self.unrounded(), params, features, X)

    def edges(self, params: Array) -> Array:
        """Return the origin and every finite limit, where the density may jump."""
        ends = join(self.origin, *self.limits.shifted(self.origin))
        return ends[np.isfinite(ends)]

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return ``Exponential.parabolas``, renormalised for the upper truncation."""
        coefficients = super().parabolas(params, center, unit)
        coefficients[2] -= log_mass(1 / self.split(params).means[:, 0], self.limits.most)
        return coefficients

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each component as a SciPy random variable, truncated."""
        return self.limits.shifted(self.origin).truncated(super().distributions(params))

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Return ``Exponential.component_derivatives``; raise if there are gaps or limits."""
        if self.limits.any() or np.isnan(columns).any():
            raise ValueError(NO_DERIVATIVES)
        return super().component_derivatives(params, columns, responsibilities)
