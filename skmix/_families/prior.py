"""A family that estimates its own penalty, and has an evidence that follows from it."""

from abc import abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._data.sample import Sample
from .._engine.passes import e_step
from .._engine.workers import SERIAL, Workers
from .._typing import Array
from .base import as_recorded
from .parameters import join
from .protocols import Predictive, Searchable


class Prior(NamedTuple):
    """The penalty for each run of a stack, in working coordinates."""

    strength: Array  # the imaginary rows of each component, 2a
    scale: Array  # S, with an axis of length 1 for the components
    sizes: Array  # component j has the scale ``sizes[j] * S``
    # The log marginal likelihood of the components' scatters.
    log_marginal: Array
    n_parameters: Array  # the effective number in the covariances
    # The M-step gives one over the posterior mean of the precision. These sizes make that the
    # posterior mean of the variance, which predicts better.
    wider_sizes: Array

    def covariances(self, scatters: Array, counts: Array) -> Array:
        """Each component's own estimate under this penalty."""
        strength = self.strength[:, None]
        prior_scatters = (strength * self.sizes)[..., None, None] * self.scale
        return (scatters + prior_scatters) / (counts + strength)[..., None, None]

    @property
    def constants(self) -> Array:
        """For one run, the constants that ``HasPrior.with_penalties`` takes."""
        return join(self.strength / 2, self.sizes, self.scale)

    @property
    def widens(self) -> bool:
        return bool((self.wider_sizes != self.sizes).any())


class HasPrior(Searchable, Predictive, Protocol):
    """For the search that default fits make."""

    @abstractmethod
    def occam_factors(
        self, sample: Sample, statistics: Array, params: Array, factors: Array
    ) -> tuple[Array, Prior]:
        """For a stack, the log evidence less the log-likelihood, and the estimated priors."""

    @abstractmethod
    def with_penalties(self, constants: Array) -> Self:
        """The family whose M-step gives each run of a stack its own penalty."""

    def penalty_slot(self, loop: Any) -> Array:
        """Where the family's ``compiled_loop``, if it has one, keeps one run's constants."""
        raise NotImplementedError(f"{type(self).__name__} must define penalty_slot.")

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        stack = params[None]
        log_factors, _ = self.occam_factors(
            sample, statistics[None], stack, self.factorize(stack)
        )
        return float(log_factors[0])


class Assessment(NamedTuple):
    """One run's evidence and prior, and the pass that gave them."""

    place: int  # in the stack
    log_evidence: float  # in working coordinates; on a subsample, that of the rows drawn
    prior: Prior
    statistics: Array
    factors: Array


def assess(
    family: HasPrior, sample: Sample, params: Array, workers: Workers = SERIAL
) -> list[Assessment]:
    """One for each run of a stack whose likelihood is finite."""
    with np.errstate(all="ignore"):
        factors = family.factorize(params)
        statistics = e_step(family, sample, factors, workers)
        valid = np.flatnonzero(np.isfinite(statistics).all(axis=1))
        if not valid.size:
            return []
        if valid.size < len(params):
            statistics, factors, params = statistics[valid], factors[valid], params[valid]
        log_factors, prior = family.occam_factors(sample, statistics, params, factors)
        log_likelihoods = as_recorded(family, sample, params, statistics[:, -1])
    evidence = log_likelihoods / sample.rows_per_draw + log_factors
    runs = zip(valid.tolist(), evidence.tolist(), map(Prior, *prior), statistics, factors)
    return [Assessment(*run) for run in runs]
