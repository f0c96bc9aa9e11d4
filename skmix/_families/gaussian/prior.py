"""The constants of the penalty, estimated from the data.

The penalty is a conjugate prior: each component gets 2a imaginary rows of covariance S.
Given the responsibilities, the covariances can be integrated out, and the constants are
those that maximise the resulting marginal likelihood. The prior has three levels.

shapes
    Covariance j is inverse-Wishart about ``size_j * S``, with 2a rows. The inverse of its
    degrees of freedom, which measures how much the shapes differ, has a uniform prior.
correlations
    S is in turn inverse-Wishart about its own diagonal.
sizes
    These are inverse-gamma about a common value.

One feature and spherical covariances have only sizes, and one matrix has only correlations.
Each mean takes one degree of freedom, so a component on one row says nothing about spreads.
The variances at the top level have no prior, and each costs half the log of the number of rows
that determine it, as in BIC. docs/evidence.md has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._typing import Array
from ..degeneracy import MINIMUM_COUNT
from ..prior import Prior
from .floors import FlooredGaussians
from .matrices import (
    diagonals,
    is_diagonal,
    log_determinants,
    precision_factors,
    precisions_from,
    shaped_like,
    thin_root,
    transposed,
)
from .prior_kernels import PriorRules, fit_priors

# The most imaginary rows for each parameter that they hold. With that many, a component
# is expected to differ from the prior by a Kullback-Leibler divergence of only 0.005. As a
# bound that does not grow with the sample, it keeps the estimate consistent.
_MOST_ROWS = 100.0
_FEWEST_ROWS = 0.5
_SIZE_RULES = PriorRules(False, 0.0, 0.1, _MOST_ROWS)
# In no direction are rows taken to be flatter than this, relative to their other directions.
_FLATTEST = 1e-8
_MOST_FOR_A_STACK = 64  # larger matrices are taken one at a time


class _Level(NamedTuple):
    strength: Array  # in imaginary rows
    sizes: Array
    log_marginal: Array


def estimate_prior(family: FlooredGaussians, scatters: Array, dofs: Array) -> Prior:
    """The prior for each run's scatters, which are shaped like covariances."""
    k, d = dofs.shape[1], scatters.shape[-1]
    if family.structure.spherical or d == 1:
        return _size_prior(diagonals(scatters).sum(axis=-1), dofs, d, family.tied)
    if family.tied:
        return _tied_prior(scatters.sum(axis=1), dofs.sum(axis=1), k)
    prior = _shape_prior(scatters, dofs)
    if k > 1:
        return prior
    # A single component is best estimated by S itself. Its evidence needs the same prior as
    # that of several, or these would gain by the prior alone.
    single = _tied_prior(scatters[:, 0], dofs[:, 0], 1)
    return single._replace(log_marginal=prior.log_marginal)


def _size_prior(sums: Array, dofs: Array, d: int, tied: bool) -> Prior:
    """For components that have one variance each, from their sums of squares."""
    n_runs, k = dofs.shape
    if tied:
        sums, dofs = sums.sum(axis=1, keepdims=True), dofs.sum(axis=1, keepdims=True)
    # Where components overlap, the responsibilities overstate how alike their variances are,
    # and more so the more they have been pulled together. So each lends the others one row.
    rules = _SIZE_RULES._replace(most=float(d * max(dofs.shape[1] - 1, 1)))
    level = _fit_sizes(rules, sums, d * dofs, dofs)
    strength = level.strength[:, None]
    wider = 1 + 2 * (sums / (strength * level.sizes) + 1) / np.maximum(
        d * dofs + d + strength - 2, 3
    )
    return Prior(
        strength=level.strength / d * dofs.shape[1] / k,
        scale=level.sizes[..., None, None].repeat(d, axis=-1),
        sizes=np.ones((n_runs, k)),
        log_marginal=level.log_marginal
        - np.log1p(_harmonic(d * dofs, level.strength).sum(axis=1)) / 2,
        n_parameters=_effective(d * dofs, level.strength),
        wider_sizes=wider * np.ones((n_runs, k)),
    )


def _tied_prior(scatter: Array, dof: Array, k: int) -> Prior:
    """One covariance for all, which is penalised once for each of the ``k`` components."""
    d, level = scatter.shape[-1], fit_correlations(scatter, dof)
    variances = diagonals(scatter) / dof[:, None] * level.sizes
    n_correlations = (scatter[0].size - d) / 2
    return Prior(
        strength=level.strength / k,
        scale=shaped_like(variances, scatter)[:, None],
        sizes=np.ones((len(dof), k)),
        log_marginal=level.log_marginal,
        n_parameters=d + n_correlations * dof / (dof + level.strength),
        wider_sizes=np.ones((len(dof), k)),
    )


def _shape_prior(scatters: Array, dofs: Array) -> Prior:
    """All three levels. The shared shape S is integrated out by Laplace's method."""
    d, diagonal = scatters.shape[-1], is_diagonal(scatters)
    n_correlations = 0 if diagonal else d * (d - 1) / 2
    offset, n_shapes = 2.0 if diagonal else d + 1.0, d - 1 + n_correlations

    # However many rows a component has, its shape is only one draw from the prior, which is
    # taken here to be as strong as an average component. The weights add up to the number
    # of rows that would give as precise an average.
    weights = _harmonic(dofs, dofs.mean(axis=1) + offset)
    weights *= (weights.sum(axis=1) / (weights**2 / dofs).sum(axis=1))[:, None]
    total = weights.sum(axis=1)
    pooled = np.einsum("rj,rjfg->rfg", weights / _sizes(scatters, dofs), scatters)
    correlations = fit_correlations(pooled, total)
    target = shaped_like(diagonals(pooled) / total[:, None] * correlations.sizes, pooled)
    imaginary = correlations.strength[:, None, None]
    scale = (pooled + imaginary * target) / (total[:, None, None] + imaginary)
    factors = precision_factors(scale)
    volume = log_determinants(factors)
    fitted = total * (volume + d * math.log(2 * math.pi))
    fitted += (precisions_from(factors) * pooled).sum(axis=(1, 2))
    known = np.ones(len(total)) if diagonal else correlations.strength + offset
    n_entries = d if diagonal else n_correlations
    # The Occam factor of S. The part that depends on how many rows determine S is taken out
    # here, and the next level puts it back for the strength that it finds.
    log_factor = correlations.log_marginal + fitted / 2
    log_factor += n_entries / 2 * np.log1p(total / known)

    rules = PriorRules(not diagonal, offset, _FEWEST_ROWS, _MOST_ROWS * n_shapes)
    rules = rules._replace(n_shared=float(n_entries), decay=1.0)
    level = _fit_level(rules, _relative(scatters, factors, dofs), dofs[..., None], known)
    information = _harmonic(dofs, level.strength + offset)
    sizes, for_sizes, n_sizes = _pool_sizes(level.sizes, d * information, dofs)

    n_shared = d - 1 + n_correlations * total / (total + correlations.strength)
    own = dofs / (dofs + level.strength[:, None])
    shares = ((1 - own) * information).sum(axis=1) / information.sum(axis=1)
    return Prior(
        strength=level.strength,
        scale=scale[:, None],
        sizes=sizes,
        log_marginal=level.log_marginal
        - dofs.sum(axis=1) * volume / 2
        + log_factor
        + for_sizes,
        n_parameters=n_sizes + n_shapes * own.sum(axis=1) + n_shared * shares,
        wider_sizes=sizes,
    )


def _sizes(scatters: Array, dofs: Array) -> Array:
    """What to divide each scatter by, so that a wide one does not swamp the others."""
    variances = diagonals(scatters) / dofs[..., None]
    weights = (dofs / dofs.sum(axis=1, keepdims=True))[..., None]
    typical = np.exp((weights * np.log(variances)).sum(axis=1, keepdims=True))
    return dofs * (variances / typical).mean(axis=-1)


def _relative(scatters: Array, factors: Array, dofs: Array) -> Array:
    """The eigenvalues of each scatter over the covariance that has these precision factors."""
    d, diagonal = scatters.shape[-1], is_diagonal(factors)
    if is_diagonal(scatters):
        values = diagonals(scatters * factors[:, None] ** 2)
    elif d > _MOST_FOR_A_STACK:
        values = np.zeros(scatters.shape[:-1])
        for run, j in np.ndindex(dofs.shape):
            own = _eigenvalues(scatters[run, j], factors[run], 2 * dofs[run, j] < d)
            values[run, j, : own.size] = own
    elif diagonal:
        values = np.linalg.eigvalsh(scatters * (transposed(factors) * factors)[:, None])
    else:
        values = np.linalg.eigvalsh(
            transposed(factors)[:, None] @ scatters @ factors[:, None]
        )
    return np.maximum(values, _FLATTEST * values.mean(axis=-1, keepdims=True))


def _eigenvalues(scatter: Array, factor: Array, few_rows: bool) -> Array:
    """The same for one. With few rows it works in their span, and leaves out the zeros."""
    if few_rows:
        root = thin_root(scatter)
        root = factor.T * root if len(factor) == 1 else factor.T @ root
        return np.linalg.eigvalsh(root.T @ root)
    return np.linalg.eigvalsh(
        scatter * (factor.T * factor) if len(factor) == 1 else factor.T @ scatter @ factor
    )


def fit_correlations(scatter: Array, dof: Array) -> _Level:
    """The prior that pulls one covariance toward a multiple of its diagonal."""
    d, variances = scatter.shape[-1], diagonals(scatter) / dof[:, None]
    units = dof * np.log(variances).sum(axis=1) / 2
    if is_diagonal(scatter):
        fitted = -dof * d * (math.log(2 * math.pi) + 1) / 2 - d * np.log1p(dof) / 2
        return _Level(
            np.full(len(dof), _FEWEST_ROWS), np.ones((len(dof), 1)), fitted - units
        )
    values = _relative(scatter[:, None], variances[:, None] ** -0.5, dof[:, None])
    rules = PriorRules(True, d + 1.0, _FEWEST_ROWS, _MOST_ROWS * d * (d - 1) / 2)
    level = _fit_level(rules, values, dof[:, None, None])
    information = _harmonic(dof[:, None], level.strength + rules.offset)[:, 0]
    return level._replace(
        log_marginal=level.log_marginal - units - d * np.log1p(information) / 2
    )


def _pool_sizes(sizes: Array, dofs: Array, row_dofs: Array) -> tuple[Array, Array, Array]:
    """Sizes that are pulled together, their log Occam factor, and their effective number."""
    level = _fit_sizes(_SIZE_RULES, sizes * dofs, dofs, row_dofs)
    strength = level.strength[:, None]
    free = -(dofs * (np.log(2 * math.pi * sizes) + 1)).sum(axis=1) / 2
    pooled = (strength * level.sizes + dofs * sizes) / (strength + dofs)
    return pooled, level.log_marginal - free, _effective(dofs, level.strength)


def _fit_sizes(rules: PriorRules, sums: Array, dofs: Array, row_dofs: Array) -> _Level:
    """The inverse-gamma prior for variances, each with a sum of squares of so many terms.

    Its scale follows the narrowest component, so a few rows that happen to be close together
    would undo their own penalty. So few therefore have no say in the prior's constants,
    unless there is nothing larger. The marginal likelihood is still that of all components.
    """
    enough = np.minimum(row_dofs.max(axis=1, keepdims=True), MINIMUM_COUNT - 1)
    say = np.clip(row_dofs - enough + 1, 0.0, 1.0)
    level = _fit_level(rules, (say * sums)[:, None], (say * dofs)[:, None])
    if say.min() == 1:
        return level
    m = level.strength[:, None]
    rest = _log_student(m, m * level.sizes, sums, dofs)
    rest -= _log_student(m, m * level.sizes, say * sums, say * dofs)
    return level._replace(log_marginal=level.log_marginal + rest.sum(axis=1))


def _log_student(m: Array, scale: Array, sums: Array, dofs: Array) -> Array:
    """The marginal likelihood of Gaussian terms whose variance is IG(m / 2, scale / 2)."""
    peak = gammaln((m + dofs) / 2) - gammaln(m / 2) - dofs / 2 * np.log(np.pi * scale)
    return peak - (m + dofs) / 2 * np.log1p(sums / scale)


def _fit_level(
    rules: PriorRules, scatters: Array, dofs: Array, known: Array | None = None
) -> _Level:
    """Its ``sizes`` are the variances of the imaginary rows."""
    n_runs, full_dofs = len(scatters), np.empty(scatters.shape)
    full_dofs[:] = dofs
    sizes = scatters.sum(axis=-1) / full_dofs.sum(axis=-1)
    strength, values = np.empty(n_runs), np.empty(n_runs)
    known = np.ones(n_runs) if known is None else known
    fit_priors(
        rules, np.ascontiguousarray(scatters), full_dofs, known, strength, sizes, values
    )
    return _Level(strength, sizes * (1 + rules.offset / strength[:, None]), values)


def _harmonic(dofs: Array, m: Array) -> Array:
    return dofs * m[:, None] / (dofs + m[:, None])


def _effective(dofs: Array, strength: Array) -> Array:
    """How many parameters these variances amount to, when pulled toward a common one."""
    own, information = dofs / (dofs + strength[:, None]), _harmonic(dofs, strength)
    return own.sum(axis=1) + ((1 - own) * information).sum(axis=1) / information.sum(axis=1)
