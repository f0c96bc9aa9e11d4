"""Build the tables that ``sample`` and ``impute`` return, from decoded columns."""

import importlib
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Array
from ..kinds import is_frame
from .reading import as_objects, plain_label
from .schema import Feature, Schema


def library_of(X: Any) -> str | None:
    """Return the name of a frame's library, such as "pandas", or None for anything else."""
    if not is_frame(X):
        return None
    if nw.dependencies.is_pandas_like_dataframe(X):
        return "pandas"
    return str(nw.from_native(X).implementation)


def new_table(schema: Schema, columns: Sequence[Array]) -> Any:
    """Return a table of the kind that was fitted, from the result of ``Schema.decode``."""
    if schema.library is None:
        return _as_array(schema, columns)
    typed = [_typed(feature, values) for feature, values in zip(schema.features, columns)]
    if schema.library == "pandas":
        pandas = importlib.import_module("pandas")
        for f, feature in enumerate(schema.features):
            if feature.type == "categorical" and feature.storage in ("category", "ordered"):
                is_ordered = feature.storage == "ordered"
                typed[f] = pandas.Categorical(typed[f], feature.levels, ordered=is_ordered)
        frame = pandas.DataFrame(dict(enumerate(typed)))
        return frame.set_axis([feature.name for feature in schema.features], axis=1)
    series, backend = {}, importlib.import_module(schema.library)
    for feature, values in zip(schema.features, typed):
        cells = values.tolist() if values.dtype.kind == "O" else values
        column = nw.new_series(feature.name, cells, backend=backend)
        if feature.type == "categorical" and feature.storage in ("category", "ordered"):
            is_ordered = feature.storage == "ordered"
            column = column.cast(nw.Enum(feature.levels) if is_ordered else nw.Categorical)
        series[feature.name] = column.to_native()  # or from_dict would drop an Enum's order
    return nw.from_dict(series, backend=backend).to_native()


def filled_table(
    X: Any, schema: Schema, columns: Sequence[Array], gaps: Mapping[int, Array]
) -> Any:
    """Return a copy of ``X`` whose gaps are taken from ``columns``; all else is as it was.

    ``columns`` is the result of ``Schema.decode`` for the completed rows. ``gaps`` has a mask
    of shape (n_rows,) for the position of each column that has any.
    """
    if library_of(X) == "pandas":
        frame = X.copy()
        for f, is_gap in gaps.items():
            fills = _typed(schema.features[f], columns[f][is_gap])
            frame.isetitem(f, _filled_pandas_series(X.iloc[:, f], is_gap, fills))
        return frame
    if is_frame(X):
        frame = nw.from_native(X, eager_only=True)
        for f, is_gap in gaps.items():
            fills = _typed(schema.features[f], columns[f][is_gap])
            series = _filled_narwhals_series(frame[frame.columns[f]], is_gap, fills)
            frame = frame.with_columns(series)
        return frame.clone().to_native()
    cells = np.ma.getdata(X) if np.ma.isMaskedArray(X) else X
    try:
        filled: Array = np.array(cells, _array_dtype(schema))
    except (TypeError, ValueError):  # such as unseen text in a column of numeric levels
        filled = np.array(cells, object)
    for f, is_gap in gaps.items():
        filled[is_gap, f] = columns[f][is_gap]
    return filled


def _array_dtype(schema: Schema) -> type:
    """Return float if every level is a number, and object otherwise."""
    levels = (level for feature in schema.features for level in feature.levels)
    return object if any(isinstance(level, str) for level in levels) else float


def _as_array(schema: Schema, columns: Sequence[Array]) -> Array:
    return np.column_stack([values.astype(_array_dtype(schema)) for values in columns])


def _typed(feature: Feature, values: Array) -> Array:
    """Return decoded values in the dtype that suits them: integers for counts, and so on."""
    if feature.type == "count":
        return values.astype(np.int64)
    if feature.type != "categorical" or any(isinstance(v, str) for v in feature.levels):
        return values
    return values.astype(np.array(feature.levels).dtype)


def _filled_pandas_series(series: Any, is_gap: Array, fills: Array) -> Any:
    """Return a copy of a pandas series with ``fills`` in its gaps, in its dtype if they fit."""
    if hasattr(series, "sparse"):  # which cannot be assigned to
        filled = _filled_pandas_series(series.sparse.to_dense(), is_gap, fills)
        return filled.astype(type(series.dtype)(filled.dtype, series.dtype.fill_value))
    if str(series.dtype) == "category":
        known = {plain_label(level): level for level in series.cat.categories.tolist()}
        if new := [level for level in dict.fromkeys(fills) if level not in known]:
            series = series.cat.add_categories(new)
        fills = as_objects([known.get(level, level) for level in fills])
    elif series.dtype == object and not is_gap.all():
        fills = _like_cell(fills, series.iloc[is_gap.argmin()])
    elif series.dtype.kind == "f" and fills.dtype.kind in "fi":
        fills = fills.astype(
            getattr(series.dtype, "numpy_dtype", None) or series.to_numpy().dtype
        )
    elif series.dtype.kind in "iu" and fills.dtype.kind == "f":
        series = series.astype(float)
    filled = series.copy()
    try:
        filled.iloc[is_gap] = fills
    except (TypeError, ValueError, NotImplementedError):  # such as text among NaN alone
        filled = series.astype(object)
        filled.iloc[is_gap] = fills
    return filled


def _like_cell(fills: Array, cell: Any) -> Array:
    """Return ``fills`` as bytes or Decimals if ``cell`` is one, and else as they are."""
    if isinstance(cell, bytes):
        return as_objects([v.encode() if isinstance(v, str) else v for v in fills])
    if isinstance(cell, Decimal) and fills.dtype.kind in "fi":
        return as_objects([Decimal(str(v)) for v in fills])
    return fills


def _filled_narwhals_series(series: Any, is_gap: Array, fills: Array) -> Any:
    """Return a narwhals series with ``fills`` in its gaps, in the same dtype if they fit."""
    cells, dtype = np.array(series.to_list(), object), series.dtype
    if dtype == nw.Binary:
        fills = _like_cell(fills, b"")
    cells[is_gap] = fills.tolist()
    is_numeric = fills.dtype.kind in "fi"
    if is_numeric and (fills.dtype.kind == "f" or dtype.is_float()):
        cells = cells.astype(float)
    filled = nw.new_series(series.name, cells.tolist(), backend=series.implementation)
    if is_numeric:
        keeps_dtype = dtype.is_float() or (dtype.is_integer() and fills.dtype.kind == "i")
    elif dtype == nw.Enum:
        keeps_dtype = set(fills) <= set(dtype.categories)
    else:
        keeps_dtype = dtype == nw.Categorical
    return filled.cast(dtype) if keeps_dtype else filled
