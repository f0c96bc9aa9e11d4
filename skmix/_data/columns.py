"""Summaries of the columns: centre, scale, rounding step, ties and linear dependence.

``preparation.prepare`` summarises each column before any EM is run, and ``choose_scaling``
turns the summaries into the standardised coordinates.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .kernels import any_repeats, fit_grid, merge_equal
from .repeats import NO_REPEATS, Repeats, commonest, find_repeats

_EPS = float(np.finfo(float).eps)
# The relative error of a value that has been through a few operations in float32.
_FLOAT32_ERROR = 2 * float(np.finfo(np.float32).eps)
# The quantiles that give a column's centre and scale. They are slightly off the round
# fractions, so that rounding error in the weights cannot change which value is picked.
_QUANTILE_LEVELS = np.array([0.1500001, 0.5000001, 0.8500001])
_MAX_TIED_VALUES = 32  # how many of a column's most repeated values are remembered
# A column with at most this many distinct values has too few to show a grid by themselves.
_MAX_CATEGORIES = 4
# The usual and the least number of evenly spaced values that are examined in a long column.
_N_PROBES, _MIN_PROBES = 2048, 512
# A column that is further than this from a linear relation, relative to its spread, does not
# count as dependent, however coarsely it or the other columns were stored.
_MAX_MISFIT = 0.02


class ColumnSummary(NamedTuple):
    """A summary of one column, in the data's units."""

    center: float  # the weighted median
    # Half the distance from the 15% to the 85% quantile or, if they coincide, the median
    # distance of the other distinct values from the centre. 0 for a constant column.
    scale: float
    step: float  # the rounding step; 0 if the column is not rounded
    spacing: float  # the typical gap between distinct values
    low: float  # the minimum
    high: float  # the maximum
    tied_values: Array  # the most repeated values, in increasing order, shape (n_tied,)
    tied_counts: Array  # the number of rows with each tied value, shape (n_tied,)
    categorical: bool = False  # whether so few values make it a flag or a rating
    repeats: Repeats = NO_REPEATS  # the variance floors around its repeated values


class Dependence(NamedTuple):
    """The linear relation ``intercept + slopes @ row`` that gives one standardised column."""

    intercept: float
    slopes: Array  # shape (n_columns,); 0 for the columns that take no part
    misfit: float  # the root mean square residual, which comes from rounding error


def distinct(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return a vector's distinct values in increasing order, and the total weight of each."""
    if weights.min() == weights.max():
        values, weights = np.sort(values), weights.copy()
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    n_values = merge_equal(values[None], weights, values.size)
    return values[:n_values], weights[:n_values]


def profile_unsorted_column(
    values: Array, weights: Array, step: float | None, categories: bool
) -> ColumnSummary:
    """Return the summary of a column whose values may be in any order and may repeat.

    ``values`` and ``weights`` have shape (n_rows,), and ``step`` is the rounding step, or None
    to detect it. ``categories`` lets a column of a few values count as categorical. For a long
    column with no repeats and no rounding, all but the minimum and maximum is estimated from
    evenly spaced values, since sorting them all would take longer than the fit.
    """
    stride = values.size // max(_MIN_PROBES, values.size // 32)
    if stride > 1 and weights.max() < 1.5:
        hash_table = np.zeros(2 << values.size.bit_length(), np.int32)
        if not any_repeats(np.ascontiguousarray(values).view(np.int64), hash_table):
            estimate = profile_column(
                *distinct(values[::stride], weights[::stride]), step, categories
            )
            if estimate.scale and not estimate.step:
                return estimate._replace(
                    spacing=estimate.spacing / stride, low=values.min(), high=values.max()
                )
    return profile_column(*distinct(values, weights), step, categories)


def profile_column(
    values: Array, counts: Array, step: float | None, categories: bool
) -> ColumnSummary:
    """Return the summary of a column, given its distinct values in increasing order.

    Parameters
    ----------
    values : array of shape (n_values,)
        The distinct values, in the data's units.
    counts : array of shape (n_values,)
        The number of rows with each value.
    step : float or None
        The rounding step, 0 for exact values, or None to detect it.
    categories : bool
        Whether, when the step is detected, a column of at most ``_MAX_CATEGORIES`` values
        counts as categorical. Its step is then its smallest gap, if its values repeat.
    """
    cumulative = counts.cumsum()
    lower, center, upper = values[
        cumulative.searchsorted(cumulative[-1] * _QUANTILE_LEVELS)
    ].tolist()
    del cumulative
    low, high = values.item(0), values.item(-1)
    scale = (upper - lower) / 2
    if high - low <= 4 * _EPS * abs(center):
        return ColumnSummary(
            center, 0.0, step or 0.0, 0.0, low, high, values[:0], counts[:0]
        )
    if scale <= 4 * _EPS * abs(center):
        probes = values[:: max(1, values.size // _N_PROBES)]
        scale = np.median(np.abs(probes[probes != center] - center))
    stride = max(1, values.size // _N_PROBES)
    gaps = np.sort(values[1::stride] - values[:-1:stride])
    detects_step = step is None
    categorical = categories and step is None and values.size <= _MAX_CATEGORIES
    if categorical:
        # Flags and ratings: nothing is known of where a row lies between two such values.
        # A gap that is lost in rounding error beside the others is no step.
        repeated = counts.sum() >= 2 * values.size
        step = gaps[0] if repeated and gaps[0] > _EPS * scale else 0.0
    elif step is None:
        step = _detect_rounding_step(values, counts, gaps) if values.size > 2 else 0.0
    (tied,) = (counts > 1.5).nonzero()
    spacing, repeats = gaps[(gaps.size - 1) // 2], NO_REPEATS
    if tied.size and detects_step and not categorical:
        repeats = find_repeats(values, counts, tied, step or 0.0, spacing, scale)
    tied = commonest(tied, counts, _MAX_TIED_VALUES)
    return ColumnSummary(
        center,
        scale,
        step or 0.0,
        spacing,
        low,
        high,
        values[tied],
        counts[tied],
        categorical,
        repeats,
    )


def _detect_rounding_step(values: Array, counts: Array, gaps: Array) -> float:
    """Return the step of an even grid that holds at least 80% of the distinct values, or 0.

    ``values`` are sorted and distinct, ``counts`` are their numbers of rows, and ``gaps`` are
    sorted differences between neighbouring values. The guesses are tried from coarse to fine.
    Of five or fewer values, all must lie on the grid.
    """
    # Few values fall near a grid by chance, so they must fall very near it. Many may be
    # further off, as they are after a trip through float32 or a text file.
    float32_error = _FLOAT32_ERROR * abs(values.item(values.size // 2))
    anchor = int(np.argmax(counts)) if counts.max() > 1.5 else values.size // 2
    guesses = [gaps.item((gaps.size - 1) // 2), gaps.item(gaps.size // 10)]
    guesses += [gaps.item(0) / divisor for divisor in range(1, 6)]
    min_hits = max(min(values.size, 5), 0.8 * values.size)
    for guess in guesses:
        if guess < 1e-200:
            break
        tolerance = (
            0.05 if values.size >= 16 else min(0.05, max(1e-3, float32_error / guess))
        )
        step, n_hits = fit_grid(values, anchor, guess, tolerance)
        if n_hits >= min_hits:
            return step
    return 0.0


def dependent_columns(
    rows_transposed: Array, errors: Array, has_gaps: bool = False
) -> dict[int, Dependence]:
    """Return the columns that are linear in earlier columns, as {index: linear relation}.

    A relation is found by Gram-Schmidt on rows without missing values, and must hold on every
    row that has the columns in it. With too few rows, dependence is inevitable and none is
    reported.

    Parameters
    ----------
    rows_transposed : array of shape (n_columns, n_rows)
        The standardised values.
    errors : array of shape (n_columns,)
        Each column's floating-point rounding error, in standardised coordinates.
    has_gaps : bool
        Whether any value may be NaN.
    """
    complete = (
        rows_transposed[:, ~np.isnan(rows_transposed).any(axis=0)]
        if has_gaps
        else rows_transposed
    )
    n_columns, n_rows = complete.shape
    if n_columns < 2 or n_rows <= n_columns + 1:
        return {}
    probes = complete[:, :: max(1, n_rows // (_N_PROBES // 2 + n_columns))]
    design = np.vstack([np.ones(probes.shape[1]), probes]).T
    # Otherwise one far row would make all columns look alike.
    design /= np.abs(design).max(axis=1, keepdims=True)
    max_tolerance = _misfit_tolerance(errors.sum())
    margin = len(design) * max(max_tolerance**2, 1e-12) * np.eye(n_columns + 1)
    # The usual case: the Gram matrix is positive definite by a margin, so nothing is dependent.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(design.T @ design - margin)
        return {}
    dependences = {}
    orthonormal = design[:, :1] / np.linalg.norm(design[:, 0])
    independent = [0]
    for f in range(n_columns):
        column = design[:, f + 1]
        residual = column - orthonormal @ (orthonormal.T @ column)
        residual -= orthonormal @ (orthonormal.T @ residual)
        if np.abs(residual).max() <= max_tolerance:
            relation = np.zeros(n_columns + 1)
            relation[independent] = np.linalg.lstsq(
                design[:, independent], column, rcond=None
            )[0]
            # Only the columns that take part can have added rounding error.
            tolerance = _misfit_tolerance(errors[f] + np.abs(relation[1:]) @ errors)
            if np.abs(residual).max() <= tolerance:
                if dependence := _verified_dependence(
                    relation, rows_transposed, f, tolerance
                ):
                    dependences[f] = dependence
                continue
        independent.append(f + 1)
        orthonormal = np.column_stack([orthonormal, residual / np.linalg.norm(residual)])
    return dependences


def _verified_dependence(
    relation: Array, rows_transposed: Array, f: int, tolerance: float
) -> Dependence | None:
    """Return the linear relation that gives column ``f``, or None if a row violates it.

    ``relation`` holds the intercept and then the slopes, shape (1 + n_columns,). Negligible
    slopes are set to 0. ``rows_transposed`` is standardised, shape (n_columns, n_rows).
    """
    intercept, slopes = relation[0], relation[1:].copy()
    slopes[np.abs(slopes) * slopes.size < tolerance] = 0.0
    misfits = intercept - rows_transposed[f]
    for g in np.flatnonzero(slopes):
        misfits += slopes[g] * rows_transposed[g]
    if (np.abs(misfits) > 4 * tolerance * (1 + np.abs(rows_transposed[f]))).any():
        return None
    return Dependence(intercept, slopes, np.sqrt(np.nanmean(misfits**2)))


def _misfit_tolerance(error: float) -> float:
    """Return the largest residual from a linear relation that this rounding error explains."""
    return min(1e-8 + 4 * error, _MAX_MISFIT)
