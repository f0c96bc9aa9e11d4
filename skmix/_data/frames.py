"""pandas and polars frames: their columns as numbers, and results as such frames."""

from typing import Any

import numpy as np

from .._typing import Array

_ENCODE = "Encode it with OneHotEncoder, or drop it."
_CURES = {
    "text": _ENCODE,
    "categorical": _ENCODE,
    "date": "Convert it to seconds or days since some origin, or drop it.",
    "duration": "Convert it to seconds with .dt.total_seconds(), or drop it.",
}
_TIMES = ("date", "duration")


def with_numbers(X: Any) -> Any:
    """``X`` with NaN for every kind of null. A column that is not numeric is refused by name.

    Times are taken, in their own unit, only if ``X`` has nothing else.
    """
    if _is_pandas(X):
        return _pandas_numbers(X)
    if _is_polars(X):
        return _polars_numbers(X)
    if isinstance(X, np.ndarray) and X.dtype.kind in "mM":
        return np.where(np.isnat(X), np.nan, X.astype(np.int64))
    if isinstance(X, np.ndarray) and X.dtype.kind == "O":
        return np.where(np.frompyfunc(_is_null, 1, 1)(X).astype(bool), np.nan, X)
    return X


def with_gaps_filled(X: Any, filled: Array) -> Any:
    """``X`` with its missing values from ``filled``, if it is a frame.

    Columns with no gap keep their dtype. Anything else gives ``filled`` itself.
    """
    if _is_pandas(X):
        frame, numbers = X.copy(), with_numbers(X).to_numpy(float, na_value=np.nan)
        for f in np.flatnonzero(np.isnan(numbers).any(axis=0)):
            dtype, values = X.dtypes.iloc[f], filled[:, f]
            if dtype.kind == "m":
                values = np.rint(values).astype(np.int64)
            column = type(X.iloc[:, f])(values, index=X.index)
            frame.isetitem(f, column.astype(dtype if dtype.kind in "fm" else float))
        return frame
    if not _is_polars(X):
        return filled
    return X.with_columns(
        _polars_like(X[name], values)
        for name, values, numbers in zip(
            X.columns, filled.T, with_numbers(X).iter_columns()
        )
        if numbers.cast(float).fill_nan(None).has_nulls()
    )


def _is_pandas(X: Any) -> bool:
    return hasattr(X, "isetitem")


def _is_polars(X: Any) -> bool:
    return hasattr(X, "iter_columns")


def _is_null(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def _refusal(name: Any, kind: str, dtype: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} of X is a {kind} column ({dtype}), and a mixture needs numbers. "
        + _CURES.get(kind, "Drop it.")
    )


def _pandas_kind(column: Any) -> str:
    if column.dtype.name == "category":
        return "categorical"
    if column.dtype.kind in "mM":
        return "duration" if column.dtype.kind == "m" else "date"
    first = next(iter(column.dropna()), None)
    if hasattr(first, "total_seconds"):
        return "duration"
    return "date" if hasattr(first, "strftime") else "text"


def _pandas_numbers(X: Any) -> Any:
    kinds = [dtype.kind for dtype in X.dtypes]
    others = [f for f, kind in enumerate(kinds) if kind not in "biufc"]
    frame = X.copy(deep=False) if others else X
    for f in others:
        column = X.iloc[:, f]
        if kinds[f] in "mM" and len(set(kinds)) > 1:
            raise _refusal(X.columns[f], _pandas_kind(column), column.dtype)
        try:
            frame.isetitem(f, with_numbers(column.to_numpy()).astype(float))
        except (TypeError, ValueError):
            raise _refusal(X.columns[f], _pandas_kind(column), column.dtype) from None
    return frame


def _polars_kind(dtype: Any) -> str:
    if dtype.is_temporal():
        return "duration" if str(dtype).startswith("Duration") else "date"
    if dtype.is_nested():
        return "nested"
    return "categorical" if str(dtype).startswith(("Categorical", "Enum")) else "text"


def _polars_numbers(X: Any) -> Any:
    others = [column for column in X.iter_columns() if not column.dtype.is_numeric()]
    kinds, converted = {_polars_kind(column.dtype) for column in others}, []
    only_times = len(others) == X.width and len(kinds) == 1
    for column in others:
        kind = _polars_kind(column.dtype)
        if kind in _TIMES and only_times:
            converted.append(column.to_physical().cast(float))
            continue
        if kind in _TIMES or kind == "nested":
            raise _refusal(column.name, kind, column.dtype)
        try:
            values = with_numbers(column.to_numpy()).astype(float)
        except (TypeError, ValueError):
            raise _refusal(column.name, kind, column.dtype) from None
        converted.append(type(column)(column.name, values))
    return X.with_columns(converted) if converted else X


def _polars_like(column: Any, values: Array) -> Any:
    if _polars_kind(column.dtype) == "duration":
        return type(column)(column.name, np.rint(values).astype(np.int64)).cast(
            column.dtype
        )
    return type(column)(
        column.name, values, column.dtype if column.dtype.is_float() else None
    )
