"""The E-step: one pass over the rows, compiled if the model allows and else by NumPy.

EM calls ``e_step``, which keeps only sums over the rows. Predictions, moves and diagnostics
call ``posterior`` and its variants, which return values for each row. All log-densities are
in the coordinates of the rows given, which for a sample are standardised.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._data.layout import padded
from .._data.sample import Sample
from .._typing import Array
from .model import Model
from .pass_kernels import LOG_ZERO, TILE, pass_over_runs, scratch_for
from .workers import SERIAL, Workers

_NO_OUTPUT = np.empty((0, 0))  # as ``out``, asks a compiled pass for its statistics alone
# Runs times rows times parameters that NumPy takes at once, to bound its temporaries.
_MAX_NUMPY_WORK = 2 * 10**7


def block_size(model: Model) -> int:
    """Return how many rows an E-step takes as one task, which is about 1 ms of work.

    The result is a multiple of ``TILE``, the rows that compiled code handles together.
    """
    return TILE * min(max(40_000 // model.size, 8), 512)


def e_step(
    model: Model, sample: Sample, factors: Array, workers: Workers = SERIAL
) -> Array:
    """Return each run's statistics over all rows, shape (n_runs, n_moments + 1).

    A run's statistics are its moments and then its log-likelihood, which is NaN if the run is
    invalid. ``factors`` is the result of ``model.factorize``, of shape (n_runs, n_factors).
    """
    on_block = partial(_block_statistics, model, factors, None)
    return sample.sum_blocks(on_block, block_size(model), workers.on_threads)


def statistics(
    model: Model, sample: Sample, params: Array, workers: Workers = SERIAL
) -> Array:
    """Return the moments of all rows at ``params``, followed by the log-likelihood.

    ``params`` has shape (size,) or (n_runs, size), and the result (n_moments + 1,) or
    (n_runs, n_moments + 1).
    """
    with np.errstate(all="ignore"):
        factors = model.factorize(params.reshape(-1, model.size))
    return e_step(model, sample, factors, workers).reshape(*params.shape[:-1], -1)


def log_likelihood(
    model: Model, sample: Sample, params: Array, workers: Workers = SERIAL
) -> Array:
    """Return the sample's total log-likelihood at ``params``, in standardised coordinates.

    The result has shape () for one run's parameters, and (n_runs,) for a stack.
    """
    return statistics(model, sample, params, workers)[..., -1]


def group_moments(model: Model, sample: Sample, factors: Array, labels: Array) -> Array:
    """Return each run's statistics when every row belongs entirely to its labelled part.

    ``labels`` has shape (n_runs, n_rows), and rows with the label -1 are left out. The result
    has shape (n_runs, n_moments + 1): the moments, and then 0 in place of the log-likelihood.
    """
    all_labels = np.zeros((len(labels), sample.weights.size))
    all_labels[:, : sample.n_rows] = labels
    on_block = partial(_block_statistics, model, factors, all_labels)
    return sample.sum_blocks(on_block, block_size(model), map)


def posterior(
    model: Model, params: Array, columns: Array, n_parts: int, compiled: bool = True
) -> Array:
    """Return each row's log-density and responsibilities, shape (1 + n_parts, n_padded).

    Entry 0 of the result has the mixture's log-densities, and entry 1 + j the
    responsibilities of part j. Invalid parameters give NaN.

    Parameters
    ----------
    params : array of shape (size,)
        One run's parameters.
    columns : array of shape (n_features, n_padded)
        The rows, transposed and padded as in a sample.
    n_parts : int
        ``model.n_parts``, or 0 for the log-densities alone.
    compiled : bool
        If False, NumPy is used even if the model has a compiled pass.
    """
    with np.errstate(all="ignore"):
        factors = model.factorize(params[None])
    return posterior_from_factors(model, factors, columns, n_parts, compiled)[0]


def posterior_from_factors(
    model: Model, factors: Array, columns: Array, n_parts: int, compiled: bool = True
) -> Array:
    """Return log-densities and responsibilities, shape (n_runs, 1 + n_parts, n_padded).

    For each run of the stack ``factors``, entry 0 has the mixture's log-density at each row,
    and entry 1 + j the responsibilities of part j. An invalid run gives NaN. ``columns`` holds
    the rows transposed, shape (n_features, n_padded). ``n_parts`` is the model's, or 0 for the
    log-densities alone. Unless ``compiled``, NumPy is used.
    """
    layout, n_padded = model.compiled_pass, columns.shape[1]
    if layout is None or not compiled:
        with np.errstate(all="ignore"):
            log_density, responsibilities = _normalize(model.log_joint(factors, columns))
        return np.concatenate([log_density[:, None], responsibilities[:, :n_parts]], axis=1)
    outs, sums = np.empty((len(factors), 1 + n_parts, n_padded)), np.empty((1, 1))
    no_labels, weights, scratch = np.empty((1, 0)), np.ones(n_padded), scratch_for(layout)
    for run, out in zip(factors[:, None], outs):
        pass_over_runs(
            layout, run, columns, weights, 0, n_padded, no_labels, scratch, sums, out
        )
        if math.isnan(sums[0, 0]):
            out[:] = np.nan
    return outs


def posteriors(
    model: Model, sample: Sample, params: Array, n_parts: int, size: int = 32768
) -> Iterator[tuple[slice, Array]]:
    """Yield the log-densities and responsibilities of a sample, ``size`` rows at a time.

    Each item is a slice of the sample's rows and an array of shape
    (1 + n_parts, n_rows_in_slice), without padding, that has the log-densities first.
    ``n_parts`` is the model's, or 0 for the log-densities alone.
    """
    for start in range(0, sample.n_rows, size):
        n_rows = min(size, sample.n_rows - start)
        columns = np.ascontiguousarray(sample.columns[:, start : start + padded(n_rows)])
        out = posterior(model, params, columns, n_parts)
        yield slice(start, start + n_rows), out[:, :n_rows]


def log_densities(model: Model, sample: Sample, params: Array) -> Array:
    """Return the mixture's log-density at each row of a sample, shape (n_rows,)."""
    return np.concatenate([out[0] for _, out in posteriors(model, sample, params, 0)])


def likeliest_parts(model: Model, sample: Sample, params: Array) -> Array:
    """Return the index of the part with the highest responsibility for each row, (n_rows,)."""
    pieces = posteriors(model, sample, params, model.n_parts)
    return np.concatenate([out[1:].argmax(axis=0) for _, out in pieces])


def _block_statistics(
    model: Model,
    factors: Array,
    labels: Array | None,
    columns: Array,
    weights: Array,
    start: int,
    stop: int,
) -> Array:
    """Return each run's statistics over the rows ``start:stop``, shape (n_runs, n_moments + 1).

    The statistics are the moments and then the log-likelihood. ``labels`` is None for an
    E-step. Otherwise it has shape (n_runs, n_padded) and assigns each row to one part, and the
    log-likelihood is 0. ``columns`` holds the rows transposed, shape (n_features, n_padded).
    """
    layout, n_runs = model.compiled_pass, len(factors)
    if layout is not None:
        sums = np.empty((n_runs, layout.n_moments + 1))
        labels = np.empty((n_runs, 0)) if labels is None else labels
        scratch = scratch_for(layout)
        pass_over_runs(
            layout,
            factors,
            columns,
            weights,
            start,
            stop,
            labels,
            scratch,
            sums,
            _NO_OUTPUT,
        )
        return sums
    rows = slice(start, stop)
    at_once = max(1, _MAX_NUMPY_WORK // (model.size * (stop - start)))
    with np.errstate(all="ignore"):
        parts = [
            _numpy_statistics(
                model,
                factors[first : first + at_once],
                None if labels is None else labels[first : first + at_once, rows],
                columns[:, rows],
                weights[rows],
            )
            for first in range(0, n_runs, at_once)
        ]
    return np.concatenate(parts)


def _numpy_statistics(
    model: Model, factors: Array, labels: Array | None, columns: Array, weights: Array
) -> Array:
    """Return each run's moments and then its log-likelihood, shape (n_runs, n_moments + 1).

    ``columns`` holds the rows transposed, shape (n_features, n_rows). ``weights`` has shape
    (n_rows,). Unless ``labels`` is None, it has shape (n_runs, n_rows) and replaces the
    responsibilities, and the log-likelihood is 0.
    """
    if labels is None:
        log_density, responsibilities = _normalize(model.log_joint(factors, columns))
    else:
        log_density = np.zeros(labels.shape)
        responsibilities = labels[:, None] == np.arange(model.n_parts)[:, None]
    moments = model.moments(factors, columns, responsibilities * weights)
    return np.column_stack([moments, log_density @ weights])


def _normalize(joint: Array) -> tuple[Array, Array]:
    """Return the mixture's log-densities and the responsibilities, by log-sum-exp.

    ``joint`` is log(weight x density), of shape (n_runs, n_parts, n_rows), and is left
    unchanged. The log-densities have shape (n_runs, n_rows), and the responsibilities the
    shape of ``joint``.
    """
    joint = np.maximum(joint, LOG_ZERO)
    max_log_joint = joint.max(axis=1, keepdims=True)
    joint -= max_log_joint
    np.exp(joint, out=joint)
    total = joint.sum(axis=1, keepdims=True)
    joint /= total
    return (max_log_joint + np.log(total))[:, 0], joint
