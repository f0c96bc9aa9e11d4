"""The compiled E-step and M-step for mixtures of exponentials, which the engine calls.

With k components and d features, the flat arrays of one run are laid out as follows.

The parameters are k weights, and then the means, of shape (k, d).

The factors are k log weights, and then ``N_TERMS`` terms for each mean, of shape (k, d,
N_TERMS). A log weight of NaN marks invalid parameters.

The statistics are k expected counts, the expected total durations, of shape (k, d), k expected
counts of uncensored rows, and last the log-likelihood.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._engine.loop import EMPTY
from ..._engine.pass_kernels import LOG_ZERO
from ..._typing import Array

# The terms of one mean: the rate; the two results of ``cell_terms`` for an ordinary cell; and
# the same two for the first cell, which begins at zero and may be narrower.
N_TERMS = 5
RATE, LOG_TERM, EXCESS, ZERO_LOG_TERM, ZERO_EXCESS = range(N_TERMS)
# The cap on a mean, since a component whose rows are all censored has no finite best mean.
_MAX_MEAN = 1e70


@helper
def cell_terms(mean: float, width: float, step: float) -> tuple[float, float]:
    """Return the log-density term and the expected excess of a duration in a rounding cell.

    The log-density is that term minus (the cell's start) / ``mean``. The term is log((1 -
    exp(-width / mean)) / step), and the excess is how far the duration is expected to lie above
    the cell's start. An exact duration, with ``step`` 0, gives (-log(mean), 0).
    """
    if step == 0:
        return -math.log(mean), 0.0
    z = width / mean
    mass = -math.expm1(-z)
    excess = width * (0.5 - z / 12 if z < 1e-4 else 1 / z - math.exp(-z) / mass)
    return math.log(max(mass / step, 1e-300)), excess


class ExponentialPass(NamedTuple):
    """The compiled E-step of an exponential mixture: a layout for ``_engine.pass_kernels``.

    The last three fields are those of ``Cells``, each of shape (n_features,).
    """

    n_parts: int  # the number of components
    n_features: int
    n_moments: int  # the length of the statistics, without the log-likelihood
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
        """Write log(weight x likelihood) to ``joint``, and return whether that was possible.

        ``joint[j, i]`` is for component j and row ``first + i``, over ``size`` rows.
        ``columns`` has the features along its first axis, and then any marks of censoring. A
        censored row has its survival probability. If the run's ``factors`` are invalid, nothing
        is written and the result is False.
        """
        k, d = self.n_parts, self.n_features
        terms = view(factors, k, (k, d, N_TERMS))
        for j in range(k):
            if not abs(factors[j]) < -LOG_ZERO:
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
                store(joint, (j, i), if_less(LOG_ZERO, value, value, LOG_ZERO))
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
        """Add the moments of ``size`` rows, from row ``first`` on, to ``statistics`` in place.

        ``responsibilities[j, i]`` is that of component j for row ``first + i``, times the row's
        weight. The moments are the counts, the total durations and the counts of uncensored
        rows. A rounded duration enters at its expected value, and a censored one as recorded.
        """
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
        """Do nothing, since ``add_moments`` leaves the statistics complete."""
        pass


@helper
def _first_cell_bound(layout: ExponentialPass, f: int) -> float:
    """Return the bound below which a value of feature ``f``, less its shift, is in cell 0."""
    return layout.zero_step[f] - layout.step[f] / 2


@helper
def _load_uncensored(columns: Array, n_features: int, first: int) -> Any:
    """Return a vector for ``WIDTH`` rows from ``first`` on: 0 if censored, and otherwise 1."""
    if columns.shape[0] > n_features:
        return 1.0 - load(columns, (n_features, first))
    return broadcast(1.0)


@helper
def write_factors(layout: ExponentialPass, params: Any, factors: Array) -> None:
    """Write one run's log weights, and then the terms of each of its means, to ``factors``.

    A component with an invalid weight or mean gets NaN as its log weight. Called from Python,
    this function compiles nothing.
    """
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
    """The compiled steps of EM for an exponential mixture: a model for ``_engine.loop``."""

    layout: ExponentialPass
    n_factors: int
    floor: Array  # the least mean of each feature, shape (n_features,)

    def factorize(self, params: Array, factors: Array) -> None:
        """Write the factors of one run's ``params`` to ``factors``."""
        write_factors(self.layout, params, factors)

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        """Write one run's next parameters to ``mapped``, and return its log-likelihood.

        The log-likelihood is that of ``params``, summed over the rows. A new mean is the
        component's total duration over its count of uncensored rows, kept between the floor and
        ``_MAX_MEAN``; an empty component keeps its means. ``gradient`` gets the EM step times
        the complete-data information per row. Both outputs are laid out like ``params``.
        """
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
