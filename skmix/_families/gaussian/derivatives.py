"""The derivatives of a Gaussian's log-density in its mean and its covariance."""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ..protocols import ComponentDerivatives
from .matrices import as_matrices
from .structures import Structure


def covariance_basis(structure: Structure, d: int) -> Array:
    """What a unit of each free entry adds to a covariance matrix."""
    if structure.spherical:
        return np.eye(d)[None]
    first, second = structure.entries(d)
    basis, each = np.zeros((first.size, d, d)), np.arange(first.size)
    basis[each, first, second] = basis[each, second, first] = 1
    return basis


def gaussian_derivatives(
    structure: Structure,
    tied: bool,
    means: Array,
    covariances: Array,
    columns: Array,
    responsibilities: Array,
) -> Iterator[ComponentDerivatives]:
    """The free parameters are all the means, and then the free entries of the covariances."""
    k, d = means.shape
    basis = covariance_basis(structure, d)
    size = len(basis)
    for j, precision in enumerate(np.linalg.inv(as_matrices(covariances))):
        pulls, count = (columns.T - means[j]) @ precision, responsibilities[j].sum()
        turned = precision @ basis
        quadratic = np.einsum("aif,if->ia", pulls @ basis, pulls)
        mixed = -turned @ (responsibilities[j] @ pulls)
        middle = (count / 2 * precision - (pulls.T * responsibilities[j]) @ pulls) @ basis
        spreads = middle.reshape(size, -1) @ turned.transpose(0, 2, 1).reshape(size, -1).T
        first = k * d + (0 if tied else j * size)
        yield ComponentDerivatives(
            places=np.append(j * d + np.arange(d), first + np.arange(size)),
            gradients=np.hstack([pulls, (quadratic - turned.trace(axis1=1, axis2=2)) / 2]),
            hessian=np.block([[-count * precision, mixed.T], [mixed, spreads]]),
        )
