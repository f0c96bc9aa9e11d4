"""How durations were recorded: with zeros, rounded, trimmed or censored."""

import numpy as np

from .._engine.compiler import Array
from .._engine.sample import Sample
from .._engine.spurious import HANDFUL


def zero_counts(sample: Sample) -> Array:
    """How many zeros each column has."""
    return np.array([sample.counts[x == 0].sum() for x in sample.rows])


def coarse_steps(sample: Sample) -> Array:
    """The detected steps of the columns in which rounding has made a handful of zeros.

    Elsewhere the step is small beside every mean, and values are taken as they stand.
    """
    step = sample.frame.step
    return (
        np.where(zero_counts(sample) >= HANDFUL - 1e-6, step, 0.0) if step.any() else step
    )


def trim(sample: Sample, n_trim: int) -> Sample:
    """The sample without its smallest observations; rows are sized by their sums."""
    if not n_trim:
        return sample
    order = np.argsort(sample.rows.sum(axis=0), kind="stable")
    counts = sample.counts.copy()
    counts[order] = np.clip(counts[order].cumsum() - n_trim, 0.0, counts[order])
    return sample.with_counts(np.where(counts > 1e-9, counts, 0.0))


def simulate(sample: Sample, rows: Array, cells: Array, rng: np.random.Generator) -> Sample:
    """Record new durations as those of ``sample`` were: censored, then rounded.

    ``cells`` has the rounding steps, and the widths of the cells of 0.
    """
    flags: Array = np.empty((len(rows), 0))
    if len(sample.columns) > sample.n_features:
        if sample.n_features > 1:
            raise ValueError(
                "Censoring can be simulated for one feature only. Use a nonparametric "
                "bootstrap, or an information criterion."
            )
        limits = _censoring_times(sample, len(rows), rng)[:, None]
        rows, flags = np.minimum(rows, limits), rows > limits
    step, zero_step = cells
    if step.any():
        grid = np.floor((rows + step - zero_step) / np.where(step, step, 1) + 1e-9) * step
        rows = np.where(step, grid, rows)
    return sample.like(np.hstack([rows, flags]))


def _censoring_times(sample: Sample, size: int, rng: np.random.Generator) -> Array:
    """Draws from the Kaplan-Meier estimate of when observation stops."""
    at_risk = sample.counts[::-1].cumsum()[::-1]
    hazards = sample.columns[-1, : sample.n_rows] * sample.counts / at_risk
    stopped = 1 - np.cumprod(1 - hazards)
    return np.append(sample.rows[0], np.inf)[
        stopped.searchsorted(rng.random(size), "right")
    ]
