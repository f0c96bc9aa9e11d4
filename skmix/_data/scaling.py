"""The standardised coordinates that the engine works in, and the way back to the data's units.

``preparation.prepare`` calls ``choose_scaling`` once per fit. The families read floors,
rounding and limits from the ``Scaling``, and use it to convert their parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .columns import ColumnSummary, dependent_columns
from .limits import Limits
from .repeats import NO_REPEATS, Repeats

# Beyond these, squares of the data are no longer ordinary floats.
_MAX_MAGNITUDE, _MIN_SCALE, _MAX_Z_SCORE = 1e140, 1e-140, 1e60
# The least standard deviations given to a column that is left out: to a constant one in the
# data's units, and to a dependent one, around its linear relation, relative to its scale.
_CONSTANT_SPREAD, _DEPENDENT_SPREAD = 1e-3, 1e-4
# With more columns than this, a matrix of them all is formed only for full covariances.
MAX_COLUMNS_FOR_MATRIX = 500


_ARRAYS_BY_COLUMN = ("origin", "residual", "resolution", "grid_steps", "bounds")
_ARRAYS_BY_FEATURE = ("scale", "step", "grid_point", "cell", "least_spread", "constant")


class ColumnRules(NamedTuple):
    """How a model allows the columns to be centred, scaled and left out."""

    origin: Array | float | None = None  # a fixed zero point; None centres each column
    common_scale: bool = False  # one scale for all columns, if the model depends on units
    drop_constant: Array | bool = True  # leave out constant columns: all, or by a mask
    drop_dependent: bool = True  # whether to leave out columns that are linear in others
    categories: bool = True  # whether a column of a few repeated values counts as rounded
    rescale: bool = True  # False keeps the units, as counts need
    correlated: bool = True  # whether a component needs more rows for more features
    n_discrete: int = 0  # so many last columns hold codes or counts, and stay as they are


@dataclass(frozen=True)
class Scaling:
    """The map between the data's units and standardised coordinates, and facts on each column.

    A row of data is ``origin + basis @ z``, where z has one entry for each kept column, or
    feature. A constant or dependent column says nothing about the groups, and would make every
    covariance singular. It is left out of z, and is given the standard deviation ``residual``
    when the parameters are converted back.
    """

    kept: Array  # the indices of the kept columns, shape (n_features,)
    # These describe all columns, in the data's units. Arrays have n_columns along axis 0.
    origin: Array  # the row at z = 0
    slopes: dict[int, Array]  # by left-out dependent column, its slopes on z: (n_features,)
    residual: Array  # the standard deviation of a left-out column; 0 for a kept one
    resolution: Array  # the rounding step that sets a floor on the variances, or 0
    grid_steps: Array  # the rounding step, even where it sets no floor, or 0
    bounds: Array  # the minimum and maximum, shape (n_columns, 2)
    redundant: dict[int, str]  # by constant or dependent column, a phrase for a warning
    # These describe the kept columns, in standardised coordinates unless they say otherwise.
    # Arrays have shape (n_features,).
    scale: Array  # the length of one standardised unit, in the data's units
    step: Array  # ``resolution``, standardised
    grid_point: Array  # any one point of the rounding grid
    repeats: Sequence[Repeats]  # the variance floors around repeated values
    tied_values: Sequence[Array]  # the most repeated values, in the data's units
    cell: Array  # the grid's step, or if there is none and values repeat, their usual gap
    least_spread: Array  # a standard deviation that only a collapsed component has
    constant: Array  # a mask of the features that are constant, but could not be left out
    limits: Limits | None = None  # any detection limits and truncation
    has_gaps: bool = False  # whether any value may be missing
    n_discrete: int = (
        0  # so many last columns hold codes or counts, and are not standardised
    )
    has_numeric_gaps: bool = True  # False if only those discrete columns can have gaps

    @classmethod
    def identity(cls, n_features: int, limits: Limits | None = None) -> "Scaling":
        """Return the scaling whose standardised coordinates are the data's units themselves."""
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
        """Return a scaling that keeps only the columns ``kept``, in the data's units.

        ``self`` must leave the units unchanged too, as the result of ``identity`` does.
        """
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

    def with_discrete(self, n_discrete: int, has_gaps: bool) -> "Scaling":
        """Return this scaling followed by columns of codes or counts, which stay as they are.

        ``has_gaps`` says whether any column, old or new, may have a missing value.
        """
        discrete = Scaling.identity(n_discrete)
        arrays = {
            name: np.concatenate([getattr(self, name), getattr(discrete, name)])
            for name in (*_ARRAYS_BY_COLUMN, *_ARRAYS_BY_FEATURE)
        }
        return replace(
            self,
            **arrays,  # type: ignore[arg-type]
            kept=np.append(self.kept, self.n_columns + discrete.kept),
            slopes={
                f: np.pad(slopes, (0, n_discrete)) for f, slopes in self.slopes.items()
            },
            repeats=[*self.repeats, *discrete.repeats],
            has_gaps=has_gaps,
            n_discrete=n_discrete,
        )

    def leading(self, n_columns: int) -> "Scaling":
        """Return the scaling of the first ``n_columns`` alone, without the discrete ones."""
        if n_columns == self.n_columns:
            return self
        n_kept = int(self.kept.searchsorted(n_columns))
        arrays = {name: getattr(self, name)[:n_columns] for name in _ARRAYS_BY_COLUMN}
        for name in (*_ARRAYS_BY_FEATURE, "kept", "repeats"):
            arrays[name] = getattr(self, name)[:n_kept]
        return replace(
            self,
            **arrays,
            slopes={f: slopes[:n_kept] for f, slopes in self.slopes.items()},
            has_gaps=self.has_gaps and self.has_numeric_gaps and n_kept > 0,
            n_discrete=0,
        )

    @property
    def n_columns(self) -> int:
        """The number of columns in the data, kept or not."""
        return self.origin.size

    @property
    def kept_grid_steps(self) -> Array:
        """Each kept column's standardised rounding step, or 0; shape (n_features,)."""
        return self.grid_steps[self.kept] / self.scale

    @property
    def incomplete(self) -> bool:
        """Whether a likelihood must allow for gaps, detection limits or truncation."""
        return self.has_gaps or self.limits is not None

    @property
    def basis(self) -> Array:
        """The matrix that maps a standardised row to its offset from ``origin``.

        The offset is in the data's units, and the shape is (n_columns, n_features). The matrix
        is dense, so only models with full covariances can afford it.
        """
        return self._expand(np.eye(self.kept.size)).T

    def _expand(self, rows: Array) -> Array:
        """Return standardised rows as offsets from ``origin``, in the data's units.

        The shape goes from ``(..., n_features)`` to ``(..., n_columns)``. A left-out dependent
        column follows its slopes, and a left-out constant column gets 0.
        """
        full = np.zeros((*rows.shape[:-1], self.origin.size))
        full[..., self.kept] = rows * self.scale
        for f, slopes in self.slopes.items():
            full[..., f] = rows @ slopes
        return full

    @property
    def log_jacobian(self) -> float:
        """The term to add to one row's standardised log-density to get it in the data's units.

        It includes, for each left-out column, the log-density at the mean of a Gaussian with
        the standard deviation ``residual``.
        """
        spreads = np.sqrt(2 * np.pi) * self.residual[self.residual > 0]
        return -float(np.log(self.scale).sum() + np.log(spreads).sum())

    def standardize(self, rows: Array) -> Array:
        """Return rows or means in standardised coordinates, without the left-out columns.

        The shape goes from ``(..., n_columns)`` to ``(..., n_features)``.
        """
        return (rows[..., self.kept] - self.origin[self.kept]) / self.scale

    def restore(self, rows: Array) -> Array:
        """Return standardised rows or means in the data's units, with all columns.

        The shape goes from ``(..., n_features)`` to ``(..., n_columns)``.
        """
        return self.origin + self._expand(rows)


def choose_scaling(
    columns: Sequence[ColumnSummary],
    rows_transposed: Array,
    rules: ColumnRules,
    precision: float,
    component_per_row: bool,
    limits: Limits | None,
    has_gaps: bool,
) -> Scaling:
    """Return the scaling for these columns, and standardise ``rows_transposed`` in place.

    At least one column is always kept.

    Parameters
    ----------
    columns : sequence of ColumnSummary, of length n_columns
        The summary of each column.
    rows_transposed : array of shape (n_columns, n_rows)
        The distinct rows, in the data's units on entry.
    rules : ColumnRules
        How the columns may be centred, scaled and left out.
    precision : float
        The relative rounding error with which the values were stored.
    component_per_row : bool
        Whether there are no more distinct rows than components. Categories and repeated
        values are then the groups, and set no floor.
    limits : Limits or None
        Any detection limits and truncation, in the data's units.
    has_gaps : bool
        Whether any value is missing.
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
    if rules.drop_dependent or varying.size <= MAX_COLUMNS_FOR_MATRIX:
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
    """Raise ValueError if the data's ``largest`` magnitude is too large to square safely."""
    if largest > _MAX_MAGNITUDE:
        raise ValueError(
            f"X has a value of size {largest:.3g}, beyond the limit of {_MAX_MAGNITUDE:g}. "
            "Rescale the data, or remove that row."
        )


def _check_magnitudes(scale: Array, max_distance: Array) -> None:
    """Raise ValueError if a column's scale is too small, or a value too far out, to square.

    ``max_distance`` is each column's greatest distance from its centre. Both arguments have
    shape (n_columns,), in the data's units.
    """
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
