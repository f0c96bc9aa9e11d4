"""What rounded data ask of Gaussians, beyond the floor on their variances."""

import numpy as np

from ..._data.scaling import Scaling
from ..._typing import Array


def grid_excess(weights: Array, means: Array, variances: Array, steps: Array) -> float:
    """The log of the density summed over a grid through 0, where that exceeds 1.

    A Gaussian of half a step gains 1.4% by sitting on a grid point. Over many rows that
    would outweigh any price of parameters.
    """
    rounded = np.flatnonzero(steps)
    steps = steps[rounded]
    phases = np.fmod(means[:, rounded], steps) / steps
    widths = np.minimum(np.sqrt(variances[:, rounded]), 3 * steps) / steps
    ripples = 2 * np.exp(-2 * (np.pi * widths) ** 2) * np.cos(2 * np.pi * phases)
    # A far narrower one, as on a category, sits on a grid point and reaches no other.
    sums = np.maximum(1 + ripples, 1 / (np.sqrt(2 * np.pi) * widths))
    return float(np.log1p(max(weights @ (sums.prod(axis=1) - 1), 0.0)))


def round_draws(
    rows: Array, parts: Array, means: Array, variances: Array, scaling: Scaling
) -> Array:
    """Rows that were drawn in the data's units, standardised and rounded like the data."""
    rows, step = scaling.standardize(rows), scaling.step
    if not step.any():
        return rows
    # The fitted variances include step^2 / 12 from rounding, which would be added again.
    gaussian = np.flatnonzero(parts < len(means))
    variances = variances[:, scaling.kept] / scaling.scale**2
    shrink = np.sqrt(np.maximum(1 - step**2 / 12 / variances, 0.0))[parts[gaussian]]
    centers = scaling.standardize(means)[parts[gaussian]]
    rows[gaussian] = centers + (rows[gaussian] - centers) * shrink
    return np.where(step, np.rint(rows / np.where(step, step, 1)) * step, rows)
