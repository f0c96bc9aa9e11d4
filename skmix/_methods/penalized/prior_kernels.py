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
    # If positive, the standard deviation of the log variances has an exponential
    # hyperprior with this rate.
    spread_rate: float = 0.0
    # The hyperprior on log m falls as m to the minus this power.
    doubt: float = 0.0
    # The parameters of a shape that the groups share. The more alike the groups are taken
    # to be, the better they determine it, and the higher its price.
    n_shared: float = 0.0


@helper
def _best_scale(scatters: Array, dofs: Array, m: float, scale: float) -> float:
    """Newton's method in the log of the scale, in which the marginal likelihood is concave."""
    for _ in range(100):
        slope, bend = 0.0, 1e-300
        for i in range(scatters.size):
            share = scale / (scale + scatters[i])
            rest = scatters[i] / (scale + scatters[i])
            slope += m * rest - dofs[i] * share
            bend += (m + dofs[i]) * share * rest
        step = min(max(slope / bend, -2.0), 2.0)
        scale *= math.exp(step)
        if abs(step) < 1e-4:
            break
    return scale


@helper
def _log_marginal(
    rules: PriorRules, scatters: Array, dofs: Array, rows: float, known: float, sizes: Array
) -> float:
    """At so many imaginary rows. ``sizes``, each scale over m, go from a guess to the best."""
    m, value, information = rows + rules.offset, 0.0, 0.0
    for j in range(sizes.size):
        scale = _best_scale(scatters[j], dofs[j], m, m * sizes[j])
        sizes[j] = scale / m
        information += m * dofs[j, 0] / (m + dofs[j, 0])
        for i in range(scatters.shape[1]):
            own, dof = m - i if rules.matrix else m, dofs[j, i]
            value += math.lgamma((own + dof) / 2) - math.lgamma(own / 2)
            value -= (m + dof) / 2 * math.log1p(scatters[j, i] / scale)
            value -= dof / 2 * math.log(math.pi * scale)
    if rules.spread_rate > 0:
        spread = rules.spread_rate * math.sqrt(2 / m + 4 / m**2)
        value += math.log(spread) - spread + 1
    value -= rules.doubt * math.log(m / (rules.fewest + rules.offset))
    return value - rules.n_shared / 2 * math.log1p(information / known)


@kernel
def fit_priors(
    rules: PriorRules,
    scatters: Array,
    dofs: Array,
    known: Array,
    rows: Array,
    sizes: Array,
    values: Array,
) -> None:
    """For each run, write the best imaginary ``rows``, ``sizes`` and log marginal likelihood.

    ``scatters`` and ``dofs`` have the shape (n_runs, n_groups, n_scatters). ``known`` is how
    many rows the prior of a shared shape is worth. This is a golden-section search.
    """
    for run in range(rows.size):
        best, value = math.log(rules.fewest), -math.inf
        low, high = best, math.log(rules.most)
        for section in range(_N_SECTIONS + 1):
            if section == _N_SECTIONS:
                trial = best
            elif section == 0 or high - best > best - low:
                trial = high - _GOLDEN * (high - best)
            else:
                trial = low + _GOLDEN * (best - low)
            rows[run] = math.exp(trial)
            values[run] = _log_marginal(
                rules, scatters[run], dofs[run], rows[run], known[run], sizes[run]
            )
            if values[run] > value:
                best, trial, value = trial, best, values[run]
            if trial < best:
                low = trial
            else:
                high = trial
