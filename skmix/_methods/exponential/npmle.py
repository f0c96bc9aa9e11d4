"""The nonparametric maximum likelihood estimate (NPMLE) of a mixture of exponentials.

``skmix.inference`` calls ``npmle``; no estimator's fit does. An atom is one support point of
the mixing distribution: a mean with its weight. See section 5.2.1 of Seidel and Sevcikova.

The gradient function D(mean) = sum_i f(x_i; mean) / f(x_i; mixture) - n is the slope of the
log-likelihood toward a new atom. The log-likelihood is concave in the mixing distribution, so
no mixture beats the present one by more than the maximum of D.

Each round adds every positive peak of D as an atom, as the intra-simplex direction method
(ISDM) does, and then takes a Newton step in the weights by non-negative least squares.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._data.sample import Sample
from ..._engine.passes import log_densities
from ..._families.derivatives import derivatives
from ..._families.exponential.family import Exponential
from ..._typing import Array

_MAX_ROUNDS = 300  # of adding atoms and reweighting them
# The spacing of the log means at which D is scanned. One row's likelihood is about 1 wide in
# the log of the mean, so no peak of D is missed.
_GRID_SPACING = 0.05


class Atoms(NamedTuple):
    """The estimated mixing distribution, in the data's units."""

    weights: Array  # of shape (n_atoms,)
    means: Array  # of shape (n_atoms,)
    log_likelihood: float
    max_gradient: float  # the maximum of D, which bounds what any mixture could still gain
    converged: bool


def npmle(sample: Sample) -> Atoms:
    """Return the NPMLE of the mixing distribution, for a sample of one column.

    No mean lies below the sample's least positive value.
    """
    rows = sample.rows_transposed[0]
    low, high = math.log(rows[rows > 0][0]), math.log(rows[-1])
    grid = np.linspace(low, high, 2 + int((high - low) / _GRID_SPACING))
    # Atoms all along the range give every row some density to begin with.
    means = np.exp(np.unique(np.append(grid[::40], high)))
    weights = np.full(means.size, 1 / means.size)
    tol = max(1e-7, 1e-11 * sample.total)
    if sample.censored_weight:
        # An atom can lie beyond every row, even for rows that never end.
        offsets = np.arange(_GRID_SPACING, math.log(100 * sample.total), _GRID_SPACING)
        grid = np.concatenate([grid, high + offsets, high + offsets[-1] + np.arange(1, 20)])
    if sample.subsample is not sample:
        weights, means = _maximize_over_atoms(sample.subsample, weights, means, grid, tol)
        weights, means = np.append(weights, 1e-9), np.append(means, rows[-1])
    weights, means = _maximize_over_atoms(sample, weights / weights.sum(), means, grid, tol)

    fits = [
        (weights, means),
        _refine_by_newton(sample, *_merge_close_atoms(weights, means), grid),
    ]
    gradients = [
        _gradient_peaks(sample, _log_density(sample, *fit), grid)[1].max() for fit in fits
    ]
    choice = int(gradients[1] <= max(10 * tol, gradients[0]))
    weights, means = fits[choice]
    log_likelihood = _log_density(sample, weights, means) @ sample.counts
    return Atoms(
        weights=weights,
        means=means * sample.scaling.scale,
        log_likelihood=float(log_likelihood + sample.log_jacobian),
        max_gradient=max(float(gradients[choice]), 0.0),
        converged=gradients[choice] <= 1e3 * tol,
    )


def _log_kernels(sample: Sample, means: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Yield, for each block of rows, its slice, x / mean and log f(x; mean).

    Both arrays have the shape (n_means, n_rows_in_block). For a censored row, f is the survival
    function.
    """
    for start in range(0, sample.n_rows, 4096):
        piece = slice(start, start + 4096)
        scaled = sample.rows_transposed[0, piece] / means[:, None]
        yield piece, scaled, -scaled - np.log(means)[:, None] * _uncensored(sample, piece)


def _uncensored(sample: Sample, piece: slice) -> Array | float:
    """Return 1 for each uncensored row of ``piece`` and 0 for the rest, or 1.0 for all."""
    return 1.0 if sample.censored is None else 1 - sample.censored[piece]


def _log_density(sample: Sample, weights: Array, means: Array) -> Array:
    """Return each row's log-likelihood under the mixture of these atoms, shape (n_rows,)."""
    live = weights > 0
    family = Exponential.for_sample(sample, int(live.sum()))
    params = np.append(weights[live], means[live])
    return log_densities(family, sample, params)


def _gradient_function(
    sample: Sample, log_density: Array, log_means: Array, with_derivatives: bool
) -> Array:
    """Return the gradient function D and two derivatives, of shape (3, n_means).

    D(mean) = sum_i f(x_i; mean) / f(x_i; mixture) - n is taken at each of ``log_means``.
    ``log_density`` has the mixture's log f(x_i), shape (n_rows,). The first and second
    derivatives are in the log of the mean, and are left at 0 unless ``with_derivatives``.
    """
    sums = np.zeros((3, log_means.size))
    for piece, scaled, log_kernels in _log_kernels(sample, np.exp(log_means)):
        ratios = np.exp(np.minimum(log_kernels - log_density[piece], 300))
        counts = sample.counts[piece]
        sums[0] += ratios @ counts
        if with_derivatives:
            scaled = np.minimum(scaled, 1e100)
            scores = scaled - _uncensored(sample, piece)
            sums[1] += (ratios * scores) @ counts
            sums[2] += (ratios * (scores**2 - scaled)) @ counts
    sums[0] -= sample.total
    return sums


def _gradient_peaks(sample: Sample, log_density: Array, grid: Array) -> tuple[Array, Array]:
    """Return the means at which the gradient function D has local maxima, and D at each.

    The maxima on ``grid``, which holds log means, are refined by Newton's method.
    ``log_density`` has the mixture's value at each row, shape (n_rows,).
    """
    differences = np.diff(
        _gradient_function(sample, log_density, grid, False)[0],
        prepend=-np.inf,
        append=-np.inf,
    )
    log_means = grid[(differences[:-1] > 0) & (differences[1:] <= 0)]
    for _ in range(5):
        _, slope, curvature = _gradient_function(sample, log_density, log_means, True)
        step = np.clip(
            slope / np.maximum(-curvature, 1e-100), -_GRID_SPACING, _GRID_SPACING
        )
        log_means = np.clip(log_means + step, grid[0], grid[-1])
    return np.exp(log_means), _gradient_function(sample, log_density, log_means, False)[0]


def _maximize_over_atoms(
    sample: Sample, weights: Array, means: Array, grid: Array, tol: float
) -> tuple[Array, Array]:
    """Return the weights and means, sorted by mean, that rounds of adding atoms lead to.

    Each round adds the positive peaks of the gradient function, takes a damped Newton step in
    the weights, and drops the atoms that get no weight. The rounds end when no peak exceeds
    ``tol``, or after ``_MAX_ROUNDS``. ``grid`` holds the log means at which to look for peaks.
    """
    log_density = _log_density(sample, weights, means)
    for _ in range(_MAX_ROUNDS):
        peaks, peak_gradients = _gradient_peaks(sample, log_density, grid)
        if peak_gradients.max() <= tol:
            break
        means = np.append(means, peaks[peak_gradients > 0])
        weights = np.append(weights, np.zeros(means.size - weights.size))
        # The quadratic approximation of the log-likelihood is highest where the rows' ratios
        # of new to present density are nearest to 2. That is a least squares problem, of
        # which only the R factor of the QR decomposition is kept.
        r_factor: Any = np.empty((0, means.size))
        for piece, _, log_kernels in _log_kernels(sample, means):
            ratios = np.exp(np.minimum(log_kernels - log_density[piece], 20)) - 2
            r_factor = np.linalg.qr(
                np.vstack([r_factor, (ratios * np.sqrt(sample.counts[piece])).T]), "r"
            )
        system = np.vstack([r_factor / math.sqrt(sample.total), np.ones(means.size)])
        target = nnls(system, np.eye(len(system))[-1], maxiter=100 * means.size)[0]
        for step_size in 0.5 ** np.arange(30):
            trial = weights + step_size * (target / target.sum() - weights)
            trial_density = _log_density(sample, trial, means)
            if (trial_density - log_density) @ sample.counts > -1e-14 * sample.total:
                break
        weights, means, log_density = trial[trial > 0], means[trial > 0], trial_density
    order = np.argsort(means)
    return weights[order], means[order]


def _merge_close_atoms(weights: Array, means: Array) -> tuple[Array, Array]:
    """Return the weights and means after merging neighbours that are within about 2%.

    ``means`` must be sorted. Such neighbours stand for one atom between them.
    """
    firsts = np.flatnonzero(np.diff(np.log(means), prepend=-np.inf) > 0.02)
    totals = np.add.reduceat(weights, firsts)
    return totals, np.add.reduceat(weights * means, firsts) / totals


def _refine_by_newton(
    sample: Sample, weights: Array, means: Array, grid: Array
) -> tuple[Array, Array]:
    """Return the weights and means after up to four joint steps of Newton's method.

    Means at the lower end of ``grid``, which holds log means, or far beyond every row stay
    fixed. The steps end before one that would make a weight non-positive or take a mean below
    the grid.
    """
    n_atoms, family = weights.size, Exponential.for_sample(sample, weights.size)
    is_interior = (np.log(means) > grid[0] + 1e-9) & (
        means < 100 * sample.total * sample.rows_transposed.max()
    )
    free = np.append(np.ones(n_atoms - 1, bool), is_interior)
    for _ in range(4 if free.any() else 0):
        gradient, hessian, _ = derivatives(family, sample, np.append(weights, means))
        units, step = np.append(weights[:-1], means)[free], np.zeros(free.size)
        curvature = hessian[np.ix_(free, free)] * np.outer(units, units)
        step[free] = (
            -units * np.linalg.lstsq(curvature, gradient[free] * units, rcond=None)[0]
        )
        weight_step = np.append(step[: n_atoms - 1], -step[: n_atoms - 1].sum())
        if (weights + weight_step <= 0).any() or (
            means + step[n_atoms - 1 :] < np.exp(grid[0]) * 0.999999
        ).any():
            break
        weights, means = weights + weight_step, means + step[n_atoms - 1 :]
    return weights, means
