"""Split a frame or an array into columns of numbers and columns of labels.

This is the first step of every call to ``MixedTypeMixture``. A column of labels is reduced at
once to its distinct values and an index, so that nothing later loops over the rows in Python.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Array
from ..frames import as_numbers
from ..kinds import Column, column_from_values, column_names

# What a column is stored as. "ordered" is a categorical dtype whose levels have an order.
Storage = Literal["float", "integer", "boolean", "text", "category", "ordered"]
# From here on, floats cannot tell neighbouring integers apart.
_MAX_EXACT_INTEGER = 2.0**53


@dataclass(frozen=True)
class TableColumn:
    """One column of a table, as either ``numbers`` or ``labels`` with an ``index``.

    Integers that are too long for a float have both, so that as levels they stay exact.
    """

    name: Any
    storage: Storage
    numbers: Array | None = None  # floats of shape (n_rows,), with NaN for a gap
    labels: tuple[Any, ...] = ()  # the distinct values, in the order in which to show them
    index: Array | None = None  # each row's position in ``labels``, or -1 for a gap

    def __len__(self) -> int:
        return len(self.index if self.numbers is None else self.numbers)  # type: ignore[arg-type]

    def as_labels(self) -> tuple[tuple[Any, ...], Array]:
        """Return the distinct values, and each row's position among them or -1 for a gap."""
        if self.index is not None:
            return self.labels, self.index
        assert self.numbers is not None
        is_gap = np.isnan(self.numbers)
        distinct = np.unique(self.numbers[~is_gap])
        index = np.where(is_gap, -1, distinct.searchsorted(self.numbers))
        convert = int if self.storage == "integer" else float
        return tuple(map(convert, distinct.tolist())), index

    def as_numbers(self) -> Array:
        """Return floats of shape (n_rows,); raise ValueError if a label is not a number."""
        if self.numbers is not None:
            return self.numbers
        try:
            return np.array([*map(float, self.labels), np.nan])[self.index]
        except (TypeError, ValueError):  # the other estimators' refusal names row and cure
            return _as_floats(column_from_values(self.name, "text", self.cells()))

    def cells(self) -> Array:
        """Return each row's label, or None for a gap, as objects of shape (n_rows,)."""
        labels, index = self.as_labels()
        return as_objects([*labels, None])[index]


def as_objects(values: Any) -> Array:
    """Return a 1-D array of objects, even if the values are tuples or of mixed types."""
    return np.fromiter(values, object, len(values))


def frame_columns(X: Any) -> Iterator[TableColumn]:
    """Yield the columns of a data frame of any library that narwhals reads."""
    if nw.dependencies.is_pandas_like_dataframe(X):
        for f, name in enumerate(column_names(X)):
            yield _pandas_column(name, X.iloc[:, f])
    else:
        yield from map(_narwhals_column, nw.from_native(X, eager_only=True).iter_columns())


def array_columns(X: Array) -> Iterator[TableColumn]:
    """Yield the columns of a 2-D array of any dtype, named by their positions."""
    for f, values in enumerate(X.T):
        if values.dtype.kind in "fiu":
            numbers = values.astype(float, copy=False)
            yield _numeric_column(f, values.dtype.kind != "f", numbers, values.tolist)
        else:
            yield _column_of_objects(f, values.dtype, values)


def _numeric_column(
    name: Any, is_integer: bool, numbers: Array, exact_cells: Callable[[], list[Any]]
) -> TableColumn:
    """Return the column for ``numbers``, of shape (n_rows,).

    ``exact_cells`` returns the values as they were stored. It is called only for integers that
    ``numbers`` may have rounded, such as codes of 18 digits.
    """
    if not is_integer or not (np.abs(numbers) >= _MAX_EXACT_INTEGER).any():
        return TableColumn(name, "integer" if is_integer else "float", numbers)
    is_seen, index = ~np.isnan(numbers), np.full(numbers.size, -1)
    cells = as_objects(exact_cells())[is_seen]
    distinct, index[is_seen] = np.unique(cells, return_inverse=True)
    return TableColumn(name, "integer", numbers, tuple(map(int, distinct)), index)


def _pandas_column(name: Any, series: Any) -> TableColumn:
    """Return the column for a pandas series."""
    dtype = series.dtype
    if str(dtype) == "category":
        labels, index = tuple(dtype.categories.tolist()), series.cat.codes.to_numpy()
        labels = tuple(map(plain_label, labels))
        return TableColumn(
            name, "ordered" if dtype.ordered else "category", None, labels, index
        )
    if dtype.kind in "fiu":
        numbers = series.to_numpy(float, na_value=np.nan)
        return _numeric_column(name, dtype.kind != "f", numbers, series.tolist)
    try:
        index, distinct = series.factorize()
    except (TypeError, NotImplementedError):  # cells that cannot be hashed, such as lists
        return _column_of_objects(name, dtype, series.to_numpy(object))
    return _from_distinct(name, dtype, np.asarray(distinct), index)


def _narwhals_column(series: Any) -> TableColumn:
    """Return the column for a narwhals series, as of polars or Arrow."""
    name, dtype = series.name, series.dtype
    if dtype.is_numeric():
        numbers = series.cast(nw.Float64).to_numpy()
        return _numeric_column(name, dtype.is_integer(), numbers, series.to_list)
    if dtype not in (nw.String, nw.Categorical, nw.Enum):
        return _column_of_objects(name, dtype, series.to_numpy())
    text = series.cast(nw.String)
    is_gap = text.is_null().to_numpy()
    is_enum = dtype == nw.Enum
    labels = list(dtype.categories) if is_enum else sorted(text.drop_nulls().unique())
    index = np.full(len(text), -1)
    if not is_gap.all():
        positions = list(range(len(labels)))
        known = text.drop_nulls().replace_strict(labels, positions, return_dtype=nw.Int64)
        index[~is_gap] = known.to_numpy()
    storage: Storage = "text" if dtype == nw.String else "category"
    return TableColumn(name, "ordered" if is_enum else storage, None, tuple(labels), index)


def _column_of_objects(name: Any, dtype: Any, values: Array) -> TableColumn:
    """Return the column for a 1-D array of text, booleans or objects of any kind."""
    positions: dict[Any, int] = {}
    try:
        cells = (
            values.tolist() if values.dtype.kind in "bSUTO" and values.ndim == 1 else None
        )
        found = [positions.setdefault(cell, len(positions)) for cell in cells]  # type: ignore[union-attr]
    except TypeError:  # neither numbers nor labels, and so refused by name
        return TableColumn(
            name, "float", _as_floats(column_from_values(name, dtype, values))
        )
    return _from_distinct(name, dtype, as_objects(positions), np.array(found, np.intp))


def _from_distinct(name: Any, dtype: Any, distinct: Array, index: Array) -> TableColumn:
    """Return the column whose rows are ``distinct[index]``, where -1 or a null is a gap."""
    if distinct.dtype.kind == "O":
        distinct = as_objects([v.decode() if isinstance(v, bytes) else v for v in distinct])
    column = column_from_values(name, dtype, distinct)
    values = [v.item() if isinstance(v, np.generic) else v for v in column.values.tolist()]
    present = [i for i, value in enumerate(values) if value is not None]
    is_boolean = bool(present) and all(isinstance(values[i], bool) for i in present)
    if column.kind != "text" and not is_boolean:
        is_integer = bool(present) and all(isinstance(values[i], Integral) for i in present)
        numbers = np.append(_as_floats(column), np.nan)[index]
        return _numeric_column(
            name, is_integer, numbers, lambda: [values[i] for i in index]
        )
    values = [value if value is None else plain_label(value) for value in values]
    present.sort(key=lambda i: (isinstance(values[i], str), values[i]))
    positions = np.full(len(values) + 1, -1)
    positions[present] = np.arange(len(present))
    labels = tuple(values[i] for i in present)
    return TableColumn(
        name, "boolean" if is_boolean else "text", None, labels, positions[index]
    )


def plain_label(label: Any) -> str | int | float:
    """Return a label, or its text if a pickle would need some library to hold it."""
    return label if isinstance(label, str | int | float) else str(label)


def _as_floats(column: Column) -> Array:
    """Return a column as floats of shape (n_rows,); refuse text, times and objects by name."""
    numbers = as_numbers([column], [None])[:, 0]
    if numbers.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in column {column.name!r} of X.")
    return numbers
