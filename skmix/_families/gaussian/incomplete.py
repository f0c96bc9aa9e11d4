"""Gaussians whose rows may be missing values, cut off at limits, or never recorded.

The weights are shares of the recorded rows, and each component is divided by its
probability of being recorded. EM takes the rows that were not as missing too.

With whole covariance matrices only one column may have limits, since the probability of a
box in several has no closed form.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ..._data.limits import Limits
from ..._data.sample import Sample, as_columns
from ..._engine.model import Step
from ..._engine.pass_kernels import LINE, TILE
from ..._engine.passes import posterior_from_factors
from ..._typing import Array
from ..base import NO_DERIVATIVES, join_runs, posterior_with_gaps, step_weights
from ..parameters import join
from ..protocols import ComponentDerivatives
from .family import Gaussian
from .hidden_kernels import HiddenPass, fill_gaps
from .intervals import draw_within, normal_intervals
from .matrices import diagonals, precisions_from, transposed

# A run ends where so little of a component would be recorded. Its likelihood can rise for
# ever as the component moves away and widens, toward an exponential slope.
_LEAST_RECORDED = 1e-6


class _Recorded(NamedTuple):
    """For each run and component: the rows that pass the truncation."""

    log_share: Array
    move: Array  # their mean, less the component's
    excess: Array  # their second moment about the component's mean, less its covariance


@dataclass(frozen=True, kw_only=True)
class IncompleteGaussian(Gaussian):
    """Its pass takes NaN as missing, and a value at a detection limit as beyond it."""

    limits: Limits

    @classmethod
    def like(cls, family: Gaussian, limits: Limits) -> "IncompleteGaussian":
        return cls(
            **{f.name: getattr(family, f.name) for f in fields(Gaussian)}, limits=limits
        )

    @property
    def complete(self) -> Gaussian:
        """The same Gaussians for rows that are taken at face value."""
        return Gaussian(**{f.name: getattr(self, f.name) for f in fields(Gaussian)})

    def _window(self, means: Array, covariances: Array) -> tuple[Array, Array, Array]:
        """For the truncated columns: the standard deviations, and both ends in those units."""
        cut = self.limits.truncates
        spreads = np.sqrt(diagonals(covariances)[..., cut])
        ends = (self.limits.least[cut], self.limits.most[cut])
        lows, highs = ((end - means[..., cut]) / spreads for end in ends)
        return spreads, lows, highs

    def _recorded(self, params: Array) -> _Recorded:
        (_, means, covariances), cut = self.split(params), self.limits.truncates
        spreads, lows, highs = self._window(means, covariances)
        log_shares, centers, variances = normal_intervals(lows, highs)
        extra = variances + centers**2 - 1
        if self.diagonal:
            move, excess = np.zeros(means.shape), np.zeros(covariances.shape)
            move[..., cut], excess[..., 0, cut] = spreads * centers, spreads**2 * extra
            return _Recorded(log_shares.sum(axis=-1), move, excess)
        slopes = covariances[..., cut] / spreads[..., None, :]
        move = (slopes @ centers[..., None])[..., 0]
        return _Recorded(
            log_shares.sum(axis=-1), move, slopes * extra[..., None, :] @ transposed(slopes)
        )

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        factors = super().factorize(params)
        levels, _, uppers = self.split(factors)
        if self.limits.truncates.any():
            levels -= self._recorded(params).log_share
        return factors if self.diagonal else join_runs(factors, precisions_from(uppers))

    def log_joint(self, factors: Array, columns: Array) -> Array:
        out = posterior_from_factors(self, factors, columns, self.n_components)
        return out[:, :1] + np.log(out[:, 1:])

    @property
    def compiled_pass(self) -> Any:
        k, d = self.n_components, self.n_features
        return HiddenPass(
            n_parts=k,
            n_features=d,
            n_moments=self.size,
            base=self.layout,
            limits=np.array(self.limits),
            tile=np.empty((d, LINE)),
            n_hidden=np.empty(TILE, np.intp),
            hidden=np.empty((TILE, d + 1), np.intp),
            covariance=np.empty((1 if self.diagonal else d, d)),
            vectors=np.empty((2, d)),
        )

    @property
    def has_compiled_loop(self) -> bool:
        return False

    def whole_statistics(self, statistics: Array, params: Array) -> Array:
        if not self.limits.truncates.any():
            return statistics
        whole, (log_share, move, excess) = statistics.copy(), self._recorded(params)
        counts, sums, squares = self.split(whole)
        share, covariances = np.exp(log_share), self.split(params).covariances
        sums[:] = share[..., None] * (sums - counts[..., None] * move)
        lacking = counts[..., None, None] * (covariances + excess)
        squares[:] = share[..., None, None] * (squares - lacking)
        squares += counts[..., None, None] * covariances
        return whole

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        if not self.limits.truncates.any():
            return super().m_step(statistics, params, factors, total)
        whole = self.whole_statistics(statistics, params)
        share = np.exp(self._recorded(params).log_share)
        for part in self.split(whole):  # from the recorded rows to all that there were
            part.T[:] /= np.maximum(share.T, _LEAST_RECORDED)
        objective, mapped, gradient = super().m_step(whole, params, factors, total)
        k = self.n_components
        mapped[:, :k], gradient[:, :k] = step_weights(
            statistics[:, :k], params[:, :k], total
        )
        valid = share.min(axis=1) > _LEAST_RECORDED
        return Step(np.where(valid, objective, np.nan), self.held(mapped), gradient)

    def next_params(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Array:
        return self.m_step(statistics, params, factors, total).params

    # Searching

    def completed(self, sample: Sample, params: Array) -> Sample:
        if not sample.scaling.has_gaps:
            return sample
        return sample.with_values(self.impute(params, sample.recorded.T).T)

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        return self.complete.from_labels(sample.completed, labels)

    # Predicting

    def log_density(self, params: Array, X: Array) -> Array:
        return self.posterior(params, X)[0]

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        out = super().posterior(params, X)
        out[0, self.limits.outside(X).any(axis=1)] = -np.inf
        return out

    def expected_values(self, params: Array, X: Array, shares: Array) -> Array:
        columns = as_columns(X)
        out, factors = np.zeros(columns.shape), self.factorize(params[None])[0]
        fill_gaps(self.compiled_pass, factors, columns, as_columns(shares.T), out)
        return out[:, : len(X)].T

    # Simulating and describing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        X, cut = super().draw(params, parts, rng), self.limits.truncates
        _, means, covariances = self.split(params)
        spreads, lows, highs = self._window(means, covariances)
        within = means[:, cut][parts] + spreads[parts] * draw_within(
            lows[parts], highs[parts], rng
        )
        if not self.diagonal:  # the other columns follow by their regression on this one
            slopes = covariances[..., cut] / spreads[:, None] ** 2
            X += (slopes[parts] @ (within - X[:, cut])[..., None])[..., 0]
        X[:, cut] = within
        return X

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        return posterior_with_gaps(self, params, features, X)

    def edges(self, params: Array) -> Array:
        ends = join(*self.limits)
        return ends[np.isfinite(ends)]

    def distributions(self, params: Array) -> list[Any]:
        return self.limits.truncated(super().distributions(params))

    def component_derivatives(
        self, params: Array, columns: Array, members: Array
    ) -> Iterator[ComponentDerivatives]:
        raise ValueError(NO_DERIVATIVES)
