"""The derivatives of a Gaussian's log-density in its mean and its covariance.

``Gaussian.component_derivatives`` hands them on after a fit, for the observed information and
so for large-sample standard errors.
"""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ..protocols import ComponentDerivatives
from .matrices import as_matrices
from .structures import Structure


def covariance_basis(structure: Structure, n_features: int) -> Array:
    """Return the derivative of a covariance matrix in each of its free entries.

    The shape is (n_entries, n_features, n_features), and the entries are those of the lower
    triangle row by row, those of the diagonal, or a sphere's one variance.
    """
    if structure.spherical:
        return np.eye(n_features)[None]
    rows, columns = structure.entries(n_features)
    basis, entries = np.zeros((rows.size, n_features, n_features)), np.arange(rows.size)
    basis[entries, rows, columns] = basis[entries, columns, rows] = 1
    return basis


def gaussian_derivatives(
    structure: Structure,
    tied: bool,
    means: Array,
    covariances: Array,
    columns: Array,
    responsibilities: Array,
) -> Iterator[ComponentDerivatives]:
    """Yield, for each component, the gradients and the Hessian of its log-density.

    There is a gradient for each row, and the Hessian is summed over the rows with their
    responsibilities. The free parameters are numbered with all the means first, and then the
    free entries of the covariances, which occur only once if they are ``tied``.

    Parameters
    ----------
    means : array of shape (n_components, n_features)
    covariances : array of shape (n_components, 1 or n_features, n_features)
    columns : array of shape (n_features, n_rows)
        The rows, transposed.
    responsibilities : array of shape (n_components, n_rows)
        Already multiplied by the rows' weights.
    """
    n_components, n_features = means.shape
    basis = covariance_basis(structure, n_features)
    n_entries = len(basis)
    for j, precision in enumerate(np.linalg.inv(as_matrices(covariances))):
        mean_gradients, count = (
            (columns.T - means[j]) @ precision,
            responsibilities[j].sum(),
        )
        precision_basis = precision @ basis
        quadratic = np.einsum("aif,if->ia", mean_gradients @ basis, mean_gradients)
        cross_hessian = -precision_basis @ (responsibilities[j] @ mean_gradients)
        middle = (
            count / 2 * precision
            - (mean_gradients.T * responsibilities[j]) @ mean_gradients
        ) @ basis
        covariance_hessian = (
            middle.reshape(n_entries, -1)
            @ precision_basis.transpose(0, 2, 1).reshape(n_entries, -1).T
        )
        first_entry = n_components * n_features + (0 if tied else j * n_entries)
        yield ComponentDerivatives(
            places=np.append(
                j * n_features + np.arange(n_features), first_entry + np.arange(n_entries)
            ),
            gradients=np.hstack(
                [mean_gradients, (quadratic - precision_basis.trace(axis1=1, axis2=2)) / 2]
            ),
            hessian=np.block(
                [[-count * precision, cross_hessian.T], [cross_hessian, covariance_hessian]]
            ),
        )
