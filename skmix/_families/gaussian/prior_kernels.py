"""Fit an inverse-Wishart or inverse-gamma prior by its marginal likelihood.

``prior`` calls ``fit_priors`` for each level of the prior in "The model" of docs/evidence.md.

A group is a covariance with the prior IW(m, scale x identity), or several variances that share
the prior IG(m / 2, scale / 2). It is given by its ``scatters``, which are sums of squares or
the eigenvalues of a matrix of them, and their degrees of freedom, ``dofs``. Each group has a
separate scale, and all groups of a run share m.
"""

import math
from typing import NamedTuple

from ..._compiled.compiler import helper, kernel
from ..._typing import Array

_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
_N_SECTIONS = 14  # golden-section steps, which find the imaginary rows to about 1%


class PriorRules(NamedTuple):
    """The form of one level of the prior, and the limits on its imaginary rows."""

    is_matrix: bool  # a group is one matrix, and not independent variances
    offset: float  # m less the imaginary rows
    min_rows: float  # the fewest imaginary rows
    max_rows: float  # the most imaginary rows
    # The number of parameters in a shape that the groups share. The more alike the groups are
    # taken to be, the better they determine it, and the smaller its Occam factor.
    n_shared: float = 0.0
    decay: float = 0.0  # the prior density of log m falls as m to the minus this power


@helper
def _best_scale(scatters: Array, dofs: Array, m: float, scale: float) -> float:
    """Return the prior's scale that maximises one group's marginal likelihood.

    The prior is inverse-Wishart or inverse-gamma, with ``m`` degrees of freedom. The group's
    sums of squares, ``scatters``, and their degrees of freedom, ``dofs``, have the shape
    (n_scatters,). Newton's method starts from ``scale``, and works in its logarithm, in which
    the log marginal likelihood is concave.
    """
    for _ in range(100):
        slope, curvature = 0.0, 1e-300
        for i in range(scatters.size):
            inverse = 1 / (scale + scatters[i])
            prior_share, data_share = scale * inverse, scatters[i] * inverse
            slope += m * data_share - dofs[i] * prior_share
            curvature += (m + dofs[i]) * prior_share * data_share
        step = min(max(slope / curvature, -2.0), 2.0)
        scale *= math.exp(step)
        if abs(step) < 1e-4:
            break
    return scale


@helper
def _log_gamma_ratios(m: float, dof: float, count: int, is_matrix: bool) -> float:
    """Return the sum of ``count`` terms log[Gamma((m + dof) / 2) / Gamma(m / 2)].

    With ``is_matrix``, m falls by 1 from each term to the next, which makes the sum the log of
    a ratio of multivariate gamma functions.
    """
    total = 0.0
    for first in range(min(count, 2) if is_matrix else 1):
        term = math.lgamma((m - first + dof) / 2) - math.lgamma((m - first) / 2)
        total += term if is_matrix else count * term
        for i in range(first + 2, count if is_matrix else 0, 2):
            term -= math.log(1 + dof / (m - i))
            total += term
    return total


@helper
def _log_marginal(
    rules: PriorRules,
    scatters: Array,
    dofs: Array,
    strength: float,
    shape_prior_rows: float,
    sizes: Array,
) -> float:
    """Return one run's log marginal likelihood if the prior has ``strength`` imaginary rows.

    The prior is inverse-Wishart or inverse-gamma, with m = strength + ``rules.offset`` degrees
    of freedom, and ``scatters`` are sums of squares or their eigenvalues. Each group's scale is
    set to its best value. The result includes the Occam factor of any shared shape and the log
    prior of m, as ``rules`` define them.

    Parameters
    ----------
    scatters, dofs : arrays of shape (n_groups, n_scatters)
    shape_prior_rows : float
        How many rows the prior of a shared shape is worth.
    sizes : array of shape (n_groups,)
        Each group's scale over m. It is read as a guess, and overwritten with the best.
    """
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
            ends_block = i + 1 == scatters.shape[1] or dofs[j, i + 1] != dof
            if ends_block or product > 1e100:
                value, product = value - (m + dof) / 2 * math.log(product), 1.0
            if ends_block:
                value += _log_gamma_ratios(m, dof, count, rules.is_matrix)
                value, count = value - count * dof / 2 * math.log(math.pi * scale), 0
    value -= rules.n_shared / 2 * math.log1p(information / shape_prior_rows)
    return value - rules.decay * math.log(m / (rules.min_rows + rules.offset))


@helper
def _parabola_vertex(
    low: float, best: float, high: float, rise_from_low: float, rise_from_high: float
) -> float:
    """Return the position of the maximum of the parabola through three points.

    The points lie at ``low``, ``best`` and ``high``, and the two rises say how far the value at
    ``best`` is above those at the outer points. ``best`` itself is returned if the parabola has
    no maximum or a rise is infinite.
    """
    left, right = (best - low) * rise_from_high, (high - best) * rise_from_low
    if not 0 < left + right < math.inf:
        return best
    return best + ((high - best) * right - (best - low) * left) / (left + right) / 2


@kernel
def fit_priors(
    rules: PriorRules,
    scatters: Array,
    dofs: Array,
    shape_prior_rows: Array,
    strengths: Array,
    sizes: Array,
    log_marginals: Array,
) -> None:
    """Write each run's likeliest constants of a covariance prior, and its log marginal.

    The prior is inverse-Wishart or inverse-gamma, with m = strength + ``rules.offset`` degrees
    of freedom, and ``scatters`` are sums of squares or their eigenvalues. There is a
    golden-section search in the log of the strength. It ends at the vertex of a parabola, so
    that its result does not jump as the scatters change.

    Parameters
    ----------
    scatters, dofs : arrays of shape (n_runs, n_groups, n_scatters)
    shape_prior_rows : array of shape (n_runs,)
        How many rows the prior of a shared shape is worth.
    strengths : array of shape (n_runs,)
        Written: the number of imaginary rows.
    sizes : array of shape (n_runs, n_groups)
        Each group's scale over m. It is read as a guess, and overwritten with the best.
    log_marginals : array of shape (n_runs,)
        Written: the log marginal likelihood at those constants.
    """
    for run in range(strengths.size):
        best, best_value = math.log(rules.min_rows), -math.inf
        low, high = best, math.log(rules.max_rows)
        at_low, at_high = -math.inf, -math.inf
        for section in range(_N_SECTIONS + 1):
            if section == _N_SECTIONS:
                trial = _parabola_vertex(
                    low, best, high, best_value - at_low, best_value - at_high
                )
            elif section == 0 or high - best > best - low:
                trial = high - _GOLDEN_SECTION * (high - best)
            else:
                trial = low + _GOLDEN_SECTION * (best - low)
            strengths[run] = math.exp(trial)
            log_marginals[run] = _log_marginal(
                rules,
                scatters[run],
                dofs[run],
                strengths[run],
                shape_prior_rows[run],
                sizes[run],
            )
            trial_value = log_marginals[run]
            if trial_value > best_value:
                best, trial, best_value, trial_value = trial, best, trial_value, best_value
            if trial < best:
                low, at_low = trial, trial_value
            else:
                high, at_high = trial, trial_value
