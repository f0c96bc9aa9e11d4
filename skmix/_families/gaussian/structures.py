"""The covariance types: what they demand, their shapes in ``covariances_``, and their units.

A covariance is a volume times a shape, turned by an orientation (Celeux and Govaert, 1995).
Each of the three is equal among the components (E) or varies (V); a shape can also be a
sphere, and an orientation that of the axes (I). That makes mclust's fourteen models, and
scikit-learn's four are among them.

Inside a family, covariances always have the shape (n_components, 1 or n_features,
n_features), whatever is shared among them.
"""

from typing import NamedTuple

import numpy as np

from ..._data.scaling import ColumnRules, Scaling
from ..._data.validation import check_positive_definite
from ..._typing import Array
from .constraints import apply_floor, pool
from .decomposition import fit_decomposition
from .matrices import (
    MIN_RELATIVE_VARIANCE,
    as_matrices,
    diagonals,
    is_diagonal,
    least_ratios,
    precision_factors,
    precisions_from,
    transposed,
    uncorrelated_covariances,
)


class Structure(NamedTuple):
    """What a covariance type demands of the covariances."""

    volume: str
    shape: str
    orientation: str
    compact: bool = False  # whether ``covariances_`` leaves out what is zero or repeated

    @property
    def tied(self) -> bool:
        return "V" not in self[:3]

    @property
    def diagonal(self) -> bool:
        return self.orientation == "I"

    @property
    def spherical(self) -> bool:
        return self.shape == "I"

    @property
    def linear(self) -> bool:
        """Whether each entry is free, zero, or equal to others. The M-step then averages."""
        return self.tied or "E" not in self[:3]

    @property
    def depends_on_units(self) -> bool:
        """A sphere does, and so does a shape that is parted from its orientation."""
        return self.spherical or {self.shape, self.orientation} == {"E", "V"}

    @property
    def column_rules(self) -> ColumnRules:
        return ColumnRules(
            common_scale=self.depends_on_units,
            drop_dependent=not self.diagonal,
            correlated=not self.diagonal,
        )

    def all_equal(self) -> "Structure":
        """The structure in which nothing varies."""
        volume, shape, orientation = ("I" if letter == "I" else "E" for letter in self[:3])
        return Structure(volume, shape, orientation)

    def n_parameters(self, n_components: int, n_features: int) -> int:
        """How many numbers in the covariances are free."""
        copies = {"I": 0, "E": 1, "V": n_components}
        n_angles = n_features * (n_features - 1) // 2
        return (
            copies[self.volume]
            + copies[self.shape] * (n_features - 1)
            + copies[self.orientation] * n_angles
        )

    def entries(self, n_features: int) -> tuple[Array, Array]:
        """The row and column of each distinct entry of one covariance matrix."""
        if self.diagonal:
            return (np.arange(1 if self.spherical else n_features),) * 2
        rows, columns = np.tril_indices(n_features)
        return rows, columns

    def impose(self, free: Array, sizes: Array, previous: Array, floor: Array) -> Array:
        """The M-step of a stack, from each component's free estimate and number of rows."""
        if self.linear:
            if self.spherical:
                free = free.mean(axis=-1, keepdims=True).repeat(free.shape[-1], axis=-1)
            if self.tied:
                free = pool(free, sizes).repeat(sizes.shape[-1], axis=-3)
            return apply_floor(free, floor)
        # Raising single directions to the floor would break the structure, so the free
        # estimates are raised beforehand, and whole volumes afterwards.
        fitted = fit_decomposition(
            self.volume,
            self.shape,
            self.orientation,
            apply_floor(free, floor),
            sizes,
            previous,
        )
        if not (floor > MIN_RELATIVE_VARIANCE * diagonals(fitted)).any():
            return fitted
        shortfall = np.maximum(
            least_ratios(fitted, uncorrelated_covariances(floor, fitted)) ** -2, 1.0
        )
        shortfall = (
            shortfall.max(axis=1, keepdims=True) if self.volume == "E" else shortfall
        )
        return fitted * shortfall[..., None, None]

    def holds_for(self, covariances: Array) -> bool:
        """Whether one run's covariances have this structure."""
        if self.compact or ("E" not in self[:3] and not self.spherical):
            return True
        stack, sizes = covariances[None], np.ones((1, len(covariances)))
        spreads = np.sqrt(diagonals(stack))[..., None, :]
        units = spreads * (spreads if is_diagonal(stack) else transposed(spreads))
        imposed = self.impose(stack, sizes, stack, np.zeros(stack.shape[-1]))
        return bool((np.abs(imposed - stack) <= 1e-3 * units).all())

    def check_known(self, given: Array, n_components: int, n_features: int) -> None:
        """Refuse fixed covariances, with NaN for the free, that no fit could keep."""
        covariances, name = (
            self.from_public(given, n_components, n_features),
            "fixed['covariances']",
        )
        is_nan = np.isnan(covariances).reshape(n_components, -1)
        known = ~is_nan.any(axis=1)
        if not (known | is_nan.all(axis=1)).all():
            raise ValueError(f"In {name}, a covariance must be given whole, or be all NaN.")
        if not known.any():
            return
        check_positive_definite(covariances[known], name)
        if ("E" in self[:3] and not known.all()) or not self.holds_for(covariances[known]):
            raise ValueError(
                f"{name} must have the structure of covariance_type, and if the components "
                "share any of it, all must be given. Use covariance_type='full'."
            )

    def public_shape(self, n_components: int, n_features: int) -> tuple[int, ...]:
        """The shape of ``covariances_``."""
        if not self.compact:
            return n_components, n_features, n_features
        shape_of_one = (
            ()
            if self.spherical
            else (n_features,)
            if self.diagonal
            else (n_features, n_features)
        )
        return shape_of_one if self.tied else (n_components, *shape_of_one)

    def to_public(self, covariances: Array) -> Array:
        if not self.compact:
            return as_matrices(covariances)
        if self.diagonal:
            covariances = covariances[:, 0, 0] if self.spherical else covariances[:, 0]
        return covariances[0] if self.tied else covariances

    def attributes(self, covariances: Array) -> dict[str, Array]:
        """These and their inverses in the public shape, under scikit-learn's names."""
        factors = precision_factors(covariances)
        return {
            "covariances": self.to_public(covariances),
            "precisions_cholesky": self.to_public(factors),
            "precisions": self.to_public(precisions_from(factors)),
        }

    def from_public(self, covariances: Array, n_components: int, n_features: int) -> Array:
        if not self.diagonal:
            return np.broadcast_to(covariances, (n_components, n_features, n_features))
        variances = covariances if self.compact else diagonals(covariances)
        return np.broadcast_to(
            np.reshape(variances, (n_components, 1, -1)), (n_components, 1, n_features)
        )

    def restore(self, covariances: Array, scaling: Scaling) -> Array:
        """Covariances in the data's units, with the columns that the fit left out."""
        if self.spherical and self.compact:  # it has no room for a column's own variance
            variances = covariances[..., :1] * scaling.scale[0] ** 2
            return variances.repeat(scaling.n_columns, axis=-1)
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
        rounding_errors = (
            MIN_RELATIVE_VARIANCE * (np.sqrt(diagonals(covariances)) @ np.abs(basis).T) ** 2
        )
        residual_variances = np.maximum(
            scaling.residual**2, rounding_errors * (scaling.residual > 0)
        )
        matrices = basis @ covariances @ basis.T + as_matrices(
            residual_variances[..., None, :]
        )
        return (matrices + transposed(matrices)) / 2


MCLUST_NAMES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE"),
    *("VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
SKLEARN_NAMES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
STRUCTURES = {name: Structure(name[0], name[1], name[2]) for name in MCLUST_NAMES}
STRUCTURES |= {k: STRUCTURES[v]._replace(compact=True) for k, v in SKLEARN_NAMES.items()}


def standardize(covariances: Array, scaling: Scaling) -> Array:
    """Covariances in working coordinates."""
    chosen = covariances[..., scaling.kept] / scaling.scale
    if is_diagonal(covariances):
        return chosen / scaling.scale
    return chosen[..., scaling.kept, :] / scaling.scale[:, None]
