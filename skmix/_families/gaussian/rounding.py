"""What rounded data ask of Gaussians, beyond the floor on their variances."""

import numpy as np

from ..._data.scaling import Scaling
from ..._typing import Array

# Beyond so many steps from its nearest grid point, a Gaussian of up to _SMOOTH has no mass.
_GRID_OFFSETS = np.arange(-12, 13)
# With this standard deviation in steps, a Gaussian sums to 1 over any grid, to 19 digits.
_SMOOTH_SPREAD_IN_STEPS = 1.5


def log_grid_total(weights: Array, means: Array, variances: Array, steps: Array) -> Array:
    """The log of the density summed over a grid through 0, times a cell's volume.

    A Gaussian of half a step gains 1.4% by sitting on a grid point. Over many rows that
    would outweigh any penalty for parameters. The columns are summed one at a time, and any
    weight that is not the Gaussians' counts as it stands. Also for a stack.
    """
    narrow = np.sqrt(variances) < _SMOOTH_SPREAD_IN_STEPS * steps
    steps = np.broadcast_to(steps, narrow.shape)[narrow][:, None]
    widths = np.sqrt(variances[narrow])[:, None] / steps
    z = (np.fmod(means[narrow][:, None], steps) / steps + _GRID_OFFSETS) / widths
    totals = np.ones(narrow.shape)
    totals[narrow] = (np.exp(-z * z / 2) / widths).sum(axis=1) / np.sqrt(2 * np.pi)
    return np.log1p((weights * (totals.prod(axis=-1) - 1)).sum(axis=-1))


def round_draws(
    rows: Array, parts: Array, means: Array, variances: Array, scaling: Scaling
) -> Array:
    """Rows that were drawn in the data's units, standardised and rounded like the data."""
    rows, step = scaling.standardize(rows), scaling.step
    if not step.any():
        return rows
    # The fitted variances include step^2 / 12 from rounding, which would be added again.
    gaussian_rows = np.flatnonzero(parts < len(means))
    variances = variances[:, scaling.kept] / scaling.scale**2
    shrink = np.sqrt(np.maximum(1 - step**2 / 12 / variances, 0.0))[parts[gaussian_rows]]
    centers = scaling.standardize(means)[parts[gaussian_rows]]
    rows[gaussian_rows] = centers + (rows[gaussian_rows] - centers) * shrink
    return np.where(step, np.rint(rows / np.where(step, step, 1)) * step, rows)
