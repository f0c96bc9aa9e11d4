"""Fit an inverse-Wishart or inverse-gamma prior by its marginal likelihood.

A group is a covariance with the prior IW(m, scale x identity), or several variances that
share the prior IG(m / 2, scale / 2). It is given by its ``scatters``, which are sums of
squares or the eigenvalues of a matrix of them, and their degrees of freedom, ``dofs``. Each
group has a scale of its own, and all groups of a run share m.
"""

import math
from typing import NamedTuple

from ..._compiled.compiler import helper, kernel
from ..._typing import Array

_GOLDEN = (math.sqrt(5) - 1) / 2
_N_SECTIONS = 14  # these find the number of imaginary rows to about 1%


class PriorRules(NamedTuple):
    """How the degrees of freedom m relate to the imaginary rows, and what limits those."""

    matrix: bool  # a group is one matrix, and not independent variances
    offset: float  # m less the imaginary rows
    fewest: float
    most: float
    # The parameters of a shape that the groups share. The more alike the groups are taken
    # to be, the better they determine it, and the smaller its Occam factor.
    n_shared: float = 0.0
    decay: float = 0.0  # the prior density of log m falls as m to the minus this power


@helper
def _best_scale(scatters: Array, dofs: Array, m: float, scale: float) -> float:
    """Newton's method in the log of the scale, in which the marginal likelihood is concave."""
    for _ in range(100):
        slope, bend = 0.0, 1e-300
        for i in range(scatters.size):
            inverse = 1 / (scale + scatters[i])
            share, rest = scale * inverse, scatters[i] * inverse
            slope += m * rest - dofs[i] * share
            bend += (m + dofs[i]) * share * rest
        step = min(max(slope / bend, -2.0), 2.0)
        scale *= math.exp(step)
        if abs(step) < 1e-4:
            break
    return scale


@helper
def _log_gammas(m: float, dof: float, count: int, matrix: bool) -> float:
    """Add up log Gamma((m + dof) / 2) / Gamma(m / 2). In a matrix, m falls by 1 a term."""
    total = 0.0
    for first in range(min(count, 2) if matrix else 1):
        term = math.lgamma((m - first + dof) / 2) - math.lgamma((m - first) / 2)
        total += term if matrix else count * term
        for i in range(first + 2, count if matrix else 0, 2):
            term -= math.log(1 + dof / (m - i))
            total += term
    return total


@helper
def _log_marginal(
    rules: PriorRules,
    scatters: Array,
    dofs: Array,
    strength: float,
    known: float,
    sizes: Array,
) -> float:
    """At so many imaginary rows. ``sizes``, each scale over m, go from a guess to the best."""
    m, value, information = strength + rules.offset, 0.0, 0.0
    for j in range(sizes.size):
        scale = _best_scale(scatters[j], dofs[j], m, m * sizes[j])
        sizes[j] = scale / m
        information += m * dofs[j, 0] / (m + dofs[j, 0])
        # Neighbours with the same degrees of freedom share their logarithms.
        product, count, inverse = 1.0, 0, 1 / scale
        for i in range(scatters.shape[1]):
            product = product * (1 + scatters[j, i] * inverse)
            count = count + 1
            dof = dofs[j, i]
            last = i + 1 == scatters.shape[1] or dofs[j, i + 1] != dof
            if last or product > 1e100:
                value, product = value - (m + dof) / 2 * math.log(product), 1.0
            if last:
                value += _log_gammas(m, dof, count, rules.matrix)
                value, count = value - count * dof / 2 * math.log(math.pi * scale), 0
    value -= rules.n_shared / 2 * math.log1p(information / known)
    return value - rules.decay * math.log(m / (rules.fewest + rules.offset))


@helper
def _top(low: float, best: float, high: float, over_low: float, over_high: float) -> float:
    """That of the parabola through three points, given how far the middle is above the ends."""
    left, right = (best - low) * over_high, (high - best) * over_low
    if not 0 < left + right < math.inf:
        return best
    return best + ((high - best) * right - (best - low) * left) / (left + right) / 2


@kernel
def fit_priors(
    rules: PriorRules,
    scatters: Array,
    dofs: Array,
    known: Array,
    strengths: Array,
    sizes: Array,
    values: Array,
) -> None:
    """For each run, write the best ``strengths``, ``sizes`` and log marginal likelihood.

    ``scatters`` and ``dofs`` have the shape (n_runs, n_groups, n_scatters). ``known`` is how
    many rows the prior of a shared shape is worth. This is a golden-section search, which
    ends at the top of a parabola so that its result does not jump as the scatters change.
    """
    for run in range(strengths.size):
        best, value = math.log(rules.fewest), -math.inf
        low, high = best, math.log(rules.most)
        at_low, at_high = -math.inf, -math.inf
        for section in range(_N_SECTIONS + 1):
            if section == _N_SECTIONS:
                trial = _top(low, best, high, value - at_low, value - at_high)
            elif section == 0 or high - best > best - low:
                trial = high - _GOLDEN * (high - best)
            else:
                trial = low + _GOLDEN * (best - low)
            strengths[run] = math.exp(trial)
            values[run] = _log_marginal(
                rules, scatters[run], dofs[run], strengths[run], known[run], sizes[run]
            )
            other = values[run]
            if other > value:
                best, trial, value, other = trial, best, other, value
            if trial < best:
                low, at_low = trial, other
            else:
                high, at_high = trial, other
