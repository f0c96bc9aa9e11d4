"""The protocol of a family that estimates its penalty from the data, and so has an evidence.

The default search (``skmix._search.evidence``) calls ``assess`` between steps of EM, to rank
its runs and update their penalties. docs/evidence.md gives the model and its symbols.
"""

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
    """The estimated prior on the covariances, for each run of a stack.

    Its log density is the penalty. Values are in standardised coordinates. The prior of a
    single run, as in ``Assessment``, lacks the leading axis of the shapes below.
    """

    strength: Array  # (n_runs,): the pseudo-observations added to each component, 2a
    scale: (
        Array  # (n_runs, 1, 1 if diagonal else n_features, n_features): the shared matrix S
    )
    sizes: Array  # (n_runs, n_components): component j is shrunk toward ``sizes[j] * S``
    log_marginal: (
        Array  # (n_runs,): the log marginal likelihood of the components' scatters
    )
    n_parameters: Array  # (n_runs,): the effective number of parameters in the covariances
    # Shaped like ``sizes``. The M-step gives one over the posterior mean of the precision. With
    # these sizes it gives the posterior mean of the variance instead, which predicts better.
    predictive_sizes: Array

    def covariances(self, scatters: Array, counts: Array) -> Array:
        """Return each component's penalised covariance, without any floor or structure.

        The estimate is (scatter + strength * size * scale) / (count + strength). ``counts`` has
        the shape (n_runs, n_components). ``scatters`` and the result have the shape (n_runs,
        n_components, 1 if diagonal else n_features, n_features).
        """
        strength = self.strength[:, None]
        prior_scatters = (strength * self.sizes)[..., None, None] * self.scale
        return (scatters + prior_scatters) / (counts + strength)[..., None, None]

    @property
    def constants(self) -> Array:
        """One run's prior as a flat array, for ``HasPrior.with_penalties``.

        The array holds half the strength, then the sizes, and then the scale.
        """
        return join(self.strength / 2, self.sizes, self.scale)

    @property
    def widens(self) -> bool:
        """Whether any of the ``predictive_sizes`` differs from the ``sizes``."""
        return bool((self.predictive_sizes != self.sizes).any())


class HasPrior(Searchable, Predictive, Protocol):
    """What the default search needs of a family, to estimate a penalty and rank by evidence."""

    @abstractmethod
    def occam_factors(
        self, sample: Sample, statistics: Array, params: Array, factors: Array
    ) -> tuple[Array, Prior]:
        """Return each run's log evidence minus its log-likelihood, and the estimated priors.

        ``params``, their ``factors`` and the ``statistics`` of a pass at them are stacks. The
        log Occam factors have the shape (n_runs,), and the one ``Prior`` covers all runs.
        """

    @abstractmethod
    def with_penalties(self, constants: Array) -> Self:
        """Return the family whose M-step gives each run of a stack a separate penalty.

        ``constants`` has the shape (n_runs, n_constants), and each row is a
        ``Prior.constants``.
        """

    def penalty_slot(self, loop: Any) -> Array:
        """Return the array in ``loop`` that is to hold one run's ``Prior.constants``.

        ``loop`` comes from ``compiled_loop``. Only a family that has one must override this.
        """
        raise NotImplementedError(f"{type(self).__name__} must define penalty_slot.")

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        """Return one run's log evidence minus its log-likelihood, under the estimated prior."""
        stack = params[None]
        log_factors, _ = self.occam_factors(
            sample, statistics[None], stack, self.factorize(stack)
        )
        return float(log_factors[0])


class Assessment(NamedTuple):
    """One run's evidence and prior, and the pass that gave them."""

    place: int  # the run's index in the stack that was assessed
    log_evidence: (
        float  # in standardised coordinates; on a subsample, that of the rows drawn
    )
    prior: Prior
    statistics: Array  # (n_moments + 1,)
    factors: Array  # (n_factors,)


def assess(
    family: HasPrior, sample: Sample, params: Array, workers: Workers = SERIAL
) -> list[Assessment]:
    """Return an ``Assessment`` for each run of the stack ``params``, from one pass.

    Runs whose likelihood or moments are not finite are left out, so the list may be empty.
    """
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
