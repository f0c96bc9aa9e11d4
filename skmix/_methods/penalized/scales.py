"""The choices of S, the scale of a penalty that is not estimated.

``PenalizedMethod`` calls the one that ``penalty_scale`` names, before its search. Every S is in
standardised coordinates and shaped like one covariance: (n_features, n_features), or (1,
n_features) for a diagonal family. A user may instead give one S for each component, which adds
a first axis.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._data.validation import check_positive_definite, checked
from ..._engine.runs import EMOptions, em_step
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.matrices import as_matrices, diagonals
from ..._families.gaussian.structures import standardize
from ..._search.maxima import best_of
from ..._search.search import maximize, on_all_rows
from ..._search.starts import whiten
from ..._typing import Array


def within_component_scale(
    family: Gaussian, sample: Sample, starts: Array, options: EMOptions
) -> tuple[Array, Array]:
    """Return the covariance of the best fit with tied covariances, and that fit's params.

    The tied fit starts from the first third of the stack ``starts``. Both results are in
    standardised coordinates, and a singular covariance is replaced by a diagonal one.
    """
    # The scale hardly moves the estimate, and less so the more rows there are. It must
    # not follow tol and max_iter, which would change the objective.
    tied = replace(family, structure=family.structure.all_equal())
    subsample, starts = sample.subsample, starts[: (len(starts) + 2) // 3]
    exact, rough = (
        options._replace(tol=tol, max_iter=300, moves=False) for tol in (1e-9, 1e-4)
    )
    best = best_of(
        maximize(tied, subsample, starts, exact if subsample is sample else rough)
    )
    if subsample is not sample:
        (best,) = on_all_rows(tied, sample, best, rough.at_most(0.0, 4))
    scale = family.split(best.params).covariances[0]
    return _nonsingular(family, sample, scale), best.params


def sample_scale(family: Gaussian, sample: Sample, options: EMOptions) -> Array:
    """Return the covariance of all rows in standardised coordinates, made nonsingular."""
    single, subsample = replace(family, n_components=1), sample.subsample
    start = single.from_labels(subsample, np.zeros((1, subsample.n_rows), np.int32))
    fit = em_step(single, sample, start, options.workers).params[0]
    return _nonsingular(family, sample, single.split(fit).covariances[0])


def interquartile_scale(family: Gaussian, sample: Sample) -> Array:
    """Return the covariance of the central half of the rows, in standardised coordinates.

    For one feature those are the rows between the quartiles. For several, they are the half
    that lie nearest the centre after whitening. A large sample is represented by its subsample.
    """
    rows, counts = sample.subsample.rows_transposed, sample.subsample.counts
    if len(rows) == 1:
        lower, upper = 0.25, 0.75
    else:
        order = np.argsort((whiten(rows, counts) ** 2).sum(axis=0), kind="stable")
        rows, counts, lower, upper = rows[:, order], counts[order], 0.0, 0.5
    last_ranks = np.cumsum(counts) - 1  # the rank of each row's last repeat
    central = (last_ranks >= lower * last_ranks[-1] - 1e-6) & (
        last_ranks - counts + 1 <= upper * last_ranks[-1] + 1e-6
    )
    rows, weights = rows[:, central], counts[central] / counts[central].sum()
    centred = rows - (rows @ weights)[:, None]
    scale = (
        (centred**2 @ weights)[None] if family.diagonal else centred * weights @ centred.T
    )
    return _nonsingular(family, sample, _in_family_shape(family, scale))


def given_scale(family: Gaussian, scaling: Scaling, given: Any) -> Array:
    """Return the user's covariance for the penalty to shrink toward, in standardised units.

    ``given`` is ``penalty_scale``, which is validated here. It is in the data's units: one
    variance, one per feature, a matrix, or a stack with a matrix or a row of variances for each
    component.
    """
    if isinstance(given, float) and 0 < given < np.inf:  # as in each of a test's many fits
        return standardized_scale(family, scaling, np.full(scaling.n_columns, given))
    n_columns, given = scaling.n_columns, np.asarray(given)
    if given.ndim > 2:
        shape = (family.n_components, 1 if given.shape[1] == 1 else n_columns, n_columns)
        scale = checked(given, "penalty_scale", shape)
    else:
        scale = checked(given, "penalty_scale", (n_columns,) * given.ndim or (1,))
        scale = scale if given.ndim == 2 else scale * np.ones((1, n_columns))
    check_positive_definite(scale, "penalty_scale")
    return standardized_scale(family, scaling, scale)


def standardized_scale(family: Gaussian, scaling: Scaling, scale: Array) -> Array:
    """Return the penalty's target covariance, standardised and shaped like the family's.

    ``scale`` is a matrix, a vector of variances or a stack of either, in the data's units.
    """
    return _in_family_shape(family, standardize(np.atleast_2d(scale), scaling))


def _in_family_shape(family: Gaussian, scale: Array) -> Array:
    """Return a copy or view of the covariance ``scale``, stored as the family stores its own.

    The last two axes are (n_features, n_features), or (1, n_features) for a diagonal family. A
    spherical family gets the mean variance in every feature.
    """
    if not family.diagonal:
        return np.ascontiguousarray(as_matrices(scale))
    variances = diagonals(scale)[..., None, :].copy()
    if family.structure.spherical:
        variances[:] = variances.mean(axis=-1, keepdims=True)
    return variances


def _nonsingular(family: Gaussian, sample: Sample, scale: Array) -> Array:
    """Return a copy of the covariance ``scale``, or a diagonal one if it is nearly singular.

    A singular scale would not keep the covariances away from collapse. The replacement keeps
    the variances, except that a negligible one becomes 1, or the floor in a constant column.
    """
    variances = diagonals(scale)
    is_tiny = variances <= 4 * sample.scaling.least_spread**2
    if not is_tiny.any():
        if family.diagonal:
            return scale.copy()
        correlations = scale / np.sqrt(np.outer(variances, variances))
        if np.linalg.eigvalsh(correlations)[0] > 1e-10:
            return scale.copy()
    # A standardised column has a spread of about 1.
    default_variances = np.where(sample.scaling.constant, family.floor, 1.0)
    return _in_family_shape(family, np.where(is_tiny, default_variances, variances)[None])
