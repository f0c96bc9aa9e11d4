"""The categorical and count features of a mixed family, and their conjugate priors.

Within a component these features are independent of each other and of the Gaussian ones. The
levels of all categorical features lie side by side along one axis of length ``n_levels``.
"Categories and counts" in docs/evidence.md has the priors and their terms in the evidence.

The parameters are the square roots of the probabilities and of the rates, with either sign. A
maximum often has a probability of 0. In the roots that is an ordinary interior maximum, which
the jumps of the EM loop reach in tens of steps, where plain EM can need tens of thousands.

Here ``params`` and ``statistics`` are only the discrete part of a run's, and ``columns`` only
the discrete features, of shape (n_categorical + n_counts, n_rows).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from ..._engine.loop import EMPTY
from ..._engine.model import Step
from ..._typing import Array
from ..base import join_runs

# Under the automatic penalty, a table of probabilities gets this many imaginary rows for each
# of its levels, and a rate this many imaginary events. Jeffreys's priors have as many.
AUTOMATIC_PENALTY = 0.5
# No probability or rate falls below this, so that every score is finite.
_MIN_PARAMETER = 1e-12
# A start is pulled this far toward the overall shares, since EM leaves an extreme one slowly.
_START_SHRINKAGE = 0.1


class DiscreteParameters(NamedTuple):
    """Probabilities and rates, or their roots; a stack adds a leading axis for the runs."""

    probabilities: Array  # (n_components, n_levels)
    rates: Array  # (n_components, n_counts)


class DiscreteStatistics(NamedTuple):
    """Sums of responsibilities over the rows, with the runs along the first axis."""

    level_counts: (
        Array  # (n_runs, n_components, n_levels): of the rows that have each level
    )
    events: Array  # (n_runs, n_components, n_counts): times the counts
    exposures: Array  # (n_runs, n_components, n_counts): of the rows that have a count


@dataclass(frozen=True)
class Discrete:
    """Independent categorical and Poisson features, for each of ``n_components``."""

    n_components: int
    offsets: Array  # where each categorical feature's levels start, and then ``n_levels``
    overall_shares: Array  # (n_levels,): each level's share of its feature in all rows
    overall_rates: Array  # (n_counts,): each count's mean in all rows
    penalty: float  # imaginary rows for each level, and imaginary events for each rate

    @property
    def n_categorical(self) -> int:
        return self.offsets.size - 1

    @property
    def n_levels(self) -> int:
        return self.overall_shares.size

    @property
    def n_counts(self) -> int:
        return self.overall_rates.size

    @property
    def size(self) -> int:
        """The length of one run's discrete parameters."""
        return self.n_components * (self.n_levels + self.n_counts)

    @property
    def n_moments(self) -> int:
        """The length of one run's discrete statistics, and also of its factors."""
        return self.n_components * (self.n_levels + 2 * self.n_counts)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, given that each feature's probabilities sum to 1."""
        return self.size - self.n_components * self.n_categorical

    @cached_property
    def table_sizes(self) -> Array:
        """The number of levels of each categorical feature, of shape (n_categorical,)."""
        return np.diff(self.offsets)

    def tables(self) -> Iterator[slice]:
        """Yield the slice of the levels' axis that belongs to each categorical feature."""
        return (slice(*ends) for ends in pairwise(self.offsets.tolist()))

    def split(self, params: Array) -> DiscreteParameters:
        """Return writable views into one run's discrete parameters, or into a stack's."""
        shape, middle = (
            (*params.shape[:-1], self.n_components),
            self.n_components * self.n_levels,
        )
        return DiscreteParameters(
            params[..., :middle].reshape((*shape, self.n_levels)),
            params[..., middle : self.size].reshape((*shape, self.n_counts)),
        )

    def from_roots(self, params: Array) -> DiscreteParameters:
        """Return the probabilities and rates whose roots are ``params``. Accepts a stack."""
        probabilities, rates = self.split(np.maximum(params**2, _MIN_PARAMETER))
        return DiscreteParameters(probabilities / self._table_totals(probabilities), rates)

    def split_statistics(self, statistics: Array) -> DiscreteStatistics:
        """Return views into a stack of discrete statistics, of shape (n_runs, n_moments)."""
        level_counts, events = self.split(statistics)
        exposures = statistics[:, self.size : self.n_moments].reshape(events.shape)
        return DiscreteStatistics(level_counts, events, exposures)

    def _table_sums(self, values: Array) -> Array:
        """Return the sum over each feature's levels, of shape (..., n_categorical)."""
        return (
            np.add.reduceat(values, self.offsets[:-1], axis=-1) if self.n_levels else values
        )

    def _table_totals(self, values: Array) -> Array:
        """Return for each level the sum of ``values`` over all levels of its feature."""
        return self._table_sums(values).repeat(self.table_sizes, axis=-1)

    @cached_property
    def _rows_per_penalty(self) -> Array:
        """Each level's imaginary rows under a penalty of 1, of shape (n_levels,)."""
        return self.overall_shares * self.table_sizes.repeat(self.table_sizes)

    # The steps of EM

    def factorize(self, params: Array) -> Array:
        """Return a stack's log probabilities, rates and log rates: (n_runs, n_moments)."""
        probabilities, rates = self.from_roots(params)
        return join_runs(np.log(probabilities), rates, np.log(rates))

    def _indicators(self, columns: Array) -> csr_array:
        """Return a sparse matrix of shape (n_rows, n_levels), with 1 at each row's levels."""
        codes = columns[: self.n_categorical].T
        is_seen = codes < self.table_sizes
        levels = (codes + self.offsets[:-1])[is_seen].astype(np.intp)
        row_starts = np.append(0, is_seen.sum(axis=1).cumsum())
        shape = (len(codes), self.n_levels)
        return csr_array((np.ones(levels.size), levels, row_starts), shape)

    def log_likelihoods(self, factors: Array, columns: Array) -> Array:
        """Return each row's log probability in each component: (n_runs, n_components, n_rows).

        A gap or an unseen level has the probability 1.
        """
        log_probabilities, rates, log_rates = self.split_statistics(factors)
        n_stacked, counts = len(factors) * self.n_components, columns[self.n_categorical :]
        of_levels = self._indicators(columns) @ log_probabilities.reshape(n_stacked, -1).T
        events, is_seen = np.nan_to_num(counts), ~np.isnan(counts)
        of_counts = log_rates @ events - rates @ is_seen - gammaln(events + 1).sum(axis=0)
        return of_levels.T.reshape(of_counts.shape) + of_counts

    def moments(self, columns: Array, responsibilities: Array) -> Array:
        """Return the statistics, of shape (n_runs, n_moments), in NumPy.

        ``responsibilities`` has the shape (n_runs, n_components, n_rows), and is weighted.
        """
        stacked = responsibilities.reshape(-1, columns.shape[1])
        level_counts = stacked @ self._indicators(columns)
        counts = columns[self.n_categorical :]
        return join_runs(
            level_counts.reshape(len(responsibilities), -1),
            responsibilities @ np.nan_to_num(counts).T,
            responsibilities @ ~np.isnan(counts).T,
        )

    def m_step(self, statistics: Array, params: Array, total: float) -> Step:
        """Return the log prior at ``params``, the next parameters and the gradient per row.

        The next parameters are the posterior means, given the responsibilities. A component
        that has no rows in a feature, and no prior, keeps its parameters there.
        """
        level_counts, events, exposures = self.split_statistics(statistics)
        probabilities, rates = self.from_roots(params)
        prior_rows = self.penalty * self._rows_per_penalty
        prior_exposures = self.penalty / self.overall_rates
        log_prior = (np.log(probabilities) @ prior_rows).sum(axis=1)
        log_prior += (self.penalty * np.log(rates) - prior_exposures * rates).sum(
            axis=(1, 2)
        )

        level_counts = level_counts + prior_rows + EMPTY * probabilities
        table_totals = self._table_totals(level_counts)
        new_probabilities = np.maximum(level_counts / table_totals, _MIN_PARAMETER)
        exposures = exposures + prior_exposures + EMPTY
        new_rates = (events + self.penalty + EMPTY * rates) / exposures
        new_rates = np.maximum(new_rates, _MIN_PARAMETER)
        gradient = join_runs(
            table_totals * (new_probabilities / probabilities - 1),
            exposures * (new_rates / rates - 1),
        )
        new_params = np.copysign(np.sqrt(join_runs(new_probabilities, new_rates)), params)
        return Step(log_prior, new_params, 2 * params * gradient / total)

    def from_groups(self, columns: Array, memberships: Array) -> Array:
        """Return starting parameters, of shape (n_starts, size), for groups of the rows.

        ``memberships``, of shape (n_starts, n_components, n_rows), has each row's weight in its
        group and 0 in the others.
        """
        level_counts, events, exposures = self.split_statistics(
            self.moments(columns, memberships)
        )
        table_totals = self._table_totals(level_counts)
        borrowed = 1 + _START_SHRINKAGE * table_totals
        probabilities = (level_counts + borrowed * self.overall_shares) / (
            table_totals + borrowed
        )
        rates = (events + self.overall_rates) / (exposures + 1)
        return np.sqrt(join_runs(probabilities, rates))

    # The evidence

    def log_occam_factors(self, statistics: Array, params: Array) -> Array:
        """Return these features' log evidence minus their log-likelihood, shape (n_runs,).

        Both are for the rows as the responsibilities divide them, and the evidence is under the
        prior of the automatic penalty, whatever ``penalty`` is.
        """
        statistics_by_name = self.split_statistics(statistics)
        level_counts, events, exposures = statistics_by_name
        probabilities, rates = self.from_roots(params)
        at_the_fit = (level_counts * np.log(probabilities)).sum(axis=-1)
        at_the_fit += (events * np.log(rates) - exposures * rates).sum(axis=-1)
        return (self.log_marginals(statistics_by_name) - at_the_fit).sum(axis=-1)

    def log_marginals(self, statistics: DiscreteStatistics) -> Array:
        """Return the log marginal likelihood of each group's rows, shape (n_runs, n_groups).

        It is Dirichlet-multinomial for the levels, and gamma-Poisson for the counts. The
        counts' factorials are left out, since they are the same for every grouping.
        """
        level_counts, events, exposures = statistics
        prior_rows = AUTOMATIC_PENALTY * self._rows_per_penalty
        prior_totals = self._table_sums(prior_rows)
        of_levels = (gammaln(level_counts + prior_rows) - gammaln(prior_rows)).sum(axis=-1)
        of_levels -= (
            gammaln(self._table_sums(level_counts) + prior_totals) - gammaln(prior_totals)
        ).sum(axis=-1)
        shape, prior_exposures = AUTOMATIC_PENALTY, AUTOMATIC_PENALTY / self.overall_rates
        of_counts = (
            gammaln(events + shape) - gammaln(shape) + shape * np.log(prior_exposures)
        )
        of_counts -= (events + shape) * np.log(exposures + prior_exposures)
        return of_levels + of_counts.sum(axis=-1)

    # Simulating and imputing

    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return codes and counts, (n_rows, n_features), from the components ``parts``."""
        probabilities, rates = self.from_roots(params)
        codes = np.empty((parts.size, self.n_categorical))
        members = [np.flatnonzero(parts == j) for j in range(self.n_components)]
        for f, table in enumerate(self.tables()):
            uniforms = rng.random(parts.size)
            for rows, cumulative in zip(members, probabilities[:, table].cumsum(axis=1)):
                codes[rows, f] = cumulative[:-1].searchsorted(uniforms[rows])
        return np.hstack([codes, rng.poisson(rates[parts])])

    def typical_values(self, params: Array, responsibilities: Array) -> Array:
        """Return each row's likeliest levels and rounded mean counts: (n_rows, n_features).

        ``responsibilities`` has the shape (n_components, n_rows).
        """
        probabilities, rates = self.from_roots(params)
        codes = np.empty((responsibilities.shape[1], self.n_categorical))
        for f, table in enumerate(self.tables()):
            codes[:, f] = (responsibilities.T @ probabilities[:, table]).argmax(axis=1)
        return np.hstack([codes, np.rint(responsibilities.T @ rates)])
