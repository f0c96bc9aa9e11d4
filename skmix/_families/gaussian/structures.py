"""The covariance types: their shapes in ``covariances_``, their units and their M-steps.

Inside a family, covariances always have the shape (n_components, 1 or n_features,
n_features), whatever is shared among them.
"""

from typing import NamedTuple

import numpy as np

from ..._data.scaling import ColumnRules, Scaling
from ..._typing import Array
from .constraints import pool
from .matrices import CONDITION, as_matrices, diagonals, is_diagonal, transposed


class Structure(NamedTuple):
    """What a covariance type demands of the covariances."""

    tied: bool = False
    diagonal: bool = False
    spherical: bool = False

    @property
    def column_rules(self) -> ColumnRules:
        return ColumnRules(
            common_scale=self.spherical,
            drop_constant=not self.spherical,
            drop_dependent=not self.diagonal,
        )

    def n_parameters(self, k: int, d: int) -> int:
        """How many numbers in the covariances are free."""
        each = 1 if self.spherical else d if self.diagonal else d * (d + 1) // 2
        return each * (1 if self.tied else k)

    def entries(self, d: int) -> tuple[Array, Array]:
        """The line and column of each free entry of one covariance matrix."""
        if self.diagonal:
            return (np.arange(1 if self.spherical else d),) * 2
        lines, columns = np.tril_indices(d)
        return lines, columns

    def impose(self, free: Array, sizes: Array) -> Array:
        """The M-step, from each component's free estimate and its number of rows."""
        if self.tied:
            return pool(free, sizes).repeat(sizes.shape[-1], axis=-3)
        if self.spherical:
            return free.mean(axis=-1, keepdims=True).repeat(free.shape[-1], axis=-1)
        return free

    def public_shape(self, k: int, d: int) -> tuple[int, ...]:
        """The shape of ``covariances_``."""
        each = () if self.spherical else (d,) if self.diagonal else (d, d)
        return each if self.tied else (k, *each)

    def to_public(self, covariances: Array) -> Array:
        if self.diagonal:
            covariances = covariances[:, 0, 0] if self.spherical else covariances[:, 0]
        return covariances[0] if self.tied else covariances

    def from_public(self, covariances: Array, k: int, d: int) -> Array:
        if self.diagonal:
            return np.broadcast_to(np.reshape(covariances, (k, 1, -1)), (k, 1, d))
        return np.broadcast_to(covariances, (k, d, d))

    def restore(self, covariances: Array, scaling: Scaling) -> Array:
        """Covariances in the data's units, with the columns that the fit left out."""
        if self.diagonal:
            variances = np.zeros((*covariances.shape[:-1], scaling.n_columns))
            variances[..., scaling.kept] = covariances * scaling.scale**2
            return variances + scaling.residual**2
        if scaling.kept.size == scaling.n_columns:
            return (
                (covariances + transposed(covariances))
                / 2
                * np.outer(scaling.scale, scaling.scale)
            )
        basis = scaling.basis
        # Lest rounding errors in the sums for a dependent column outweigh its own spread.
        lost = CONDITION * (np.sqrt(diagonals(covariances)) @ np.abs(basis).T) ** 2
        own = np.maximum(scaling.residual**2, lost * (scaling.residual > 0))
        matrices = basis @ covariances @ basis.T + as_matrices(own[..., None, :])
        return (matrices + transposed(matrices)) / 2


STRUCTURES = {
    "full": Structure(),
    "tied": Structure(tied=True),
    "diag": Structure(diagonal=True),
    "spherical": Structure(diagonal=True, spherical=True),
}


def standardize(covariances: Array, scaling: Scaling) -> Array:
    """Covariances in working coordinates."""
    chosen = covariances[..., scaling.kept] / scaling.scale
    if is_diagonal(covariances):
        return chosen / scaling.scale
    return chosen[..., scaling.kept, :] / scaling.scale[:, None]
