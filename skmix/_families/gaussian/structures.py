"""The covariance types: what they demand, their shapes in ``covariances_``, and their units.

A Gaussian family holds one ``Structure``. The M-step calls its ``impose``, and the estimators
use it to check given covariances and to present fitted ones.

A covariance is a volume times a shape, turned by an orientation (Celeux and Govaert, 1995).
Each of the three is equal among the components (E) or varies (V); a shape can also be a sphere,
and an orientation that of the axes (I). That makes mclust's fourteen models, and scikit-learn's
four are among them.

Inside a family, covariances always have the shape (n_components, 1 or n_features, n_features),
whatever is shared among them. The axis of length 1 is for diagonal ones.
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
    min_spread_ratios,
    precision_factors,
    precisions_from,
    transposed,
    uncorrelated_covariances,
)


class Structure(NamedTuple):
    """What a covariance type demands of the covariances."""

    volume: str  # "E" if it is equal among the components, or "V" if it varies
    shape: str  # "E", "V", or "I" for a sphere
    orientation: str  # "E", "V", or "I" for the coordinate axes
    compact: bool = False  # whether ``covariances_`` leaves out what is zero or repeated

    @property
    def tied(self) -> bool:
        """Whether all components have the same covariance."""
        return "V" not in self[:3]

    @property
    def diagonal(self) -> bool:
        return self.orientation == "I"

    @property
    def spherical(self) -> bool:
        return self.shape == "I"

    @property
    def linear(self) -> bool:
        """Whether each entry is free, zero or equal to others, so that the M-step averages."""
        return self.tied or "E" not in self[:3]

    @property
    def depends_on_units(self) -> bool:
        """Whether rescaling one column changes the model.

        It does for spheres, and where only one of the shape and the orientation is shared.
        """
        return self.spherical or {self.shape, self.orientation} == {"E", "V"}

    @property
    def column_rules(self) -> ColumnRules:
        """The ways in which columns may be rescaled or left out under this structure."""
        return ColumnRules(
            common_scale=self.depends_on_units,
            drop_dependent=not self.diagonal,
            correlated=not self.diagonal,
        )

    def all_equal(self) -> "Structure":
        """Return the structure in which all that varies in this one is equal instead."""
        volume, shape, orientation = ("I" if letter == "I" else "E" for letter in self[:3])
        return Structure(volume, shape, orientation)

    def n_parameters(self, n_components: int, n_features: int) -> int:
        """Return the number of free parameters in all the covariances together."""
        copies = {"I": 0, "E": 1, "V": n_components}
        n_angles = n_features * (n_features - 1) // 2
        return (
            copies[self.volume]
            + copies[self.shape] * (n_features - 1)
            + copies[self.orientation] * n_angles
        )

    def entries(self, n_features: int) -> tuple[Array, Array]:
        """Return the row indices and the column indices of one covariance's distinct entries.

        These are the lower triangle, the diagonal, or for a sphere the first entry alone.
        """
        if self.diagonal:
            return (np.arange(1 if self.spherical else n_features),) * 2
        rows, columns = np.tril_indices(n_features)
        return rows, columns

    def impose(self, free: Array, sizes: Array, previous: Array, floor: Array) -> Array:
        """Return the M-step's covariances, which have this structure and respect the floor.

        Parameters
        ----------
        free : array of shape (n_runs, n_components, 1 or n_features, n_features)
            Each component's unconstrained estimate. The result has the same shape.
        sizes : array of shape (n_runs, n_components)
            Each component's number of rows.
        previous : array shaped like ``free``
            The covariances before this step, at which any iteration begins.
        floor : array of shape (n_features,)
            The least variances.
        """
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
            min_spread_ratios(fitted, uncorrelated_covariances(floor, fitted)) ** -2, 1.0
        )
        shortfall = (
            shortfall.max(axis=1, keepdims=True) if self.volume == "E" else shortfall
        )
        return fitted * shortfall[..., None, None]

    def holds_for(self, covariances: Array) -> bool:
        """Return whether one run's covariances have this structure, to a relative 1e-3.

        ``covariances`` has the shape (n_components, 1 or n_features, n_features). One of
        scikit-learn's four types (``compact``) always holds, since its public shape can express
        nothing else.
        """
        if self.compact or ("E" not in self[:3] and not self.spherical):
            return True
        stack, sizes = covariances[None], np.ones((1, len(covariances)))
        spreads = np.sqrt(diagonals(stack))[..., None, :]
        units = spreads * (spreads if is_diagonal(stack) else transposed(spreads))
        imposed = self.impose(stack, sizes, stack, np.zeros(stack.shape[-1]))
        return bool((np.abs(imposed - stack) <= 1e-3 * units).all())

    def check_fixed_covariances(
        self, given: Array, n_components: int, n_features: int
    ) -> None:
        """Raise ValueError if no fit with this structure could keep these fixed covariances.

        ``given`` has the shape of ``covariances_``, with NaN for the covariances that are free.
        """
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
        """Return the shape of the estimator's ``covariances_``."""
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
        """Return one run's covariances in the shape of ``covariances_``, in the same units.

        The argument has the shape (n_components, 1 or n_features, n_features).
        """
        if not self.compact:
            return as_matrices(covariances)
        if self.diagonal:
            covariances = covariances[:, 0, 0] if self.spherical else covariances[:, 0]
        return covariances[0] if self.tied else covariances

    def attributes(self, covariances: Array) -> dict[str, Array]:
        """Return the "covariances", "precisions_cholesky" and "precisions", as in scikit-learn.

        The argument has the shape (n_components, 1 or n_features, n_features), and each result
        has that of ``covariances_``.
        """
        factors = precision_factors(covariances)
        return {
            "covariances": self.to_public(covariances),
            "precisions_cholesky": self.to_public(factors),
            "precisions": self.to_public(precisions_from(factors)),
        }

    def from_public(self, covariances: Array, n_components: int, n_features: int) -> Array:
        """Return covariances that were shaped like ``covariances_`` in the family's shape.

        The result is a read-only view, of shape (n_components, 1 or n_features, n_features).
        """
        if not self.diagonal:
            return np.broadcast_to(covariances, (n_components, n_features, n_features))
        variances = covariances if self.compact else diagonals(covariances)
        return np.broadcast_to(
            np.reshape(variances, (n_components, 1, -1)), (n_components, 1, n_features)
        )

    def restore(self, covariances: Array, scaling: Scaling) -> Array:
        """Return standardised covariances in the data's units, with the left-out columns.

        The shape goes from (n_components, 1 or n_features, n_features) to
        (n_components, 1 or n_columns, n_columns).
        """
        if self.spherical and self.compact:  # one variance must serve every column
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
    """Return covariances in standardised coordinates, from those in the data's units.

    Only the kept columns remain, so the shape is (..., 1 or n_features, n_features).
    """
    chosen = covariances[..., scaling.kept] / scaling.scale
    if is_diagonal(covariances):
        return chosen / scaling.scale
    return chosen[..., scaling.kept, :] / scaling.scale[:, None]
