"""The compiled pass and steps for mixtures of exponentials.

The parameters are the weights and then the means. The factors are the logs of the weights,
and then the five terms of each mean. The moments are the counts, the total durations,
and the counts of durations that ended.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._engine.loop import EMPTY
from ..._engine.pass_kernels import NEVER
from ..._typing import Array

# One over the mean; then ``cell_terms`` for an ordinary cell, and for the first.
N_TERMS = 5
RATE, LOG_TERM, EXCESS, ZERO_LOG_TERM, ZERO_EXCESS = range(N_TERMS)
# A component with no duration that ended has no finite best mean.
_MAX_MEAN = 1e70


@helper
def cell_terms(mean: float, width: float, step: float) -> tuple[float, float]:
    """For a duration that ends in a cell: the log-density term, and its expected excess."""
    if step == 0:
        return -math.log(mean), 0.0
    z = width / mean
    mass = -math.expm1(-z)
    excess = width * (0.5 - z / 12 if z < 1e-4 else 1 / z - math.exp(-z) / mass)
    return math.log(max(mass / step, 1e-300)), excess


class ExponentialPass(NamedTuple):
    """A layout for ``skmix._engine.pass_kernels``."""

    n_parts: int
    n_features: int
    n_moments: int
    step: Array
    zero_step: Array
    shift: Array

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        k, d = self.n_parts, self.n_features
        terms = view(factors, k, (k, d, N_TERMS))
        for j in range(k):
            if not abs(factors[j]) < -NEVER:
                return False
        for i in range(0, size, WIDTH):
            uncensored = _load_uncensored(columns, d, first + i)
            for j in range(k):
                value = broadcast(factors[j])
                for f in range(d):
                    x = load(columns, (f, first + i)) - uncensored * self.shift[f]
                    value += uncensored * if_less(
                        x,
                        _first_cell_bound(self, f),
                        terms[j, f, ZERO_LOG_TERM],
                        terms[j, f, LOG_TERM],
                    )
                    value = value - if_less(x, 0.0, 0.0, x) * terms[j, f, RATE]
                store(joint, (j, i), if_less(NEVER, value, value, NEVER))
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
        k, d = self.n_parts, self.n_features
        terms = view(factors, k, (k, d, N_TERMS))
        for j in range(k):
            for f in range(d):
                count, events, total = broadcast(0.0), broadcast(0.0), broadcast(0.0)
                for i in range(0, size, WIDTH):
                    resp = load(responsibilities, (j, i))
                    uncensored = _load_uncensored(columns, d, first + i)
                    x = load(columns, (f, first + i)) - uncensored * self.shift[f]
                    excess = if_less(
                        x,
                        _first_cell_bound(self, f),
                        terms[j, f, ZERO_EXCESS],
                        terms[j, f, EXCESS],
                    )
                    total += resp * (if_less(x, 0.0, 0.0, x) + uncensored * excess)
                    count += resp
                    events += resp * uncensored
                statistics[k + j * d + f] += add_up(total)
                if f == 0:
                    statistics[j] += add_up(count)
                    statistics[k + k * d + j] += add_up(events)

    def complete_statistics(self, statistics: Array) -> None:
        pass


@helper
def _first_cell_bound(layout: ExponentialPass, f: int) -> float:
    """A shifted value that is below this belongs to the first cell."""
    return layout.zero_step[f] - layout.step[f] / 2


@helper
def _load_uncensored(columns: Array, n_features: int, first: int) -> Any:
    """A vector with 1 for each row that is not censored."""
    if columns.shape[0] > n_features:
        return 1.0 - load(columns, (n_features, first))
    return broadcast(1.0)


@helper
def write_factors(layout: ExponentialPass, params: Any, factors: Array) -> None:
    """The factors of one run. From Python, this compiles nothing."""
    k, d = layout.n_parts, layout.n_features
    for j in range(k):
        factors[j] = math.log(params[j]) if params[j] > 0 else math.nan
        for f in range(d):
            mean, at = params[k + j * d + f], k + N_TERMS * (j * d + f)
            if not 0 < mean < math.inf:
                factors[j], mean = math.nan, 1.0
            step, zero_step = layout.step[f], layout.zero_step[f]
            terms = cell_terms(mean, step, step)
            factors[at + RATE] = 1 / mean
            factors[at + LOG_TERM], factors[at + EXCESS] = terms
            if zero_step < step:
                terms = cell_terms(mean, zero_step, step)
            factors[at + ZERO_LOG_TERM], factors[at + ZERO_EXCESS] = terms


class ExponentialLoop(NamedTuple):
    """A model for ``skmix._engine.loop``."""

    layout: ExponentialPass
    n_factors: int
    floor: Array

    def factorize(self, params: Array, factors: Array) -> None:
        write_factors(self.layout, params, factors)

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        k, d = self.layout.n_parts, self.layout.n_features
        for j in range(k):
            mapped[j] = max(statistics[j], EMPTY) / total
            gradient[j] = (mapped[j] - params[j]) / params[j]
            events = statistics[k + k * d + j]
            for f in range(d):
                at = k + j * d + f
                mapped[at] = params[at]
                if statistics[j] >= EMPTY:
                    mean = statistics[at] / max(events, 1e-200)
                    mapped[at] = min(max(mean, self.floor[f]), _MAX_MEAN)
                gradient[at] = (
                    (mapped[at] - params[at]) / params[at] * events / total / params[at]
                )
        return statistics[-1]
