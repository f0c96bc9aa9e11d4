"""The nonparametric maximum likelihood estimate of a mixture of exponentials.

The gradient function D(mean) = sum_i f(x_i; mean) / f(x_i; mixture) - n is the slope of
the log-likelihood toward a new atom. The likelihood is concave in the mixing
distribution, so no mixture beats this one by more than the maximum of D.

Each round adds every peak of D as an atom, as ISDM does, and then takes a Newton step in
the weights by non-negative least squares.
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

_MAX_ROUNDS = 300
# One row's likelihood is about 1 wide in the log of the mean, so no peak of D hides.
_GRID_SPACING = 0.05


class Atoms(NamedTuple):
    """The estimate, in the data's units."""

    weights: Array
    means: Array
    log_likelihood: float
    max_gradient: float
    converged: bool


def npmle(sample: Sample) -> Atoms:
    """The estimate for one column, with no mean below its least positive value."""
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
    """Piece by piece: x / mean and log f(x; mean), with the means along the first axis."""
    for start in range(0, sample.n_rows, 4096):
        piece = slice(start, start + 4096)
        scaled = sample.rows_transposed[0, piece] / means[:, None]
        yield piece, scaled, -scaled - np.log(means)[:, None] * _uncensored(sample, piece)


def _uncensored(sample: Sample, piece: slice) -> Array | float:
    return 1.0 if sample.censored is None else 1 - sample.censored[piece]


def _log_density(sample: Sample, weights: Array, means: Array) -> Array:
    live = weights > 0
    family = Exponential.for_sample(sample, int(live.sum()))
    params = np.append(weights[live], means[live])
    return log_densities(family, sample, params)


def _gradient_function(
    sample: Sample, log_density: Array, log_means: Array, with_derivatives: bool
) -> Array:
    """D at each mean, and if asked its first two derivatives in the log of the mean."""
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
    """The local maxima of D: their means and heights."""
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
    log_density = _log_density(sample, weights, means)
    for _ in range(_MAX_ROUNDS):
        peaks, peak_gradients = _gradient_peaks(sample, log_density, grid)
        if peak_gradients.max() <= tol:
            break
        means = np.append(means, peaks[peak_gradients > 0])
        weights = np.append(weights, np.zeros(means.size - weights.size))
        # The quadratic family of the log-likelihood is highest where the rows' ratios to
        # the present density are nearest to 2. Only the triangle of that problem is kept.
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
    """Join the neighbouring atoms that stand for one between them."""
    firsts = np.flatnonzero(np.diff(np.log(means), prepend=-np.inf) > 0.02)
    totals = np.add.reduceat(weights, firsts)
    return totals, np.add.reduceat(weights * means, firsts) / totals


def _refine_by_newton(
    sample: Sample, weights: Array, means: Array, grid: Array
) -> tuple[Array, Array]:
    """Newton's method in the weights and in the means that are not at a bound."""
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
