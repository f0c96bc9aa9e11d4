"""The types and levels of a table's columns, and the coding of such a table as floats.

The engine sees only the *coded* table. Its columns are, in this order:

1. the Gaussian columns, which are the continuous and the zero-inflated ones. A zero of a
   zero-inflated column is coded as missing here.
2. the columns of levels: each categorical column, and for each zero-inflated column a flag that
   says whether it is 0. A level is coded by a whole number from 0 up, a gap by NaN, and a level
   that was not seen in the fit by the number of levels.
3. the counts.

Within each block the columns keep the order that they have in the table.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config

from ..._typing import Array
from .reading import Storage, TableColumn, as_objects

FEATURE_TYPES = ("continuous", "categorical", "zero_inflated", "count")
IS_ZERO, IS_NONZERO = 1, 0  # the codes of a zero-inflated column's flag
# Beyond this, a Poisson log-probability is lost in rounding error.
_MAX_COUNT = 1e9


@dataclass(frozen=True)
class Feature:
    """What a fit knows of one column of the table."""

    name: Any  # its position if the table has no names
    type: str  # one of FEATURE_TYPES
    storage: Storage
    levels: Sequence[
        Any
    ] = ()  # of a categorical column, in the order in which they are shown
    codes: Sequence[int] = ()  # the code of each of those levels
    # Of a categorical column or a flag, each code's share of the training rows. Of a count
    # column, its mean. These are the centres of the priors.
    overall: Sequence[float] = ()


@dataclass(frozen=True)
class Schema:
    """The columns of a table that a mixture was fitted to."""

    features: Sequence[Feature]
    total: float  # the weight of the training rows
    library: str | None  # such as "pandas" or "polars"; None if the table was an array

    def to_plain(self) -> dict[str, Any]:
        """Return the schema as plain Python values, for a fitted estimator to keep."""
        features = [dict(vars(feature)) for feature in self.features]
        return {"features": features, "total": self.total, "library": self.library}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Schema":
        """Return the schema from which ``to_plain`` made ``plain``."""
        features = [Feature(**feature) for feature in plain["features"]]
        return cls(features, plain["total"], plain["library"])

    def _positions(self, *types: str) -> list[int]:
        """Return the positions in the table of the columns that have one of these types."""
        return [f for f, feature in enumerate(self.features) if feature.type in types]

    @cached_property
    def gaussian(self) -> list[int]:
        """The positions in the table of the continuous and the zero-inflated columns."""
        return self._positions("continuous", "zero_inflated")

    @cached_property
    def leveled(self) -> list[int]:
        """The positions in the table of the categorical and the zero-inflated columns."""
        return self._positions("categorical", "zero_inflated")

    @cached_property
    def counts(self) -> list[int]:
        """The positions in the table of the count columns."""
        return self._positions("count")

    @property
    def n_discrete(self) -> int:
        """The number of coded columns after the Gaussian ones."""
        return len(self.leveled) + len(self.counts)

    @property
    def coded_features(self) -> list[Feature]:
        """The table's column behind each coded column. A zero-inflated one comes twice."""
        return [self.features[f] for f in (*self.gaussian, *self.leveled, *self.counts)]

    @property
    def coded_names(self) -> list[str] | None:
        """The name of each coded column's source; None for an array of Gaussian columns."""
        names = [feature.name for feature in self.coded_features]
        if self.library is None:
            return [f"x{name}" for name in names] if self.n_discrete else None
        return list(map(str, names))

    def gaps(self, coded: Array) -> dict[int, Array]:
        """Return a mask of the missing rows, (n_rows,), by position of each column with any."""
        masks = {}
        for f, feature in enumerate(self.features):
            is_continuous = feature.type == "continuous"
            column = self.gaussian_column(f) if is_continuous else self.discrete_column(f)
            if (is_gap := np.isnan(coded[:, column])).any():
                masks[f] = is_gap
        return masks

    def gaussian_column(self, position: int) -> int:
        """Return the coded column that holds the amounts of a table's Gaussian column."""
        return bisect_left(self.gaussian, position)

    def discrete_column(self, position: int) -> int:
        """Return the coded column that holds the levels, flag or counts of a table's column."""
        return len(self.gaussian) + self._discrete_order[position]

    @cached_property
    def _discrete_order(self) -> dict[int, int]:
        return {f: place for place, f in enumerate([*self.leveled, *self.counts])}

    def encode(self, columns: Sequence[TableColumn]) -> Array:
        """Return the coded table, of shape (n_rows, n_coded_columns).

        Raises ValueError, naming the column, for text among numbers or an invalid count.
        """
        assume_finite = get_config()["assume_finite"]
        coded = np.empty((len(self.gaussian) + self.n_discrete, len(columns[0])))
        for f, (feature, column) in enumerate(zip(self.features, columns, strict=True)):
            if feature.type == "categorical":
                coded[self.discrete_column(f)] = _level_codes(feature, column)
                continue
            numbers = column.as_numbers() if assume_finite else finite_numbers(column)
            if feature.type == "count":
                coded[self.discrete_column(f)] = checked_counts(column.name, numbers)
            elif feature.type == "zero_inflated":
                is_zero = numbers == 0
                coded[self.gaussian_column(f)] = np.where(is_zero, np.nan, numbers)
                coded[self.discrete_column(f)] = np.where(
                    np.isnan(numbers), np.nan, is_zero
                )
            else:
                coded[self.gaussian_column(f)] = numbers
        return coded.T

    def decode(self, coded: Array) -> list[Array]:
        """Return the table's columns, each of shape (n_rows,), from coded rows without gaps.

        Levels come back as objects, with None for an unseen one, and all else as floats.
        """
        columns = []
        for f, feature in enumerate(self.features):
            if feature.type == "continuous":
                columns.append(coded[:, self.gaussian_column(f)])
                continue
            codes = coded[:, self.discrete_column(f)]
            if feature.type == "zero_inflated":
                amounts = coded[:, self.gaussian_column(f)]
                columns.append(np.where(codes == IS_ZERO, 0.0, amounts))
            elif feature.type == "categorical":
                by_code = [feature.levels[i] for i in np.argsort(feature.codes)]
                columns.append(as_objects([*by_code, None])[codes.astype(np.intp)])
            else:
                columns.append(codes)
        return columns


class CodedTable(NamedTuple):
    """Rows that are coded already, as the classifier or the detector gives a mixture."""

    values: Array  # (n_rows, n_coded_columns)
    schema: Schema

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the table before it was coded, (n_rows, n_columns)."""
        return len(self.values), len(self.schema.features)

    @property
    def ndim(self) -> int:
        """The number of axes, which ``np.ndim`` would otherwise look for in the tuple."""
        return 2


def finite_numbers(column: TableColumn) -> Array:
    """Return a column as floats with NaN for gaps; refuse text and infinities by name."""
    numbers = column.as_numbers()
    if (is_infinite := np.isinf(numbers)).any():
        raise ValueError(
            f"Input X contains infinity, in row {is_infinite.argmax()} (counting from 0) of "
            f"column {column.name!r}. Replace it by NaN, or remove that row."
        )
    return numbers


def checked_counts(name: Any, numbers: Array) -> Array:
    """Return ``numbers``; raise ValueError unless each is a gap or a valid count."""
    is_invalid = (numbers < 0) | (numbers > np.floor(numbers)) | (numbers > _MAX_COUNT)
    if is_invalid.any():
        row = is_invalid.argmax()
        raise ValueError(
            f"Column {name!r} of X is declared a count, but row {row} (counting from 0) holds "
            f"{numbers[row]:g}. Counts are whole numbers from 0 to {_MAX_COUNT:g}. Correct the "
            "value or replace it by NaN, or declare the column 'continuous'."
        )
    return numbers


def _level_codes(feature: Feature, column: TableColumn) -> Array:
    """Return each row's code as a float: NaN for a gap, and len(levels) for an unseen level."""
    labels, index = column.as_labels()
    exact = dict(zip(feature.levels, feature.codes))
    loose = {_loose_key(level): code for level, code in exact.items()}
    unseen = len(feature.levels)
    codes = [
        exact[label] if label in exact else loose.get(_loose_key(label), unseen)
        for label in labels
    ]
    return np.array([*codes, np.nan])[index]


def _loose_key(label: Any) -> Any:
    """Return a key on which a level agrees with itself after a trip through a file.

    The number 1, the text "1" and the text "1.0" have one key, as have True and "True", and a
    fraction and its float32 rounding.
    """
    if not isinstance(label, float):
        with suppress(ValueError):
            return int(label)  # since a float could round a long code to another level
    try:
        number = float({"True": True, "False": False}.get(label, label))
    except ValueError:
        return label
    return (
        number if number.is_integer() or abs(number) > 1e30 else float(np.float32(number))
    )
