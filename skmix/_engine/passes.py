"""The E-step: one pass over the rows, compiled if the model allows and else by NumPy."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._data.sample import Sample, padded
from .._typing import Array
from .model import Model
from .pass_kernels import NEVER, TILE, pass_over_runs, scratch_for
from .workers import SERIAL, Workers

_NO_OUTPUT = np.empty((0, 0))
# Runs times rows times parameters that NumPy takes at once, to bound its temporaries.
_MAX_NUMPY_WORK = 2 * 10**7


def block_size(model: Model) -> int:
    """How many rows make about a millisecond of work."""
    return TILE * min(max(40_000 // model.size, 8), 512)


def e_step(
    model: Model, sample: Sample, factors: Array, workers: Workers = SERIAL
) -> Array:
    """For each run of a stack, the moments of all rows and then their log-likelihood."""
    on_block = partial(_block_statistics, model, factors, None)
    return sample.sum_blocks(on_block, block_size(model), workers.on_threads)


def statistics(
    model: Model, sample: Sample, params: Array, workers: Workers = SERIAL
) -> Array:
    """The E-step at one run's parameters, or at each of a stack."""
    with np.errstate(all="ignore"):
        factors = model.factorize(params.reshape(-1, model.size))
    return e_step(model, sample, factors, workers).reshape(*params.shape[:-1], -1)


def log_likelihood(
    model: Model, sample: Sample, params: Array, workers: Workers = SERIAL
) -> Array:
    """In working coordinates, at one run's parameters or at each of a stack."""
    return statistics(model, sample, params, workers)[..., -1]


def group_moments(model: Model, sample: Sample, factors: Array, labels: Array) -> Array:
    """Each run's moments, if every row belongs to the part that its ``labels`` name.

    Rows with the label -1 are left out.
    """
    all_labels = np.zeros((len(labels), sample.weights.size))
    all_labels[:, : sample.n_rows] = labels
    on_block = partial(_block_statistics, model, factors, all_labels)
    return sample.sum_blocks(on_block, block_size(model), map)


def posterior(
    model: Model, params: Array, columns: Array, n_parts: int, compiled: bool = True
) -> Array:
    """The log-densities of padded ``columns``, stacked on ``n_parts`` of responsibilities.

    ``n_parts`` is the model's, or 0. Invalid parameters give NaN.
    """
    with np.errstate(all="ignore"):
        factors = model.factorize(params[None])
    return posterior_from_factors(model, factors, columns, n_parts, compiled)[0]


def posterior_from_factors(
    model: Model, factors: Array, columns: Array, n_parts: int, compiled: bool = True
) -> Array:
    """``posterior`` for each run of a stack."""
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
    """``posterior`` for a sample, piece by piece."""
    for start in range(0, sample.n_rows, size):
        n_rows = min(size, sample.n_rows - start)
        columns = np.ascontiguousarray(sample.columns[:, start : start + padded(n_rows)])
        out = posterior(model, params, columns, n_parts)
        yield slice(start, start + n_rows), out[:, :n_rows]


def log_densities(model: Model, sample: Sample, params: Array) -> Array:
    """The log-density of the mixture at each row of a sample."""
    return np.concatenate([out[0] for _, out in posteriors(model, sample, params, 0)])


def likeliest_parts(model: Model, sample: Sample, params: Array) -> Array:
    """For each row of a sample, the part that is most responsible for it."""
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
    if labels is None:
        log_density, responsibilities = _normalize(model.log_joint(factors, columns))
    else:
        log_density = np.zeros(labels.shape)
        responsibilities = labels[:, None] == np.arange(model.n_parts)[:, None]
    moments = model.moments(factors, columns, responsibilities * weights)
    return np.column_stack([moments, log_density @ weights])


def _normalize(joint: Array) -> tuple[Array, Array]:
    """The log-densities and the responsibilities, from log(weight x density)."""
    joint = np.maximum(joint, NEVER)
    max_log_joint = joint.max(axis=1, keepdims=True)
    joint -= max_log_joint
    np.exp(joint, out=joint)
    total = joint.sum(axis=1, keepdims=True)
    joint /= total
    return (max_log_joint + np.log(total))[:, 0], joint
