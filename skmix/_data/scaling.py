"""The standardised coordinates that the engine works in, and the way back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .columns import Column, dependent_columns
from .limits import Limits
from .repeats import NO_REPEATS, Repeats

# Beyond these, squares of the data are no longer ordinary floats.
_MAX_MAGNITUDE, _MIN_SCALE, _MAX_Z_SCORE = 1e140, 1e-140, 1e60
# The standard deviation given to a column that has none of its own.
_CONSTANT_SPREAD, _DEPENDENT_SPREAD = 1e-3, 1e-4
# With more columns than this, a matrix of them all is formed only for full covariances.
WIDE = 500


class ColumnRules(NamedTuple):
    """What a model allows to be done to the columns."""

    origin: Array | float | None = None  # a fixed zero point; None centres each column
    common_scale: bool = False
    drop_constant: Array | bool = True  # for all columns, or for each
    drop_dependent: bool = True
    categories: bool = True  # whether a column of a few repeated values counts as rounded
    rescale: bool = True  # False keeps the units, as counts need
    correlated: bool = True  # whether a component needs more rows for more features


@dataclass(frozen=True)
class Scaling:
    """Data are ``origin + basis @ z``, where z has one entry for each kept column.

    A constant or dependent column says nothing about the groups, and would make every
    covariance singular. It is left out, and returns with the spread ``residual``.
    """

    kept: Array
    origin: Array
    slopes: dict[int, Array]  # of each dependent column that is left out, on z
    residual: Array
    resolution: Array  # every column's rounding step, in the data's units
    grid_steps: Array  # the same, and also where it sets no floor on the variances
    bounds: Array  # every column's least and greatest value, in the data's units
    redundant: dict[int, str]
    # The rest describe the kept columns; all but the scale are in standardised units.
    scale: Array
    step: Array
    grid_point: Array
    repeats: Sequence[Repeats]
    tied_values: Sequence[Array]  # the commonest, in the data's units
    cell: Array  # the step, or if there is none and values repeat, their usual gap
    least_spread: Array  # a spread that only a collapsed component has
    constant: Array
    limits: Limits | None = None
    has_gaps: bool = False  # whether any value may be missing

    @classmethod
    def identity(cls, n_features: int, limits: Limits | None = None) -> "Scaling":
        """The scaling under which working coordinates are the data's own units."""
        zeros = np.zeros(n_features)
        return cls(
            kept=np.arange(n_features),
            origin=zeros,
            slopes={},
            residual=zeros,
            resolution=zeros,
            grid_steps=zeros,
            bounds=np.full((n_features, 2), [-np.inf, np.inf]),
            redundant={},
            scale=zeros + 1,
            step=zeros,
            grid_point=zeros,
            repeats=[NO_REPEATS] * n_features,
            tied_values=[],
            cell=zeros,
            least_spread=zeros,
            constant=zeros > 0,
            limits=limits,
        )

    def restricted(self, kept: Array) -> "Scaling":
        """Return this ``identity`` scaling with only the columns ``kept`` as features."""
        limits = self.limits and Limits(*np.array(self.limits)[:, kept])
        return replace(
            Scaling.identity(kept.size, limits),
            kept=kept,
            origin=self.origin,
            residual=self.residual,
            resolution=self.resolution,
            grid_steps=self.grid_steps,
            bounds=self.bounds,
            grid_point=self.grid_point[kept],
        )

    @property
    def n_columns(self) -> int:
        """How many columns the data have, kept or not."""
        return self.origin.size

    @property
    def kept_grid_steps(self) -> Array:
        """The ``grid_steps`` of the kept columns, in standardised units."""
        return self.grid_steps[self.kept] / self.scale

    @property
    def incomplete(self) -> bool:
        """Whether a likelihood must allow for values or rows that were not seen."""
        return self.has_gaps or self.limits is not None

    @property
    def basis(self) -> Array:
        """As a matrix, which only models with full covariances can afford."""
        return self._expand(np.eye(self.kept.size)).T

    def _expand(self, rows: Array) -> Array:
        full = np.zeros((*rows.shape[:-1], self.origin.size))
        full[..., self.kept] = rows * self.scale
        for f, slopes in self.slopes.items():
            full[..., f] = rows @ slopes
        return full

    @property
    def log_jacobian(self) -> float:
        """What a row's log-density gains on the way back to the data's units."""
        spreads = np.sqrt(2 * np.pi) * self.residual[self.residual > 0]
        return -float(np.log(self.scale).sum() + np.log(spreads).sum())

    def standardize(self, rows: Array) -> Array:
        """Rows, or means, in working coordinates."""
        return (rows[..., self.kept] - self.origin[self.kept]) / self.scale

    def restore(self, rows: Array) -> Array:
        """Rows, or means, in the data's units."""
        return self.origin + self._expand(rows)


def choose_scaling(
    columns: Sequence[Column],
    rows_transposed: Array,
    rules: ColumnRules,
    precision: float,
    component_per_row: bool,
    limits: Limits | None,
    has_gaps: bool,
) -> Scaling:
    """The scaling for these columns. Standardises the transposed ``rows`` in place.

    With a component for each distinct row, categories are the groups and set no floor.
    """
    center, spread, grid_steps, spacing, low, high = np.array([c[:6] for c in columns]).T
    step = np.where([component_per_row and c.categorical for c in columns], 0.0, grid_steps)
    repeated = [component_per_row or c.tied_values.size > 0 for c in columns]
    cell = np.where(grid_steps, grid_steps, spacing * repeated)
    if (
        component_per_row and rows_transposed.shape[1] == 2
    ):  # two rows make a grid of any two groups
        grid_steps, cell = step, _CONSTANT_SPREAD * spacing
    constant, medians = spread == 0, center
    constant_spread = np.maximum(
        np.maximum(_CONSTANT_SPREAD, 1e-9 * np.abs(center)), step / 2
    )
    if rules.origin is None:
        scale = np.where(constant, constant_spread / _CONSTANT_SPREAD, spread)
    else:
        scale = np.maximum(spread, center - rules.origin)
        scale[scale == 0] = 1.0
        center = np.full_like(center, rules.origin)
    scale = scale if rules.rescale else np.ones_like(scale)
    _check_magnitudes(scale, np.maximum(high - center, center - low))
    rows_transposed -= center[:, None]
    rows_transposed /= scale[:, None]

    redundant = dict.fromkeys(np.flatnonzero(constant).tolist(), "is constant")
    varying = np.flatnonzero(~constant)
    errors = (precision * (np.abs(center) + spread) / scale)[varying]
    relations = {}
    if rules.drop_dependent or varying.size <= WIDE:
        relations = dependent_columns(
            rows_transposed[varying] if constant.any() else rows_transposed,
            errors,
            has_gaps,
        )
    dropped = constant & rules.drop_constant
    origin, slopes = center.copy(), {}
    residual = np.where(dropped, constant_spread, 0.0)
    for index, relation in relations.items():
        f = int(varying[index])
        redundant[f] = "is a linear combination of other columns"
        if rules.drop_dependent:
            # Wide enough that the misfit hardly counts in a row's score.
            residual[f] = max(_DEPENDENT_SPREAD, 10 * relation.misfit) * scale[f]
            dropped[f], slopes[f] = True, scale[f] * relation.slopes
            origin[f] += scale[f] * relation.intercept
    if dropped.all():
        dropped[0], residual[0] = False, 0.0
    origin = np.where(dropped & constant, medians, origin)
    if rules.common_scale:
        common_scale = np.exp(np.log(scale[varying] if varying.size else scale).mean())
        rows_transposed *= (scale / common_scale)[:, None]
        slopes = {
            f: column_slopes * common_scale / scale[varying]
            for f, column_slopes in slopes.items()
        }
        scale = np.full_like(scale, common_scale)

    kept = np.flatnonzero(~dropped)
    least_spread = np.maximum(1e-6 * spacing, 1e-15 * np.abs(center)) / scale
    least_spread = np.where(constant, _CONSTANT_SPREAD, np.maximum(least_spread, 1e-14))
    return Scaling(
        kept=kept,
        origin=origin,
        slopes={f: column_slopes[~dropped[varying]] for f, column_slopes in slopes.items()},
        residual=residual,
        resolution=step,
        grid_steps=grid_steps,
        bounds=np.column_stack([low, high]),
        redundant=redundant,
        scale=scale[kept],
        step=(step / scale)[kept],
        grid_point=np.zeros(kept.size),  # a column's centre is one of its values
        repeats=[
            NO_REPEATS
            if component_per_row
            else columns[f].repeats.standardized(center[f], scale[f])
            for f in kept.tolist()
        ],
        tied_values=[columns[f].tied_values for f in kept.tolist()],
        cell=(cell / scale)[kept],
        least_spread=least_spread[kept],
        constant=constant[kept],
        limits=limits and limits.standardized(center, scale, kept),
        has_gaps=has_gaps and kept.size > 1,  # a row with nothing left is dropped
    )


def check_finite_squares(largest: float) -> None:
    """Refuse data whose variance cannot be held in a float."""
    if largest > _MAX_MAGNITUDE:
        raise ValueError(
            f"X has a value of size {largest:.3g}, beyond the limit of {_MAX_MAGNITUDE:g}. "
            "Rescale the data, or remove that row."
        )


def _check_magnitudes(scale: Array, max_distance: Array) -> None:
    for f in np.flatnonzero((scale < _MIN_SCALE) | (max_distance > _MAX_Z_SCORE * scale)):
        if scale[f] < _MIN_SCALE:
            raise ValueError(
                f"Column {f} has a spread of {scale[f]:.3g}, below the limit of "
                f"{_MIN_SCALE:g}. Rescale the data."
            )
        raise ValueError(
            f"Column {f} has a value more than {_MAX_Z_SCORE:g} times its spread from the "
            "rest, which is the limit. Remove that row, or transform the column."
        )
