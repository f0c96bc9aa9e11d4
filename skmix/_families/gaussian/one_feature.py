"""The compiled steps of EM for one feature, where a whole fit takes about a millisecond.

``Gaussian.compiled_loop`` builds a ``OneFeatureLoop``, and ``skmix._engine.loop`` runs it. With
k components, one run's parameters are the k weights, the k means and the k variances. Its
statistics are the k counts, the k first and the k second moments about the present means, and
at the end the log-likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._compiled.compiler import helper
from ..._engine.loop import EMPTY
from ..._typing import Array


class OneFeatureLoop(NamedTuple):
    """The steps of ``Gaussian`` for one feature, as a model for ``skmix._engine.loop``."""

    layout: Any  # the compiled pass
    n_factors: int  # the length of one run's factors
    tied: bool  # whether all components have the same variance
    floor: float  # the least variance
    repeats: Array  # the ``values`` and ``floors`` of ``Repeats``, of shape (2, n_values)
    penalty: Array  # the strength, each component's size, and the scale that they multiply
    ratio: float  # the bound on the smallest over the largest standard deviation, or 0
    exact: bool  # whether the ratio must equal that bound
    # Scratch memory for each part's count and variance. The caller fills any entries beyond the
    # components, for uniform noise. They take part in the bound, which can only widen them.
    sizes: Array
    variances: Array

    def factorize(self, params: Array, factors: Array) -> None:
        """Write one run's ``factors``, in three blocks with an entry for each component.

        The blocks are log(weight x density at the mean), the means, and one over the standard
        deviations.
        """
        k = self.layout.n_parts
        for j in range(k):
            precision_chol = 1 / math.sqrt(params[2 * k + j])
            factors[j] = math.log(params[j]) + math.log(
                precision_chol / math.sqrt(2 * math.pi)
            )
            factors[k + j], factors[2 * k + j] = params[k + j], precision_chol

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        """Write one run's next parameters to ``mapped``; return its objective at ``params``.

        The objective is the log-likelihood less any penalty. Its gradient per row is written to
        ``gradient``, which is laid out like ``params``. ``total`` is the rows' total weight.
        """
        k, penalty, imaginary_rows = self.layout.n_parts, self.penalty, 2 * self.penalty[0]
        sizes, variances = self.sizes, self.variances
        total_scatter, total_size = 0.0, 0.0
        for j in range(k):
            count = statistics[j]
            mapped[j], sizes[j] = (
                max(count, EMPTY) / total,
                max(count, EMPTY) + imaginary_rows,
            )
            mapped[k + j], variances[j] = params[k + j], params[2 * k + j]
            if count >= EMPTY or imaginary_rows > 0:
                move = statistics[k + j] / max(count, 1e-280)
                squares = statistics[2 * k + j] - move * statistics[k + j]
                mapped[k + j] += move
                variances[j] = (
                    max(squares + imaginary_rows * penalty[1 + j] * penalty[-1], 0.0)
                    / sizes[j]
                )
            variances[j] = max(variances[j], _repeat_floor_at(self.repeats, mapped[k + j]))
            total_scatter += sizes[j] * variances[j]
            total_size += sizes[j]
        if self.tied:
            for j in range(k):
                variances[j] = total_scatter / total_size
        if self.ratio > 0:
            _bound_ratio(sizes, variances, k, self.ratio**2, self.exact, self.floor)

        objective = statistics[-1]
        for j in range(k):
            mapped[2 * k + j] = max(variances[j], self.floor)
            variance, move = params[2 * k + j], mapped[k + j] - params[k + j]
            change = mapped[2 * k + j] - variance + move**2
            gradient[j] = (mapped[j] - params[j]) / params[j]
            gradient[k + j] = mapped[j] * move / variance
            gradient[2 * k + j] = sizes[j] / total / 2 * change / variance**2
            if imaginary_rows > 0:
                scale = penalty[1 + j] * penalty[-1]
                objective -= penalty[0] * (math.log(variance) + scale / variance)
        return objective


@helper
def _repeat_floor_at(repeats: Array, mean: float) -> float:
    """Return the floor on the variance at this mean, or 0 if no repeated value is near.

    ``repeats[0]`` has the sorted values, and ``repeats[1]`` their floors on the standard
    deviation. This is the compiled form of ``Repeats.variance_floors``.
    """
    before, after, min_spread = 0, repeats.shape[1] - 1, 0.0
    while after - before > 1:
        middle = (before + after) // 2
        before, after = (middle, after) if repeats[0, middle] < mean else (before, middle)
    for i in range(before, after + 1):
        if abs(repeats[0, i] - mean) <= repeats[1, i]:
            min_spread = max(min_spread, repeats[1, i])
    return min_spread * min_spread


@helper
def _bound_ratio(
    sizes: Array,
    variances: Array,
    n_components: int,
    squared_ratio: float,
    exact: bool,
    floor: float,
) -> None:
    """Replace ``variances``, in place, by the likeliest that are alike enough in size.

    The least over the greatest variance becomes at least ``squared_ratio``, or with ``exact``
    equal to it, and none stays below ``floor``. This minimises objective (8) of Yao (2010)
    exactly, for any number of components.

    ``variances`` has the unconstrained estimates and ``sizes`` the numbers of rows, both of
    shape (n_parts,). Entries from ``n_components`` on can only be widened.
    """
    for j in range(n_components, variances.size):
        floor = max(floor, squared_ratio * variances[j])
    narrow, wide = -1, -1
    min_variance = max(
        floor,
        _best_min_variance(sizes, variances, n_components, squared_ratio, narrow, wide),
    )
    reaches_low, reaches_high = False, False
    for j in range(n_components):
        reaches_low |= variances[j] <= min_variance
        reaches_high |= variances[j] * squared_ratio >= min_variance
    if exact and not (reaches_low and reaches_high):
        # Some pair must be pulled apart. Either of the two can be the narrow one,
        # whatever the order of their free variances.
        lowest_cost = np.inf
        for low in range(n_components):
            for high in range(n_components):
                if low == high:
                    continue
                trial_variance = max(
                    floor,
                    _best_min_variance(
                        sizes, variances, n_components, squared_ratio, low, high
                    ),
                )
                cost = 0.0
                for j in range(n_components):
                    variance = _clip_variance(
                        variances[j], trial_variance, squared_ratio, j == low, j == high
                    )
                    cost += sizes[j] * (math.log(variance) + variances[j] / variance)
                if cost < lowest_cost:
                    lowest_cost, min_variance, narrow, wide = (
                        cost,
                        trial_variance,
                        low,
                        high,
                    )
    for j in range(n_components):
        variances[j] = _clip_variance(
            variances[j], min_variance, squared_ratio, j == narrow, j == wide
        )
    for j in range(n_components, variances.size):
        variances[j] = max(variances[j], min_variance)


@helper
def _best_min_variance(
    sizes: Array,
    variances: Array,
    n_components: int,
    squared_ratio: float,
    narrow: int,
    wide: int,
) -> float:
    """Return the likeliest lower bound m, if variances must lie in [m, m / squared_ratio].

    Component ``narrow`` is held at the lower bound and ``wide`` at the upper; -1 means none.
    Entries of ``variances`` from ``n_components`` on can only widen. The objective is convex in
    log m. Between the values of m at which a clip begins or ends, its minimum is the weighted
    mean of equation (9) of Yao (2010).
    """
    best = 0.0
    for interval in range(-1, 2 * variances.size):
        left = (
            0.0
            if interval < 0
            else variances[interval // 2] * (squared_ratio if interval % 2 else 1.0)
        )
        right, scatter, count = np.inf, 0.0, 0.0
        for j in range(variances.size):
            variance, scaled = variances[j], variances[j] * squared_ratio
            if j == narrow or (j != wide and variance <= left):
                count += sizes[j]
                scatter += sizes[j] * variance if j < n_components else 0.0
            elif j == wide or (j < n_components and scaled > left):
                count += sizes[j]
                scatter += sizes[j] * scaled
            if variance > left:
                right = min(right, scaled if scaled > left else variance)
        if scatter > left * count:
            best = max(best, min(scatter / count, right))
    return best


@helper
def _clip_variance(
    variance: float,
    min_variance: float,
    squared_ratio: float,
    at_lower_bound: bool,
    at_upper_bound: bool,
) -> float:
    """Return ``variance`` clipped to ``[min_variance, min_variance / squared_ratio]``.

    With ``at_lower_bound`` or ``at_upper_bound``, that bound is returned whatever the variance.
    """
    if at_lower_bound or at_upper_bound:
        return min_variance if at_lower_bound else min_variance / squared_ratio
    return min(max(variance, min_variance), min_variance / squared_ratio)
