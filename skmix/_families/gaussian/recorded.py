"""Gaussians whose values may be rounded, missing, cut off at limits, or never recorded.

The Gaussian methods use this family in place of ``Gaussian`` when the data need it. With
diagonal covariances, or one feature, the likelihood is the probability of each value's
interval. With full matrices the probability of a box has no closed form. There a rounded value
is taken as exact, with the density scaled to total 1 over the grid, and only one column may
have limits.

Under truncation the weights are shares of the recorded rows, and each component is divided by
its probability of being recorded. EM treats the unrecorded rows as missing data too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._data.layout import as_columns
from ..._data.limits import Limits
from ..._data.recording import Recording
from ..._data.sample import Sample
from ..._engine.model import Step
from ..._engine.pass_kernels import STRIDE, TILE
from ..._engine.passes import posterior_from_factors
from ..._typing import Array
from ..base import NO_DERIVATIVES, join_runs, posterior_with_gaps, step_weights
from ..parameters import join
from ..protocols import ComponentDerivatives
from .family import Gaussian
from .hidden_kernels import HiddenPass, fill_gaps
from .interval_kernels import (
    MAX_CELL_DISTANCE,
    MIN_CELL_WIDTH,
    interval_pass,
    recording_table,
)
from .intervals import draw_within, log_masses, normal_intervals
from .matrices import add_to_variances, diagonals, precisions_from, transposed
from .rounding import round_draws

# A run stops once less than this share of a component would be recorded. Its likelihood can
# rise for ever as the component moves away and widens, toward an exponential slope.
_MIN_RECORDED_SHARE = 1e-6
# At this share or less the objective is NaN, so that EM takes back the jump that led there.
_INVALID_SHARE = _MIN_RECORDED_SHARE / 100


class _TruncatedMoments(NamedTuple):
    """The share and moments of each component's rows that pass the truncation.

    For a stack, each field has a leading axis for the runs.
    """

    log_share: Array  # (n_components,): the log probability that a row is recorded
    shift: (
        Array  # (n_components, n_features): the recorded rows' mean minus the component's
    )
    # Shaped like the covariances: the recorded rows' second moment about the component's mean,
    # minus the component's covariance.
    excess: Array


@dataclass(frozen=True, kw_only=True)
class RecordedGaussian(Gaussian):
    """A mixture of Gaussians whose likelihood allows for how the values were recorded.

    Its covariances are those of the values after rounding.
    """

    recording: Recording
    # In standard deviations. A value in a narrower cell counts as exact, so inf ignores cells.
    min_cell_width: float = MIN_CELL_WIDTH

    @classmethod
    def if_needed(cls, family: Gaussian, recording: Recording) -> Gaussian:
        """Return a family that allows for how the values were recorded, or ``family`` itself.

        A new family is needed for missing values, for detection limits or truncation, and for
        rounding under diagonal covariances.
        """
        if not (recording.hides_values or (family.diagonal and recording.steps.any())):
            return family
        arguments = {f.name: getattr(family, f.name) for f in fields(Gaussian)}
        return cls(**arguments, recording=recording)

    @property
    def complete(self) -> Gaussian:
        """The plain ``Gaussian`` with the same settings, which takes values as exact."""
        return Gaussian(**{f.name: getattr(self, f.name) for f in fields(Gaussian)})

    def unrounded(self) -> Gaussian:
        """Return the family that ignores rounding, but not gaps, censoring or truncation."""
        return (
            replace(self, min_cell_width=np.inf)
            if self.recording.hides_values
            else self.complete
        )

    @cached_property
    def limits(self) -> Limits:
        """The detection limits and the truncation, as they apply to values before rounding."""
        return self.recording.edges

    def _unrounded_stds(self, variances: Array) -> Array:
        """Return the standard deviations before rounding, of shape (..., n_features).

        This is Sheppard's correction, bounded as in ``interval_kernels.before_rounding``.
        """
        return np.sqrt(
            np.maximum(variances - self.recording.steps**2 / 12, 2 / 3 * variances)
        )

    def _truncation_bounds(
        self, means: Array, covariances: Array
    ) -> tuple[Array, Array, Array]:
        """Return the truncated columns' standard deviations, and their bounds as z-scores.

        The three results are the standard deviations before rounding, the lower bounds and the
        upper bounds. Each has the shape (..., n_components, n_truncated_columns).
        """
        truncated = self.limits.truncates
        spreads = self._unrounded_stds(diagonals(covariances))[..., truncated]
        ends = (self.limits.least[truncated], self.limits.most[truncated])
        lows, highs = ((end - means[..., truncated]) / spreads for end in ends)
        return spreads, lows, highs

    def _truncated_moments(self, params: Array) -> _TruncatedMoments:
        """Return each component's log probability of being recorded, and change in moments.

        ``params`` may be one run's or a stack.
        """
        (_, means, covariances), truncated = self.split(params), self.limits.truncates
        spreads, lows, highs = self._truncation_bounds(means, covariances)
        log_shares, centers, variances = normal_intervals(lows, highs)
        extra = variances + centers**2 - 1
        if self.diagonal:
            shift, excess = np.zeros(means.shape), np.zeros(covariances.shape)
            slopes = covariances[..., 0, truncated] / spreads
            shift[..., truncated], excess[..., 0, truncated] = (
                slopes * centers,
                slopes**2 * extra,
            )
            return _TruncatedMoments(log_shares.sum(axis=-1), shift, excess)
        slopes = covariances[..., truncated] / spreads[..., None, :]
        shift = (slopes @ centers[..., None])[..., 0]
        return _TruncatedMoments(
            log_shares.sum(axis=-1),
            shift,
            slopes * extra[..., None, :] @ transposed(slopes),
        )

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        """Return what an E-step needs of each run's parameters, shape (n_runs, n_factors).

        That is the plain Gaussians' factors, followed by any full precision matrices. Under
        truncation, each component's log(weight x peak density) is reduced by its log
        probability of being recorded.
        """
        factors = super().factorize(params)
        levels, _, uppers = self.split(factors)
        if self._truncates:
            levels -= self._truncated_moments(params).log_share
        return factors if self.diagonal else join_runs(factors, precisions_from(uppers))

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x likelihood), of shape (n_runs, n_components, n_rows).

        ``columns`` holds the rows transposed, shape (n_features, n_rows). An exact value
        contributes its density, and a missing or censored one the probability of its interval.
        Under diagonal covariances a rounded value contributes its cell's probability over the
        step. Full covariances go through the compiled pass, and need padded ``columns``.
        """
        if not self.diagonal:
            out = posterior_from_factors(self, factors, columns, self.n_components)
            return out[:, :1] + np.log(out[:, 1:])
        X, steps = columns[: self.n_features].T, self.recording.steps
        (lows, highs), measured = (
            self.recording.intervals(X),
            self.recording.limits.within(X),
        )
        levels, means, inv_stds = self.split(factors)
        joint = np.empty((*levels.shape, len(X)))
        for run, j in np.ndindex(levels.shape):
            mean, inv_std = means[run, j], inv_stds[run, j, 0]
            z, spreads = (X - mean) * inv_std, self._unrounded_stds(inv_std**-2)
            exact = measured & (
                (steps * inv_std < self.min_cell_width) | (np.abs(z) > MAX_CELL_DISTANCE)
            )
            f = np.nonzero(~exact)[1]
            ends = ((end[~exact] - mean[f]) / spreads[f] for end in (lows, highs))
            terms, units = -z * z / 2, np.where(measured[~exact], steps[f], 1.0)
            terms[~exact] = log_masses(*ends) - np.log(
                units * inv_std[f] / np.sqrt(2 * np.pi)
            )
            joint[run, j] = levels[run, j] + terms.sum(axis=1)
        return joint

    @cached_property
    def _recording_table(self) -> Array:
        return recording_table(self.recording)

    @property
    def compiled_pass(self) -> Any:
        """A new compiled E-step that allows for values that are not known exactly."""
        if self.diagonal:
            hides_values = self.recording.hides_values
            return interval_pass(
                self.layout, self._recording_table, hides_values, self.min_cell_width
            )
        k, d = self.n_components, self.n_features
        return HiddenPass(
            n_parts=k,
            n_features=d,
            n_moments=self.size,
            base=self.layout,
            recording=self._recording_table,
            tile=np.empty((d, STRIDE)),
            n_hidden=np.empty(TILE, np.intp),
            hidden=np.empty((TILE, d + 1), np.intp),
            covariance=np.empty((d, d)),
            vectors=np.empty((2, d)),
        )

    @property
    def has_compiled_loop(self) -> bool:
        """Whether entire runs of EM are compiled: for one feature, and without truncation.

        As for plain Gaussians, all runs must share any penalty, and no parameter may be fixed.
        """
        return super().has_compiled_loop and not self._truncates

    @cached_property
    def _truncates(self) -> bool:
        return bool(self.limits.truncates.any())

    def untruncated_statistics(self, statistics: Array, params: Array) -> Array:
        """Return the statistics that the same number of rows would have had without truncation.

        ``statistics`` and ``params`` are stacks, and the result is shaped like ``statistics``.
        The expected moments of the unrecorded rows are added, and the totals are scaled back to
        the recorded counts. Without truncation the result is ``statistics`` itself.
        """
        if not self._truncates:
            return statistics
        untruncated, (log_share, shift, excess) = (
            statistics.copy(),
            self._truncated_moments(params),
        )
        counts, sums, squares = self.split(untruncated)
        share, covariances = np.exp(log_share), self.split(params).covariances
        sums[:] = share[..., None] * (sums - counts[..., None] * shift)
        expected_squares = counts[..., None, None] * (covariances + excess)
        squares[:] = share[..., None, None] * (squares - expected_squares)
        squares += counts[..., None, None] * covariances
        return untruncated

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return each run's objective, next parameters and gradient, given its ``statistics``.

        Under truncation the means and covariances are fitted to the recorded rows and the
        expected unrecorded ones, and the weights to the recorded rows alone. A run in which
        almost none of a component would be recorded keeps its parameters, and further out gets
        a NaN objective.
        """
        if not self._truncates:
            return super().m_step(statistics, params, factors, total)
        untruncated = self.untruncated_statistics(statistics, params)
        share = np.exp(self._truncated_moments(params).log_share)
        for view in self.split(untruncated):  # scale up to include unrecorded rows
            view.T[:] /= np.maximum(share.T, _INVALID_SHARE)
        objective, mapped, gradient = super().m_step(untruncated, params, factors, total)
        k = self.n_components
        mapped[:, :k], gradient[:, :k] = step_weights(
            statistics[:, :k], params[:, :k], total
        )
        stopped, valid = (
            share.min(axis=1) < _MIN_RECORDED_SHARE,
            share.min(axis=1) > _INVALID_SHARE,
        )
        mapped[stopped], gradient[stopped] = params[stopped, : self.size], 0.0
        return Step(
            np.where(valid, objective, np.nan), self.with_fixed_values(mapped), gradient
        )

    def next_params(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Array:
        """Return each run's parameters after one M-step, of shape (n_runs, size)."""
        if not self._truncates:
            return super().next_params(statistics, params, factors, total)
        return self.m_step(statistics, params, factors, total).params

    # Searching

    def completed(self, sample: Sample, params: Array) -> Sample:
        """Return the sample with each gap filled by its conditional mean under the fit."""
        if not sample.scaling.has_gaps:
            return sample
        return sample.with_values(self.impute(params, sample.recorded_transposed.T).T)

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return plain Gaussians' start for each labelling, of shape (n_starts, size).

        Missing values are filled in first, and rounding and limits are ignored.
        """
        return self.complete.from_labels(
            sample.completed if sample.scaling.has_gaps else sample, labels
        )

    # Predicting

    def log_density(self, params: Array, X: Array) -> Array:
        """Return each row's log-likelihood, of shape (n_rows,); -inf outside the truncation."""
        return self.posterior(params, X)[0]

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """Return the rows' log-likelihoods, stacked on each component's probabilities.

        The shape is (1 + n_components, n_rows). A row outside the truncation has a
        log-likelihood of -inf. ``censored`` is ignored, since a value at a detection limit
        marks itself.
        """
        out = super().posterior(params, X)
        out[0, self.recording.limits.outside(X).any(axis=1)] = -np.inf
        return out

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        """Return an array shaped like ``X`` that has the conditional mean at each NaN of ``X``.

        The components' conditional means, within any truncation, are averaged with
        ``responsibilities``, of shape (n_components, n_rows). Other entries are arbitrary.
        """
        if self.diagonal:
            means = self.split(params).means
            return responsibilities.T @ (
                means + self._truncated_moments(params).shift if self._truncates else means
            )
        columns = as_columns(X)
        out, factors = np.zeros(columns.shape), self.factorize(params[None])[0]
        fill_gaps(self.compiled_pass, factors, columns, as_columns(responsibilities.T), out)
        return out[:, : len(X)].T

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """Return the amount by which a rounded row's log-density exceeds its log-likelihood.

        The result is a scalar, or of shape (n_runs,) for a stack. It is 0 if the pass already
        gives the probabilities of cells, and otherwise that of plain Gaussians.
        """
        if self.diagonal and self.min_cell_width < np.inf:
            return np.zeros(params.shape[:-1])
        return super().log_grid_total(params, steps, grid_point)

    # Simulating and describing

    @property
    def _is_rounded_and_limited(self) -> Array:
        """A mask of the rounded columns with a detection limit or truncation, (n_features,)."""
        return self.limits.limited & (self.recording.steps > 0)

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return random rows within the truncation, with row i from component ``parts[i]``.

        The shape is (n_rows, n_features), and detection limits are not applied. A rounded
        column that has limits is returned on its grid, since the limits apply to rounded
        values.
        """
        params, rounded = params.copy(), self._is_rounded_and_limited
        _, means, covariances = self.split(params)
        spreads, lows, highs = self._truncation_bounds(means, covariances)
        variances = diagonals(covariances)
        add_to_variances(
            covariances, (self._unrounded_stds(variances) ** 2 - variances) * rounded
        )
        X, truncated = super().draw(params, parts, rng), self.limits.truncates
        within = means[:, truncated][parts] + spreads[parts] * draw_within(
            lows[parts], highs[parts], rng
        )
        if not self.diagonal:  # the other columns follow by their regression on this one
            slopes = covariances[..., truncated] / spreads[:, None] ** 2
            X += (slopes[parts] @ (within - X[:, truncated])[..., None])[..., 0]
        X[:, truncated] = within
        recorded = np.clip(self.recording.rounded(X), *self.recording.limits[2:])
        return np.where(rounded, recorded, X)

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
        """Return an array shaped like ``X`` that has a random draw at each NaN of ``X``.

        Row i is drawn from component ``parts[i]``, given the values that the row has. Other
        entries are arbitrary. With full covariances, an unconditional draw is shifted by the
        regression on its difference from the observed values (Matheron's rule).
        """
        if self.diagonal:
            return self.draw(params, parts, rng)
        recording = self.recording._replace(
            limits=Limits.none(self.n_features), has_gaps=True
        )
        unlimited = replace(self, recording=recording)
        responsibilities = np.eye(self.n_components)[:, parts]
        measured = self.recording.limits.within(X)

        def expected(rows: Array) -> Array:
            return unlimited.expected_values(
                params, np.where(measured, rows, np.nan), responsibilities
            )

        centers, out = expected(X), self.complete.draw(params, parts, rng)
        out += centers - expected(out)
        # A hidden value of the column that has limits is drawn again, within its interval.
        _, means, covariances = self.split(params)
        for f in np.flatnonzero(self.limits.limited):
            shifted, rows = means[parts] + covariances[parts, f], ~measured[:, f]
            # Of feature f with each feature, given the measured values.
            conditional_covariances = (shifted - expected(shifted))[rows]
            center, spread = centers[rows, f], np.sqrt(conditional_covariances[:, f])
            lows, highs = (
                (end[rows, f] - center) / spread for end in self.recording.intervals(X)
            )
            moves = center + spread * draw_within(lows, highs, rng) - out[rows, f]
            out[rows] += conditional_covariances * (moves / spread**2)[:, None]
        return out

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return simulated ``rows`` as a sample, rounded and censored as ``like`` was.

        ``rows`` and ``params`` are in the data's units, and row i came from the component
        ``parts[i]``.
        """
        # ``draw`` has rounded these columns already. An infinite variance keeps ``round_draws``
        # from shrinking them toward the mean.
        variances = np.where(self._is_rounded_and_limited, np.inf, self.variances(params))
        return like.like(
            round_draws(rows, parts, self.split(params).means, variances, like.scaling)
        )

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        """Return log-likelihoods and membership probabilities from the given features alone.

        ``X`` has the shape (n_rows, len(features)), and the result (1 + n_components, n_rows).
        If there are gaps or limits, the other features are treated as missing.
        """
        if not self.recording.hides_values:
            return super().marginal_posterior(params, features, X)
        return posterior_with_gaps(self.unrounded(), params, features, X)

    def edges(self, params: Array) -> Array:
        """Return, for one feature, the finite detection limits and bounds of the truncation."""
        ends = join(*self.recording.limits)
        return ends[np.isfinite(ends)]

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each component as a SciPy normal, truncated if need be."""
        return self.limits.truncated(super().distributions(params))

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Yield each component's log-density derivatives, taking rounded values as exact.

        ``columns`` holds the rows transposed, shape (n_features, n_rows). Raise ValueError if
        there are missing values, detection limits or truncation.
        """
        if self.recording.hides_values:
            raise ValueError(NO_DERIVATIVES)
        return super().component_derivatives(params, columns, responsibilities)
