"""The columns of a frame or an array, each with its kind: number, text, date and so on.

This is the first step in reading a table that is not plain numbers. ``frames`` then converts
each column to floats according to its kind.
"""

import re
from numbers import Number
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .._typing import Array
from .times import times_from_objects, unit_of_objects

Kind = Literal["number", "text", "categorical", "date", "duration", "nested", "object"]
_NUMERIC_DTYPE_NAME = re.compile(
    r"(u?int|float)\d*|double|bool(ean)?|decimal.*", re.IGNORECASE
)


class Column(NamedTuple):
    """One column of a table, in NumPy.

    ``values`` has shape (n_rows,). Dates and durations are datetime64 and timedelta64, with NaT
    for gaps, and any other objects have None for every kind of null. ``given`` has the values
    before those changes, and ``dtype`` is what the table calls their type.
    """

    name: Any
    kind: Kind
    dtype: Any
    values: Array
    given: Array

    @property
    def time_unit(self) -> str | None:
        """Return the dtype's name, such as "timedelta64[ns]", or None if it holds no times."""
        return self.values.dtype.name if self.kind in ("date", "duration") else None


def is_frame(X: Any) -> bool:
    """Return True if ``X`` is a data frame in memory, of any library that narwhals reads."""
    if nw.dependencies.is_polars_lazyframe(X):  # which warns if it is asked for its columns
        return False
    return hasattr(X, "columns") and nw.dependencies.is_into_dataframe(X)


def is_numeric_frame(X: Any) -> bool:
    """Return True if ``X`` lists its columns' dtypes and all of them are numeric.

    This does without narwhals, whose schema costs as much as predicting a row.
    """
    if not hasattr(type(X), "columns"):
        return False
    dtypes = getattr(X, "dtypes", None)
    if dtypes is None:
        dtypes = getattr(getattr(X, "schema", None), "types", None)  # as Arrow lists them
    return dtypes is not None and all(map(_is_numeric, dtypes))


def column_names(X: Any) -> list[Any]:
    """Return the names of a frame's columns, which in pandas may repeat or not be strings."""
    return list(X.columns) if _is_pandas_like(X) else nw.from_native(X).columns


def columns_of(X: Any) -> list[Column]:
    """Return the columns of a frame, or of a 2-D NumPy array, whose names are positions."""
    if isinstance(X, np.ndarray):
        return [
            column_from_values(f, X.dtype, values)
            for f, values in enumerate(np.asarray(X).T)
        ]
    names = column_names(X)
    if _is_pandas_like(X):  # narwhals needs names that differ
        X = X.set_axis(range(len(names)), axis=1)
    columns = []
    for name, series in zip(names, nw.from_native(X, eager_only=True).iter_columns()):
        dtype = series.dtype
        column = column_from_values(
            name, getattr(series.to_native(), "dtype", dtype), series.to_numpy()
        )
        if dtype.is_nested():
            column = column._replace(kind="nested")
        elif dtype in (nw.Categorical, nw.Enum) and not column.time_unit:
            column = column._replace(kind="categorical")
        columns.append(column)
    return columns


def _is_numeric(dtype: Any) -> bool:
    if hasattr(dtype, "kind"):
        return dtype.kind in "biufc"
    return _NUMERIC_DTYPE_NAME.fullmatch(str(dtype)) is not None


def _is_pandas_like(X: Any) -> bool:
    """Return True for pandas and its like, whose column names may be anything."""
    return nw.dependencies.is_pandas_like_dataframe(X)


def column_from_values(name: Any, dtype: Any, given: Array) -> Column:
    """Return a ``Column`` for the array ``given``, with its kind inferred from the values.

    In an array of objects, every null becomes None and Python's times become NumPy's.
    """
    values, types = given, set()
    if given.dtype.kind == "O" and given.ndim == 1:
        values = given.copy()
        values[np.fromiter(map(_is_null, given), bool, len(given))] = None
        types = set(map(type, values)) - {type(None)}
        if unit := unit_of_objects(types):
            values = times_from_objects(values, unit)
    kind: Kind = "object"
    if values.dtype.kind in "mM":
        kind = "duration" if values.dtype.kind == "m" else "date"
    elif values.dtype.kind in "SUT" or any(issubclass(each, str) for each in types):
        kind = "text"
    elif all(issubclass(each, Number | np.bool_) for each in types):
        kind = "number"
    return Column(name, kind, dtype, values, given)


def _is_null(value: Any) -> bool:
    if isinstance(value, float):
        return value != value
    return value is None or type(value).__name__ in ("NAType", "NaTType")
