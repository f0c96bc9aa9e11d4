"""The compiled pass for a mixed table: a Gaussian pass, and the discrete columns added to it.

The factors and the statistics begin with those of the Gaussians, and go on with those of
``Discrete``. Codes index the tables of probabilities directly, so no one-hot copy is made.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._engine.pass_kernels import add_moments, complete_statistics, log_joint
from ..._typing import Array


class MixedPass(NamedTuple):
    """The sizes and constants with which ``skmix._engine.pass_kernels`` runs a mixed family."""

    n_parts: int
    n_features: int
    n_moments: int
    base: Any  # the layout of the Gaussians, whose features come first
    # Where each categorical feature's levels start among all levels, and then their number.
    offsets: Array  # (n_categorical + 1,)
    n_counts: int
    log_factorials: Array  # of 0, 1, 2 and so on; larger counts compute theirs

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        """Write log(weight x likelihood) of ``size`` rows to ``joint``, (n_parts, STRIDE).

        Return False if the parameters are invalid. A gap or an unseen level adds nothing.
        """
        if not log_joint(self.base, factors, columns, first, size, joint, work):
            return False
        k, n_categorical = self.n_parts, self.offsets.size - 1
        n_levels, n_rates = self.offsets[n_categorical], k * self.n_counts
        start = factors.size - k * n_levels - 2 * n_rates
        log_probabilities = view(factors, start, (k, n_levels))
        rates = view(factors, start + k * n_levels, (k, self.n_counts))
        log_rates = view(factors, start + k * n_levels + n_rates, (k, self.n_counts))
        for f in range(n_categorical):
            codes, offset = columns[self.base.n_features + f], self.offsets[f]
            n_own_levels = self.offsets[f + 1] - offset
            for i in range(size):
                if codes[first + i] < n_own_levels:  # which NaN is not
                    level = offset + int(codes[first + i])
                    for j in range(k):
                        joint[j, i] += log_probabilities[j, level]
        for f in range(self.n_counts):
            counts = columns[self.base.n_features + n_categorical + f]
            for i in range(size):
                count = counts[first + i]
                if count >= 0:
                    if count < self.log_factorials.size:
                        log_factorial = self.log_factorials[int(count)]
                    else:
                        log_factorial = math.lgamma(count + 1)
                    for j in range(k):
                        joint[j, i] += count * log_rates[j, f] - rates[j, f] - log_factorial
        return True

    def add_moments(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        responsibilities: Array,
        work: Array,
        statistics: Array,
    ) -> None:
        """Add the rows' moments, level counts, events and exposures to ``statistics``."""
        add_moments(
            self.base, factors, columns, first, size, responsibilities, work, statistics
        )
        k, n_categorical = self.n_parts, self.offsets.size - 1
        n_levels, n_rates = self.offsets[n_categorical], k * self.n_counts
        start = self.base.n_moments
        level_counts = view(statistics, start, (k, n_levels))
        events = view(statistics, start + k * n_levels, (k, self.n_counts))
        exposures = view(statistics, start + k * n_levels + n_rates, (k, self.n_counts))
        for f in range(n_categorical):
            codes, offset = columns[self.base.n_features + f], self.offsets[f]
            n_own_levels = self.offsets[f + 1] - offset
            for i in range(size):
                if codes[first + i] < n_own_levels:
                    level = offset + int(codes[first + i])
                    for j in range(k):
                        level_counts[j, level] += responsibilities[j, i]
        for f in range(self.n_counts):
            counts = columns[self.base.n_features + n_categorical + f]
            for i in range(size):
                if counts[first + i] >= 0:
                    for j in range(k):
                        events[j, f] += responsibilities[j, i] * counts[first + i]
                        exposures[j, f] += responsibilities[j, i]

    def complete_statistics(self, statistics: Array) -> None:
        """Let the Gaussians finish their statistics, in place, after the last rows."""
        complete_statistics(self.base, statistics)
