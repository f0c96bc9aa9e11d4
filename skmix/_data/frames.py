"""Conversion of tables that hold more than plain numbers to floats, and back.

The estimators' input checks (``_shell/inputs.py``) convert such a table before scikit-learn
validates it. ``impute`` uses ``with_gaps_filled`` to return a table of the type it was given.
"""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._typing import Array
from .kinds import Column, column_names, columns_of, is_frame, is_numeric_frame
from .misread import misread_numbers, unsplit_header
from .times import counts_from_times, objects_from_times, times_from_counts

# Each column's time unit, or None for a column of numbers; None alone if no column has one.
TimeUnits = Sequence[str | None] | None

_LABELS_ADVICE = "Use MixedTypeMixture, which takes text and categories, or drop it."
_ADVICE_BY_KIND = {
    "text": _LABELS_ADVICE,
    "categorical": _LABELS_ADVICE,
    "date": "Convert it to seconds or days since some origin, or drop it.",
    "duration": "Convert it to seconds with .dt.total_seconds(), or drop it.",
}


def columns_to_convert(X: Any) -> list[Column]:
    """Return all columns of a table that has more than plain numbers, or else an empty list.

    An input that is not a table also gives an empty list, and is left to scikit-learn's checks.
    """
    if not isinstance(X, np.ndarray):
        if is_numeric_frame(X):
            return []
        if is_frame(X):
            return columns_of(X)
        holds_numbers = getattr(getattr(X, "dtype", None), "kind", "f") in "biufc"
        if holds_numbers and not isinstance(X, list | tuple):
            return []
        X = np.asarray(X)
    if X.ndim != 2 or X.dtype.kind not in "mMOU":
        return []
    if np.ma.is_masked(X):
        null = np.array("NaT", X.dtype) if X.dtype.kind in "mM" else np.array(None)
        X = np.where(np.ma.getmaskarray(X), null, X)
    return columns_of(X)


def time_units_of(columns: Sequence[Column]) -> TimeUnits:
    """Return each column's time unit (None for other kinds), or None if no column has one."""
    units = [column.time_unit for column in columns]
    return units if any(units) else None


def as_numbers(columns: Sequence[Column], units: TimeUnits) -> Array:
    """Return the columns as floats of shape (n_rows, n_columns), with NaN for every null.

    Times are counted in ``units``, which are those of a fit. If ``units`` is None, each time
    column is counted in the unit of its dtype, provided that all columns are of one kind. A
    column that cannot be converted raises a ValueError that names it.
    """
    if units is None:
        units = [column.time_unit for column in columns]
        if len({column.kind for column in columns}) > 1:
            units = [None] * len(columns)
    return np.column_stack(
        [_column_as_floats(*pair) for pair in zip(columns, units, strict=True)]
    )


def frame_warnings(X: Any) -> list[Warning]:
    """Return warnings about a frame whose columns convert to numbers that may mean nothing."""
    if isinstance(X, np.ndarray) or not is_frame(X):
        return []
    warnings: list[Warning] = []
    if X.shape[1] == 1 and (message := unsplit_header(column_names(X))):
        warnings.append(UserWarning(message))
    if names := [repr(c.name) for c in columns_to_convert(X) if c.kind == "categorical"]:
        warnings.append(
            UserWarning(
                f"In X, the labels of the categorical column {', '.join(names)} are fitted as "
                "numbers. If they are codes, such as postal codes, use MixedTypeMixture or "
                "drop the column. If they are amounts, convert it to float."
            )
        )
    return warnings


def with_gaps_filled(X: Any, filled: Array, units: TimeUnits) -> Any:
    """Return a copy of ``X`` with its gaps taken from ``filled``, whose times count ``units``.

    A frame comes back as one, in which columns of floats, of times or without gaps keep their
    dtype. An array of times comes back as times. Anything else gives ``filled`` itself.
    """
    if not isinstance(filled, np.ndarray):  # a Dask array has no gaps
        return X if X.dtype.kind in "mM" else filled
    columns = columns_of(X) if is_frame(X) else columns_to_convert(X)
    if not (is_frame(X) or time_units_of(columns)):
        return filled
    completed = {}
    for f, (column, unit) in enumerate(zip(columns, units or [None] * len(columns))):
        unit = unit or column.time_unit
        if (gaps := np.isnan(_column_as_floats(column, unit))).any():
            completed[f] = _fill_column(column, gaps, filled[:, f], unit)
    if is_frame(X):
        return _with_columns(X, columns, completed)
    return np.column_stack([completed.get(f, c.given) for f, c in enumerate(columns)])


def _column_as_floats(column: Column, unit: str | None) -> Array:
    """Return one column as floats. Times are counted in ``unit``, and refused without one."""
    if column.time_unit and unit:
        if np.dtype(unit).kind != column.values.dtype.kind:
            raise ValueError(
                f"Column {column.name!r} of X is a {column.kind} column ({column.dtype}), but "
                f"the model was fitted on {unit}. Give it the same kind of time."
            )
        return counts_from_times(column.values, unit)
    if column.time_unit or column.kind == "nested":
        raise ValueError(_not_numbers_message(column))
    if column.values.dtype.kind == "c":  # for scikit-learn to refuse
        return column.values
    try:
        return column.values.astype(float)
    except ValueError:
        raise ValueError(_not_numbers_message(column)) from None
    except TypeError as error:
        raise _NotNumbersError(f"{_not_numbers_message(column)} ({error})") from None


class _NotNumbersError(ValueError, TypeError):
    """A column of arbitrary objects, for which scikit-learn's convention is a TypeError."""


def _not_numbers_message(column: Column) -> str:
    """Return the error message for a column that is not numbers, with advice on what to do."""
    advice = _ADVICE_BY_KIND.get(column.kind, "Drop it.")
    if column.kind in ("text", "categorical"):
        advice = misread_numbers(column.name, column.values) or advice
    needed = "numbers, not strings" if column.kind == "text" else "numbers"
    article = "an" if column.kind == "object" else "a"
    return (
        f"Column {column.name!r} of X is {article} {column.kind} column ({column.dtype}), and "
        f"a mixture needs {needed}. {advice}"
    )


def _fill_column(column: Column, gaps: Array, filled: Array, unit: str | None) -> Array:
    """Return a column's values with its gaps filled: times in their given type, else floats.

    ``gaps`` marks the missing values, and ``filled`` is the whole column after imputation, as
    floats whose times count ``unit``. Both have shape (n_rows,).
    """
    if not (column.time_unit and unit):
        return filled.astype(float)
    # Floats cannot hold every nanosecond, so the known times do not pass through them.
    values, times = (
        column.given.copy(),
        times_from_counts(filled[gaps], unit, column.time_unit),
    )
    if values.dtype.kind == "O":
        values[gaps] = objects_from_times(times, like=values[~gaps][0])
    else:
        values[gaps] = times
    return values


def _with_columns(X: Any, columns: Sequence[Column], completed: dict[int, Array]) -> Any:
    """Return a copy of the frame ``X`` with the columns in ``completed`` replaced.

    ``completed`` maps a column's position to its new values, shape (n_rows,). Columns of floats
    or times keep their dtype.
    """
    if nw.dependencies.is_pandas_like_dataframe(X):
        return _pandas_with_columns(X, columns, completed)
    frame = nw.from_native(X, eager_only=True)
    for f, values in completed.items():
        name, dtype = columns[f].name, frame.schema[columns[f].name]
        given = values.tolist() if values.dtype.kind == "O" else values
        series = nw.new_series(name, given, backend=frame.implementation)
        if zone := getattr(dtype, "time_zone", None):
            series = series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        keeps_dtype = dtype.is_float() or dtype.is_temporal()
        frame = frame.with_columns(series.cast(dtype) if keeps_dtype else series)
    return frame.clone().to_native()


def _pandas_with_columns(
    X: Any, columns: Sequence[Column], completed: dict[int, Array]
) -> Any:
    """Return a copy of the pandas frame ``X`` with the columns in ``completed`` replaced.

    ``completed`` maps a column's position to its new values, shape (n_rows,). This avoids
    narwhals, which supports neither pandas's sparse dtypes nor repeated column names.
    """
    frame = X.copy()
    for f, values in completed.items():
        column = columns[f]
        series = type(X.iloc[:, f])(values, index=X.index)
        if (
            column.given.dtype.kind == "M"
            and column.dtype.kind == "M"
            and X.iloc[:, f].dt.tz
        ):
            series = series.dt.tz_localize("UTC")
        keeps_dtype = column.dtype.kind in "fmM" or (
            column.time_unit and column.dtype == "O"
        )
        frame.isetitem(f, series.astype(column.dtype) if keeps_dtype else series)
    return frame
