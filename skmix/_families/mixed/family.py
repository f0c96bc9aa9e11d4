"""The family for mixed tables: Gaussians times independent categorical and Poisson features.

The two factors share the weights. Their log-densities add, and their parameters and statistics
lie side by side, so the one EM loop and the one search serve unchanged. A zero-inflated column
is a flag among the categorical features, and an amount among the Gaussian ones that is missing
wherever the flag says 0.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from ..._data.mixed.schema import IS_NONZERO, IS_ZERO, Schema
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.model import REGULAR, Degeneracy, Step
from ..._engine.pass_kernels import LOG_ZERO
from ..._typing import Array
from ..base import Family, join_runs, posterior_with_gaps, step_weights
from ..gaussian.evidence import log_occam_weights
from ..gaussian.family import Gaussian
from ..gaussian.rounding import round_draws
from ..parameters import join
from ..prior import HasPrior, Prior
from ..protocols import Background, ComponentDerivatives, Embedding, posterior_by_pass
from . import embedding
from .discrete import Discrete
from .kernels import MixedPass
from .parameters import MixedParameters

_LOG_FACTORIALS = gammaln(np.arange(1024) + 1.0)
# A table lookup costs about as much as this many arithmetic operations on vectors.
_COST_OF_A_LOOKUP = 8


@dataclass(frozen=True)
class MixedType(MixedParameters, Family, HasPrior):
    """Components that have Gaussian, categorical and Poisson features."""

    # For each zero-inflated column in the fit, the feature of its amount and that of its flag.
    amounts_and_flags: Sequence[tuple[int, int]] = ()

    @classmethod
    def of(
        cls, gaussian: Gaussian, schema: Schema, scaling: Scaling, penalty: float
    ) -> Self:
        """Return the product of ``gaussian`` and the discrete columns of ``schema``.

        ``scaling`` says which Gaussian columns were kept, and ``penalty`` is that of
        ``Discrete``.
        """
        shares = [schema.features[f].overall for f in schema.leveled]
        discrete = Discrete(
            gaussian.n_components,
            offsets=np.cumsum([0, *map(len, shares)]),
            overall_shares=join(*shares, []),
            overall_rates=np.array([schema.features[f].overall[0] for f in schema.counts]),
            penalty=penalty,
        )
        kept = [schema.gaussian[f] for f in scaling.kept[: gaussian.n_features]]
        pairs = [
            (kept.index(f), gaussian.n_features + flag)
            for flag, f in enumerate(schema.leveled)
            if f in kept
        ]
        return cls(gaussian, discrete, schema, pairs)

    def penalized(self, strength: float, scale: Array) -> Self:
        """Return the family with this penalty on its Gaussian covariances."""
        return replace(self, gaussian=self.gaussian.penalized(strength, scale))

    def unrounded(self) -> "MixedType":
        """Return the family that takes its Gaussian features as exact."""
        return replace(self, gaussian=self.gaussian.unrounded())

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        """Return a stack of factors: those of the Gaussians, and then the discrete ones."""
        gaussian, discrete = self.halves(params)
        return join_runs(
            self.gaussian.factorize(gaussian), self.discrete.factorize(discrete)
        )

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x likelihood), of shape (n_runs, n_components, n_rows)."""
        n_gaussian, n_discrete_factors = self.gaussian.n_features, self.discrete.n_moments
        return self.gaussian.log_joint(
            np.ascontiguousarray(factors[:, :-n_discrete_factors]), columns[:n_gaussian]
        ) + self.discrete.log_likelihoods(
            factors[:, -n_discrete_factors:], columns[n_gaussian:]
        )

    @property
    def compiled_pass(self) -> MixedPass:
        """The layout of the compiled E-step."""
        return MixedPass(
            n_parts=self.n_components,
            n_features=self.n_features,
            n_moments=self.gaussian.size + self.discrete.n_moments,
            base=self.gaussian.compiled_pass,
            offsets=self.discrete.offsets,
            n_counts=self.discrete.n_counts,
            log_factorials=_LOG_FACTORIALS,
        )

    def _gaussian_statistics(self, statistics: Array) -> Array:
        """Return a stack's Gaussian moments, followed by the log-likelihood of all features."""
        return join_runs(self.halves(statistics)[0], statistics[:, -1])

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return the objective, the next parameters and the gradient of each run of a stack."""
        gaussian_params, discrete_params = self.halves(params)
        if self.gaussian.n_features:
            gaussian_statistics = self._gaussian_statistics(statistics)
            first = self.gaussian.m_step(
                gaussian_statistics, gaussian_params, factors, total
            )
        else:
            counts = statistics[:, : self.n_components]
            first = Step(statistics[:, -1], *step_weights(counts, gaussian_params, total))
        second = self.discrete.m_step(self.halves(statistics)[1], discrete_params, total)
        return Step(
            first.objective + second.objective,
            join_runs(first.params, second.params),
            join_runs(first.gradient, second.gradient),
        )

    # Searching

    def step_cost(self, n_rows: int) -> float:
        """Return roughly how many arithmetic operations one run's EM step takes."""
        n_lookups = n_rows * self.n_components * self.schema.n_discrete
        return self.gaussian.step_cost(n_rows) + _COST_OF_A_LOOKUP * n_lookups

    @property
    def separates_slowly(self) -> bool:
        """True without Gaussian features, since latent classes overlap more than clusters."""
        return not self.gaussian.n_features

    def _discrete_columns(self, sample: Sample) -> Array:
        """Return the sample's codes and counts, of shape (n_discrete, n_rows)."""
        return sample.recorded_transposed[self.gaussian.n_features :]

    def embedding(self, sample: Sample) -> Embedding:
        """Return the rows as points: Gaussian features, indicators, and roots of counts."""
        points = embedding.embed_rows(self.discrete, self._discrete_columns(sample))
        floors = np.full(len(points), embedding.VARIANCE_FLOOR)
        gaussian = self.gaussian.embedding(sample.numeric)
        return Embedding(
            np.vstack([gaussian.points, points]), join(gaussian.floors, floors)
        )

    def embedded_components(self, params: Array) -> tuple[Array, Array]:
        """Return the components' means and variances along the axes of ``embedding``."""
        gaussian, discrete = self.halves(params)
        means, variances = embedding.embed_components(self.discrete, discrete)
        return (
            np.concatenate([self.gaussian.split(gaussian).means, means], axis=-1),
            np.concatenate([self.gaussian.variances(gaussian), variances], axis=-1),
        )

    def center_on_rows(
        self, params: Array, components: Array, sample: Sample, rows: Array
    ) -> None:
        """Move each of ``components`` onto one of the sample's ``rows``, in place."""
        gaussian, discrete = self.halves(params)
        self.gaussian.center_on_rows(gaussian, components, sample.numeric, rows)
        memberships = np.zeros((1, self.n_components, rows.size))
        memberships[0, components, np.arange(rows.size)] = 1.0
        (moved,) = self.discrete.from_groups(
            self._discrete_columns(sample)[:, rows], memberships
        )
        for values, new_values in zip(*map(self.discrete.split, (discrete, moved))):
            values[components] = new_values[components]

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return a start for each labelling, (n_starts, n_rows), as a stack of parameters."""
        memberships = (
            labels[:, None] == np.arange(self.n_components)[:, None]
        ) * sample.counts
        if self.gaussian.n_features:
            gaussian = self.gaussian.from_labels(sample.numeric, labels)
        else:
            counts = memberships.sum(axis=-1) + 0.5
            gaussian = counts / counts.sum(axis=1, keepdims=True)
        discrete = self.discrete.from_groups(self._discrete_columns(sample), memberships)
        return join_runs(gaussian, discrete)

    def completed(self, sample: Sample, params: Array) -> Sample:
        """Return the sample with the gaps of its Gaussian features filled by the fit.

        Gaps in discrete features stay, since ``embedding`` and ``from_labels`` allow for them.
        """
        if not sample.numeric.scaling.has_gaps:
            return sample
        X, n_gaussian = sample.recorded_transposed.T, self.gaussian.n_features
        amounts, responsibilities = X[:, :n_gaussian], self.posterior(params, X)[1:]
        means = self.gaussian.expected_values(params, amounts, responsibilities)
        filled = np.hstack([np.where(np.isnan(amounts), means, amounts), X[:, n_gaussian:]])
        scaling = replace(sample.scaling, has_numeric_gaps=False)
        return replace(sample.with_values(filled.T), scaling=scaling)

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with the Gaussians. A discrete likelihood is bounded."""
        if not self.gaussian.n_features:
            return REGULAR
        return self.gaussian.check_degeneracy(sample.numeric, params)

    # The evidence

    def _discrete_log_occam(
        self, sample: Sample, statistics: Array, params: Array
    ) -> Array:
        """Return the discrete features' log Occam factor for each run, shape (n_runs,)."""
        drawn = self.halves(statistics)[1] / sample.rows_per_draw
        return self.discrete.log_occam_factors(drawn, self.halves(params)[1])

    def occam_factors(
        self, sample: Sample, statistics: Array, params: Array, factors: Array
    ) -> tuple[Array, Prior]:
        """Return each run's log evidence minus its log-likelihood, and its Gaussian prior."""
        log_factors, prior = self.gaussian.occam_factors(
            sample.numeric, self._gaussian_statistics(statistics), params, factors
        )
        return log_factors + self._discrete_log_occam(sample, statistics, params), prior

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        """Return one run's log evidence minus its log-likelihood."""
        if self.gaussian.n_features:
            return HasPrior.log_occam_factor(self, sample, statistics, params)
        counts = statistics[None, : self.n_components] / sample.rows_per_draw
        of_weights = log_occam_weights(counts, self.weights(params)[None], 0)
        of_features = self._discrete_log_occam(sample, statistics[None], params[None])
        return float(of_weights[0] + of_features[0])

    def with_penalties(self, constants: Array) -> Self:
        """Return the family whose M-step gives each run of a stack its own Gaussian penalty."""
        return replace(self, gaussian=self.gaussian.with_penalties(constants))

    def gain_from_grid(self, params: Array) -> Array:
        """Return the log-likelihood per row that the Gaussians gain from an uneven grid."""
        return self.gaussian.gain_from_grid(params)

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """Return what the rounding of the Gaussian features takes off a row's log-density."""
        kept = slice(self.gaussian.n_features)
        return self.gaussian.log_grid_total(params, steps[kept], grid_point[kept])

    # Predicting

    def log_density(self, params: Array, X: Array) -> Array:
        """Return each row's log-likelihood, of shape (n_rows,)."""
        return self.posterior(params, X)[0]

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """Return the rows' log-likelihoods and memberships, (1 + n_components, n_rows).

        An unseen level has the probability of half a training row in every component, so it
        lowers a row's score and leaves its memberships to the other features.
        """
        out, n_gaussian = posterior_by_pass(self, params, X), self.gaussian.n_features
        if (overflowed := np.flatnonzero(out[0] <= LOG_ZERO)).size:
            gaussian = self.halves(params)[0]
            out[1:, overflowed] = self.gaussian.posterior(
                gaussian, X[overflowed, :n_gaussian]
            )[1:]
        codes = X[:, n_gaussian : n_gaussian + self.discrete.n_categorical]
        n_unseen = (codes >= self.discrete.table_sizes).sum(axis=1)
        out[0] -= n_unseen * math.log(2 * (self.schema.total + 1))
        return out

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        """Return ``posterior`` for rows of some ``features``, taking the others as missing."""
        if max(features) < self.gaussian.n_features:
            return self.gaussian.marginal_posterior(self.halves(params)[0], features, X)
        if min(features) < self.gaussian.n_features:
            raise NotImplementedError(
                "Give either Gaussian or discrete features, not both."
            )
        gaussian = Gaussian.plain(Scaling.identity(0), self.n_components, "diag")
        params = join(self.weights(params), self.halves(params)[1])
        shifted = [f - self.gaussian.n_features for f in features]
        return posterior_with_gaps(replace(self, gaussian=gaussian), params, shifted, X)

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Any, Array]:
        """Return the family of ``features`` alone, which must be Gaussian, and its params."""
        return self.gaussian.marginal(params, features)

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        """Return values for the gaps of ``X``: conditional means, and the likeliest levels.

        The amount of a zero-inflated column is its conditional mean given that it is not 0.
        """
        n_gaussian, (gaussian, discrete) = self.gaussian.n_features, self.halves(params)
        typical = self.discrete.typical_values(discrete, responsibilities)
        if not n_gaussian:
            return typical
        means = self.gaussian.expected_values(gaussian, X[:, :n_gaussian], responsibilities)
        probabilities = self.discrete.from_roots(discrete).probabilities
        for amount, flag in self.amounts_and_flags:
            if (rows := np.flatnonzero(np.isnan(X[:, flag]))).size:
                nonzero = probabilities[
                    :, self.discrete.offsets[flag - n_gaussian] + IS_NONZERO
                ]
                given_nonzero = responsibilities[:, rows] * nonzero[:, None]
                means[rows, amount] = self.gaussian.expected_values(
                    gaussian,
                    X[rows, :n_gaussian],
                    given_nonzero / given_nonzero.sum(axis=0),
                )[:, amount]
        return np.hstack([means, typical])

    # Simulating

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return a coded row from each of the components ``parts``: (n_rows, n_features)."""
        gaussian, discrete = self.halves(params)
        X = np.hstack(
            [
                self.gaussian.draw(gaussian, parts, rng),
                self.discrete.draw(discrete, parts, rng),
            ]
        )
        for amount, flag in self.amounts_and_flags:
            X[X[:, flag] == IS_ZERO, amount] = np.nan
        return X

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
        """Return draws for the gaps of ``X``, given each row's other values and component."""
        n_gaussian, (gaussian, discrete) = self.gaussian.n_features, self.halves(params)
        amounts = X[:, :n_gaussian]
        if n_gaussian:
            amounts = self.gaussian.draw_missing(gaussian, amounts, parts, rng)
        return np.hstack([amounts, self.discrete.draw(discrete, parts, rng)])

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Return drawn ``rows`` as a sample, rounded as the sample ``like`` was.

        The caller has copied gaps from real rows, in which a zero leaves a gap in its amount.
        So the Gaussian features are drawn again, and an amount is missing as its own flag says.
        """
        n_gaussian, gaussian = self.gaussian.n_features, self.halves(params)[0]
        is_gap = np.isnan(rows[:, :n_gaussian])
        for amount, flag in self.amounts_and_flags:
            is_gap[:, amount] = rows[:, flag] != IS_NONZERO
        amounts = round_draws(
            np.where(is_gap, np.nan, self.gaussian.draw(gaussian, parts, rng)),
            parts,
            self.split(params).means,
            self.variances(params),
            like.numeric.scaling,
        )
        return like.like(np.hstack([amounts, rows[:, n_gaussian:]]))

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Raise ValueError: probabilities near 0 or 1 defeat large-sample standard errors."""
        raise ValueError(
            "MixedTypeMixture has no large-sample standard errors for tables with categories, "
            "zeros or counts. Use skmix.inference.bootstrap instead."
        )
