"""What rounded data ask of Gaussians, beyond the floor on their variances.

``log_grid_total`` corrects the likelihood of rounded rows that a pass took as exact, and
``round_draws`` rounds simulated rows as the data were rounded.
"""

import numpy as np

from ..._data.scaling import Scaling
from ..._typing import Array

# The grid points that are summed, in steps from one beside the mean. A Gaussian that is
# narrower than ``_SMOOTH_SPREAD_IN_STEPS`` has no mass beyond them.
_GRID_OFFSETS = np.arange(-12, 13)
# With this standard deviation in steps, a Gaussian sums to 1 over any grid, to 19 digits.
_SMOOTH_SPREAD_IN_STEPS = 1.5


def log_grid_total(weights: Array, means: Array, variances: Array, steps: Array) -> Array:
    """Return the log of a mixture's density summed over a grid, times a cell's volume.

    The result is 0 unless a component is narrow beside the steps. A Gaussian of half a step
    gains 1.4% by sitting on a grid point, and over many rows that would outweigh any penalty
    for parameters. The columns are summed one at a time, and any weight that is not the
    Gaussians' counts as it stands. For a stack there is one number for each run.

    Parameters
    ----------
    weights : array of shape (..., n_components)
    means, variances : arrays of shape (..., n_components, n_features)
        The means are measured from a point of the grid.
    steps : array of shape (n_features,)
        The grid's spacing, or 0 where a column is not rounded.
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
    """Return drawn rows in standardised coordinates, rounded to the data's steps.

    Each Gaussian row is first shrunk toward its mean, so that rounding does not inflate the
    variance. The result has the shape (n_rows, n_features), with the kept columns only.

    Parameters
    ----------
    rows : array of shape (n_rows, n_columns)
        In the data's units.
    parts : array of shape (n_rows,)
        The component that each row came from. Indices from n_components on are noise.
    means, variances : arrays of shape (n_components, n_columns)
        In the data's units.
    """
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
