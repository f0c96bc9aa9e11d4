"""The constants of the penalty, estimated from the data by empirical Bayes.

``evidence.occam_factors`` calls ``estimate_prior`` with the scatters from a pass. A scatter is
a component's sums of squares and products about its mean, and ``dofs`` are the scatters'
degrees of freedom. Everything is in standardised coordinates.

The penalty is a conjugate prior: each component gets 2a imaginary rows of covariance S. Given
the responsibilities, the covariances can be integrated out, and the constants are those that
maximise the resulting marginal likelihood. The prior has three levels.

shapes
    Covariance j is inverse-Wishart about ``size_j * S``, with 2a rows. The inverse of its
    degrees of freedom, which measures how much the shapes differ, has a uniform prior.
correlations
    S is in turn inverse-Wishart about its diagonal.
sizes
    The ``size_j`` are inverse-gamma about a common value.

One feature and spherical covariances have only sizes, and one matrix has only correlations.
Each mean takes one degree of freedom, so a component on one row says nothing about spreads. The
variances at the top level have no prior, and each costs half the log of the number of rows that
determine it, as in BIC. "The model" and "The approximation" in docs/evidence.md have the
formulas.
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
    low_rank_root,
    precision_factors,
    precisions_from,
    transposed,
    uncorrelated_covariances,
)
from .prior_kernels import PriorRules, fit_priors

# The most imaginary rows for each parameter that they hold. With that many, a component
# is expected to differ from the prior by a Kullback-Leibler divergence of only 0.005. As a
# bound that does not grow with the sample, it keeps the estimate consistent.
_MAX_ROWS_PER_PARAMETER = 100.0
_MIN_IMAGINARY_ROWS = 0.5  # the weakest prior on the shapes or the correlations
# The sizes are independent variances, and their prior has at least 0.1 imaginary rows.
_SIZE_RULES = PriorRules(False, 0.0, 0.1, _MAX_ROWS_PER_PARAMETER)
# No relative eigenvalue of a scatter is taken to be below this share of their mean.
_MIN_RELATIVE_EIGENVALUE = 1e-8
_MAX_FEATURES_FOR_STACKING = 64  # larger matrices are taken one at a time


class _PriorLevel(NamedTuple):
    """One fitted level of the prior, for each run of a stack."""

    strength: Array  # in imaginary rows, of shape (n_runs,)
    sizes: Array  # the variance of each group's imaginary rows, (n_runs, n_groups)
    log_marginal: Array  # the log marginal likelihood of the scatters, (n_runs,)


def estimate_prior(family: FlooredGaussians, scatters: Array, dofs: Array) -> Prior:
    """Return each run's likeliest prior on the covariances, for the family's structure.

    Parameters
    ----------
    scatters : array of shape (n_runs, n_components, 1 or n_features, n_features)
        Each component's sums of squares and products about its mean.
    dofs : array of shape (n_runs, n_components)
        The scatters' degrees of freedom.
    """
    n_components, n_features = dofs.shape[1], scatters.shape[-1]
    if family.structure.spherical or n_features == 1:
        return _size_prior(diagonals(scatters).sum(axis=-1), dofs, n_features, family.tied)
    if family.tied:
        return _tied_prior(scatters.sum(axis=1), dofs.sum(axis=1), n_components)
    prior = _shape_prior(scatters, dofs)
    if n_components > 1:
        return prior
    # A single component is best estimated by S itself. Its evidence needs the same prior as
    # that of several, or these would gain by the prior alone.
    single = _tied_prior(scatters[:, 0], dofs[:, 0], 1)
    return single._replace(log_marginal=prior.log_marginal)


def _size_prior(sums_of_squares: Array, dofs: Array, n_features: int, tied: bool) -> Prior:
    """Return the prior for components that have one variance each: one feature, or spheres.

    ``sums_of_squares`` is summed over the features, and ``dofs`` counts the degrees of freedom
    of one feature. Both have the shape (n_runs, n_components).
    """
    n_runs, n_components = dofs.shape
    if tied:
        sums_of_squares, dofs = (
            sums_of_squares.sum(axis=1, keepdims=True),
            dofs.sum(axis=1, keepdims=True),
        )
    # Where components overlap, the responsibilities overstate how alike their variances are,
    # and more so the more they have been pulled together. So each lends the others one row.
    rules = _SIZE_RULES._replace(max_rows=float(n_features * max(dofs.shape[1] - 1, 1)))
    level = _fit_sizes(rules, sums_of_squares, n_features * dofs, dofs)
    strength = level.strength[:, None]
    widening = 1 + 2 * (sums_of_squares / (strength * level.sizes) + 1) / np.maximum(
        n_features * dofs + n_features + strength - 2, 3
    )
    return Prior(
        strength=level.strength / n_features * dofs.shape[1] / n_components,
        scale=level.sizes[..., None, None].repeat(n_features, axis=-1),
        sizes=np.ones((n_runs, n_components)),
        log_marginal=level.log_marginal
        - np.log1p(_effective_dofs(n_features * dofs, level.strength).sum(axis=1)) / 2,
        n_parameters=_effective_n_parameters(n_features * dofs, level.strength),
        predictive_sizes=widening * np.ones((n_runs, n_components)),
    )


def _tied_prior(scatter: Array, dof: Array, n_components: int) -> Prior:
    """Return the prior for one covariance that all components share.

    ``scatter`` has the sums of squares and products, pooled over the components, with the shape
    (n_runs, 1 or n_features, n_features), and its degrees of freedom ``dof`` have the shape
    (n_runs,). The penalty is applied once for each component, so its strength is divided among
    them.
    """
    n_features, level = scatter.shape[-1], fit_correlations(scatter, dof)
    variances = diagonals(scatter) / dof[:, None] * level.sizes
    n_correlations = (scatter[0].size - n_features) / 2
    return Prior(
        strength=level.strength / n_components,
        scale=uncorrelated_covariances(variances, scatter)[:, None],
        sizes=np.ones((len(dof), n_components)),
        log_marginal=level.log_marginal,
        n_parameters=n_features + n_correlations * dof / (dof + level.strength),
        predictive_sizes=np.ones((len(dof), n_components)),
    )


def _shape_prior(scatters: Array, dofs: Array) -> Prior:
    """Return the prior for covariances that may differ in shape, correlations and size.

    ``scatters`` has each component's sums of squares and products, with the shape
    (n_runs, n_components, 1 or n_features, n_features), and ``dofs`` their degrees of freedom,
    (n_runs, n_components). The shared shape S is integrated out by Laplace's method; see "The
    approximation" in docs/evidence.md.
    """
    n_features, diagonal = scatters.shape[-1], is_diagonal(scatters)
    n_correlations = 0 if diagonal else n_features * (n_features - 1) / 2
    offset, n_shapes = (
        2.0 if diagonal else n_features + 1.0,
        n_features - 1 + n_correlations,
    )

    # However many rows a component has, its shape is only one draw from the prior, which is
    # taken here to be as strong as an average component. The weights add up to the number
    # of rows that would give as precise an average.
    weights = _effective_dofs(dofs, dofs.mean(axis=1) + offset)
    weights *= (weights.sum(axis=1) / (weights**2 / dofs).sum(axis=1))[:, None]
    total = weights.sum(axis=1)
    pooled = np.einsum(
        "rj,rjfg->rfg", weights / _scatter_divisors(scatters, dofs), scatters
    )
    correlations = fit_correlations(pooled, total)
    target = uncorrelated_covariances(
        diagonals(pooled) / total[:, None] * correlations.sizes, pooled
    )
    imaginary_rows = correlations.strength[:, None, None]
    scale = (pooled + imaginary_rows * target) / (total[:, None, None] + imaginary_rows)
    factors = precision_factors(scale)
    log_det = log_determinants(factors)
    deviance = total * (log_det + n_features * math.log(2 * math.pi))
    deviance += (precisions_from(factors) * pooled).sum(axis=(1, 2))
    shape_prior_rows = np.ones(len(total)) if diagonal else correlations.strength + offset
    n_entries = n_features if diagonal else n_correlations
    # The Occam factor of S. The part that depends on how many rows determine S is taken out
    # here, and the next level puts it back for the strength that it finds.
    log_factor = correlations.log_marginal + deviance / 2
    log_factor += n_entries / 2 * np.log1p(total / shape_prior_rows)

    rules = PriorRules(
        not diagonal, offset, _MIN_IMAGINARY_ROWS, _MAX_ROWS_PER_PARAMETER * n_shapes
    )
    rules = rules._replace(n_shared=float(n_entries), decay=1.0)
    level = _fit_level(
        rules, _relative(scatters, factors, dofs), dofs[..., None], shape_prior_rows
    )
    information = _effective_dofs(dofs, level.strength + offset)
    sizes, log_factor_of_sizes, n_sizes = _pool_sizes(
        level.sizes, n_features * information, dofs
    )

    n_shared = n_features - 1 + n_correlations * total / (total + correlations.strength)
    data_shares = dofs / (dofs + level.strength[:, None])
    shared_fraction = ((1 - data_shares) * information).sum(axis=1) / information.sum(
        axis=1
    )
    return Prior(
        strength=level.strength,
        scale=scale[:, None],
        sizes=sizes,
        log_marginal=level.log_marginal
        - dofs.sum(axis=1) * log_det / 2
        + log_factor
        + log_factor_of_sizes,
        n_parameters=n_sizes
        + n_shapes * data_shares.sum(axis=1)
        + n_shared * shared_fraction,
        predictive_sizes=sizes,
    )


def _scatter_divisors(scatters: Array, dofs: Array) -> Array:
    """Return the numbers that turn each scatter matrix into a covariance of typical size.

    The shape is (n_runs, n_components). Each is the scatter's degrees of freedom times its size
    beside a typical component, so that a wide component does not dominate an average of them.
    The typical variances are geometric means over the components.
    """
    variances = diagonals(scatters) / dofs[..., None]
    weights = (dofs / dofs.sum(axis=1, keepdims=True))[..., None]
    typical = np.exp((weights * np.log(variances)).sum(axis=1, keepdims=True))
    return dofs * (variances / typical).mean(axis=-1)


def _relative(scatters: Array, factors: Array, dofs: Array) -> Array:
    """Return the eigenvalues of each scatter relative to its run's reference covariance.

    Parameters
    ----------
    scatters : array of shape (n_runs, n_components, 1 or n_features, n_features)
    factors : array of shape (n_runs, 1 or n_features, n_features)
        The ``precision_factors`` of each run's reference covariance.
    dofs : array of shape (n_runs, n_components)
        The degrees of freedom, which serve only to choose the faster route.

    Returns
    -------
    eigenvalues : array of shape (n_runs, n_components, n_features)
        In no fixed order. None is below ``_MIN_RELATIVE_EIGENVALUE`` times their mean.
    """
    n_features, diagonal = scatters.shape[-1], is_diagonal(factors)
    if is_diagonal(scatters):
        values = diagonals(scatters * factors[:, None] ** 2)
    elif n_features > _MAX_FEATURES_FOR_STACKING:
        values = np.zeros(scatters.shape[:-1])
        for run, j in np.ndindex(dofs.shape):
            eigenvalues = _relative_eigenvalues_of_one(
                scatters[run, j], factors[run], 2 * dofs[run, j] < n_features
            )
            values[run, j, : eigenvalues.size] = eigenvalues
    elif diagonal:
        values = np.linalg.eigvalsh(scatters * (transposed(factors) * factors)[:, None])
    else:
        values = np.linalg.eigvalsh(
            transposed(factors)[:, None] @ scatters @ factors[:, None]
        )
    return np.maximum(
        values, _MIN_RELATIVE_EIGENVALUE * values.mean(axis=-1, keepdims=True)
    )


def _relative_eigenvalues_of_one(scatter: Array, factor: Array, few_rows: bool) -> Array:
    """Return the eigenvalues of one full scatter matrix relative to a covariance.

    ``factor`` is the Cholesky factor of that covariance's inverse. The shape is (n_features,),
    except that with ``few_rows`` the work is done in the rows' span, and the zeros are left
    out.
    """
    if few_rows:
        root = low_rank_root(scatter)
        root = factor.T * root if len(factor) == 1 else factor.T @ root
        return np.linalg.eigvalsh(root.T @ root)
    return np.linalg.eigvalsh(
        scatter * (factor.T * factor) if len(factor) == 1 else factor.T @ scatter @ factor
    )


def fit_correlations(scatter: Array, dof: Array) -> _PriorLevel:
    """Return the fitted prior that pulls one covariance toward a multiple of its diagonal.

    ``scatter`` has the shape (n_runs, 1 or n_features, n_features), and its degrees of freedom
    ``dof`` have the shape (n_runs,). The result's ``sizes``, of shape (n_runs, 1), are that
    multiple. Its ``log_marginal`` includes the cost of estimating the variances. A diagonal
    scatter has no correlations, and gets the weakest prior.
    """
    n_features, variances = scatter.shape[-1], diagonals(scatter) / dof[:, None]
    log_jacobian = dof * np.log(variances).sum(axis=1) / 2
    if is_diagonal(scatter):
        standardized_log_marginal = (
            -dof * n_features * (math.log(2 * math.pi) + 1) / 2
            - n_features * np.log1p(dof) / 2
        )
        return _PriorLevel(
            np.full(len(dof), _MIN_IMAGINARY_ROWS),
            np.ones((len(dof), 1)),
            standardized_log_marginal - log_jacobian,
        )
    eigenvalues = _relative(scatter[:, None], variances[:, None] ** -0.5, dof[:, None])
    rules = PriorRules(
        True,
        n_features + 1.0,
        _MIN_IMAGINARY_ROWS,
        _MAX_ROWS_PER_PARAMETER * n_features * (n_features - 1) / 2,
    )
    level = _fit_level(rules, eigenvalues, dof[:, None, None])
    information = _effective_dofs(dof[:, None], level.strength + rules.offset)[:, 0]
    return level._replace(
        log_marginal=level.log_marginal
        - log_jacobian
        - n_features * np.log1p(information) / 2
    )


def _pool_sizes(sizes: Array, dofs: Array, row_dofs: Array) -> tuple[Array, Array, Array]:
    """Return the components' sizes shrunk toward each other, and what the shrinking costs.

    A size is the multiplier that scales a shared covariance to one component. The cost is given
    as a log Occam factor, and as an effective number of parameters.

    Parameters
    ----------
    sizes : array of shape (n_runs, n_components)
        Each component's separately estimated size.
    dofs : array of shape (n_runs, n_components)
        The degrees of freedom of those estimates, over all features.
    row_dofs : array of shape (n_runs, n_components)
        Each component's number of rows, less one.

    Returns
    -------
    pooled_sizes : array of shape (n_runs, n_components)
    log_occam_factor : array of shape (n_runs,)
    n_parameters : array of shape (n_runs,)
    """
    level = _fit_sizes(_SIZE_RULES, sizes * dofs, dofs, row_dofs)
    strength = level.strength[:, None]
    max_log_likelihood = -(dofs * (np.log(2 * math.pi * sizes) + 1)).sum(axis=1) / 2
    pooled = (strength * level.sizes + dofs * sizes) / (strength + dofs)
    return (
        pooled,
        level.log_marginal - max_log_likelihood,
        _effective_n_parameters(dofs, level.strength),
    )


def _fit_sizes(
    rules: PriorRules, sums_of_squares: Array, dofs: Array, row_dofs: Array
) -> _PriorLevel:
    """Return the fitted inverse-gamma prior that the components' variances share.

    ``sums_of_squares`` have ``dofs`` terms each, and ``row_dofs`` are the components' numbers
    of rows, less one. All have the shape (n_runs, n_components).

    The prior's scale follows the narrowest component, so a few rows that happen to be close
    together would undo their own penalty. A component's weight in estimating the constants
    therefore falls from 1 at ``MINIMUM_COUNT`` rows to 0 at one row fewer, unless there is no
    larger component. The marginal likelihood is still that of all components.
    """
    dofs_for_full_weight = np.minimum(
        row_dofs.max(axis=1, keepdims=True), MINIMUM_COUNT - 1
    )
    prior_weight = np.clip(row_dofs - dofs_for_full_weight + 1, 0.0, 1.0)
    level = _fit_level(
        rules, (prior_weight * sums_of_squares)[:, None], (prior_weight * dofs)[:, None]
    )
    if prior_weight.min() == 1:
        return level
    m = level.strength[:, None]
    left_out = _log_student(m, m * level.sizes, sums_of_squares, dofs)
    left_out -= _log_student(
        m, m * level.sizes, prior_weight * sums_of_squares, prior_weight * dofs
    )
    return level._replace(log_marginal=level.log_marginal + left_out.sum(axis=1))


def _log_student(m: Array, scale: Array, sums_of_squares: Array, dofs: Array) -> Array:
    """Return the log marginal likelihood of ``dofs`` Gaussian terms with this sum of squares.

    The terms have mean 0 and share a variance that is inverse-gamma, IG(m / 2, scale / 2), so
    their density is a multivariate Student's t. The arguments broadcast.
    """
    log_normalizer = (
        gammaln((m + dofs) / 2) - gammaln(m / 2) - dofs / 2 * np.log(np.pi * scale)
    )
    return log_normalizer - (m + dofs) / 2 * np.log1p(sums_of_squares / scale)


def _fit_level(
    rules: PriorRules, scatters: Array, dofs: Array, shape_prior_rows: Array | None = None
) -> _PriorLevel:
    """Return the inverse-Wishart or inverse-gamma prior that is likeliest for each run.

    The prior's strength and each group's scale maximise the marginal likelihood of the
    ``scatters``. ``rules`` gives its form, and the limits on its strength.

    Parameters
    ----------
    scatters : array of shape (n_runs, n_groups, n_scatters)
        Each group's sums of squares, or the eigenvalues of its scatter matrix.
    dofs : array that broadcasts to ``scatters``
        Their degrees of freedom.
    shape_prior_rows : array of shape (n_runs,), optional
        How many rows the prior of a shared shape is worth. None means 1.
    """
    n_runs, full_dofs = len(scatters), np.empty(scatters.shape)
    full_dofs[:] = dofs
    sizes = scatters.sum(axis=-1) / full_dofs.sum(axis=-1)
    strength, log_marginals = np.empty(n_runs), np.empty(n_runs)
    shape_prior_rows = np.ones(n_runs) if shape_prior_rows is None else shape_prior_rows
    fit_priors(
        rules,
        np.ascontiguousarray(scatters),
        full_dofs,
        shape_prior_rows,
        strength,
        sizes,
        log_marginals,
    )
    return _PriorLevel(
        strength, sizes * (1 + rules.offset / strength[:, None]), log_marginals
    )


def _effective_dofs(dofs: Array, m: Array) -> Array:
    """Return ``dofs * m / (dofs + m)``: the rows that a group is worth to a shared parameter.

    However many rows a group has, it is one draw from a prior with ``m`` degrees of freedom,
    and so is worth at most ``m``. ``dofs`` and the result have the shape (n_runs, n_groups),
    and ``m`` has the shape (n_runs,).
    """
    return dofs * m[:, None] / (dofs + m[:, None])


def _effective_n_parameters(dofs: Array, strength: Array) -> Array:
    """Return how many parameters each run's variances amount to, when shrunk to a common one.

    The result has the shape (n_runs,), and lies between 1 and n_groups. ``dofs`` has the shape
    (n_runs, n_groups), and the prior's ``strength`` the shape (n_runs,).
    """
    data_shares, information = (
        dofs / (dofs + strength[:, None]),
        _effective_dofs(dofs, strength),
    )
    return data_shares.sum(axis=1) + ((1 - data_shares) * information).sum(
        axis=1
    ) / information.sum(axis=1)
