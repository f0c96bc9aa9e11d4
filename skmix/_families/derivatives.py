"""Analytic first and second derivatives of a mixture's log-likelihood.

The free parameters are all weights but the last, then the means, then for Gaussians the
distinct entries of the covariances, each row's lower part in turn.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._engine.compiler import Array
from .._engine.sample import Sample
from .exponential import Exponential
from .gaussian import Gaussian

# For each component: the places of its parameters, each row's gradient of its
# log-density, and the weighted sum of the rows' Hessians.
Terms = Iterator[tuple[Array, Array, Array]]


class Derivatives(NamedTuple):
    """Sums over the rows."""

    gradient: Array
    hessian: Array
    outer: Array  # of each row's gradient with itself


def covariance_basis(model: Gaussian) -> Array:
    """What a unit of each free entry adds to a covariance matrix."""
    d = model.layout.n_features
    if model.spherical:
        return np.eye(d)[None]
    rows, columns = np.diag_indices(d) if model.layout.diagonal else np.tril_indices(d)
    basis = np.zeros((rows.size, d, d))
    basis[np.arange(rows.size), rows, columns] = basis[
        np.arange(rows.size), columns, rows
    ] = 1
    return basis


def derivatives(model: Gaussian | Exponential, sample: Sample, point: Array) -> Derivatives:
    """The derivatives at ``point``, by Louis's identity for the Hessian."""
    weights, (k, d) = model.layout.split(point)[0], model.layout[:2]
    free = weights.size - 1
    size = free + k * d
    if isinstance(model, Gaussian):
        size += len(covariance_basis(model)) * (1 if model.tied else k)
    slopes = np.vstack([np.eye(free), -np.ones(free)]) / weights[:, None]
    gradient, hessian, outer = (
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros((size, size)),
    )
    for piece, out in sample.posteriors(model, point, weights.size, 2048):
        shares, counts, columns = out[1:], sample.counts[piece], sample.columns[:, piece]
        scores = np.zeros((counts.size, size))
        scores[:, :free] = shares.T @ slopes
        if isinstance(model, Gaussian):
            terms = _gaussian_terms(model, point, columns, shares * counts)
        else:
            terms = _exponential_terms(model, point, columns, shares * counts)
        for j, (places, rows, curvature) in enumerate(terms):
            places, weighted = free + places, rows * (shares[j] * counts)[:, None]
            scores[:, places] += shares[j, :, None] * rows
            hessian[np.ix_(places, places)] += curvature + weighted.T @ rows
            mixed = np.outer(slopes[j], weighted.sum(axis=0))
            hessian[:free, places] += mixed
            hessian[places, :free] += mixed.T
        gradient += counts @ scores
        outer += (scores.T * counts) @ scores
    return Derivatives(gradient, hessian - outer, outer)


def _gaussian_terms(model: Gaussian, point: Array, columns: Array, members: Array) -> Terms:
    _, means, covariances, _ = model.layout.split(point)
    (k, d), basis = means.shape, covariance_basis(model)
    size = len(basis)
    for j, precision in enumerate(np.linalg.inv(model.layout.matrices(covariances))):
        pulls, count = (columns.T - means[j]) @ precision, members[j].sum()
        turned = precision @ basis
        quadratic = np.einsum("aif,if->ia", pulls @ basis, pulls)
        rows = np.hstack([pulls, (quadratic - turned.trace(axis1=1, axis2=2)) / 2])
        mixed = -turned @ (members[j] @ pulls)
        middle = (count / 2 * precision - (pulls.T * members[j]) @ pulls) @ basis
        spreads = middle.reshape(size, -1) @ turned.transpose(0, 2, 1).reshape(size, -1).T
        first = k * d + (0 if model.tied else j * size)
        places = np.append(j * d + np.arange(d), first + np.arange(size))
        yield places, rows, np.block([[-count * precision, mixed.T], [mixed, spreads]])


def _exponential_terms(
    model: Exponential, point: Array, columns: Array, members: Array
) -> Terms:
    _, d, step, zero_step = model.layout
    x = columns[:d].T - (step - zero_step)
    ended = 1 - columns[d:].sum(axis=0)[:, None]
    widths = np.where(x < 0, zero_step, step)
    for j, means in enumerate(model.layout.split(point)[1]):
        # An exact duration is the limit of a cell with no width.
        z = np.clip(widths / means, 1e-100, 300)
        ratio, scaled = z / np.expm1(z), np.maximum(x, 0) / means
        bend = 2 * ratio - ratio**2 * np.exp(z)
        curvature = members[j] @ (ended * bend - 2 * scaled) / means**2
        yield j * d + np.arange(d), (scaled - ended * ratio) / means, np.diag(curvature)
