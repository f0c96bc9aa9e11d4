"""What an estimator for mixed tables accepts as data, and how it codes that as floats.

This is the counterpart of ``inputs`` for ``MixedTypeMixture``, and for the classifier and the
detector when they are built around it.
"""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._data.kinds import is_frame
from .._data.mixed.detection import infer_schema
from .._data.mixed.reading import TableColumn, array_columns, frame_columns
from .._data.mixed.schema import CodedTable, Schema
from .._data.mixed.writing import library_of
from .._data.validation import as_counts
from .._engine.distributed import is_lazy
from .inputs import as_floats


def table_columns(estimator: BaseEstimator, X: Any, reset: bool) -> list[TableColumn]:
    """Return the columns of ``X``, after checking their number and names against the fit.

    With ``reset``, the estimator takes the number and the names from ``X``.
    """
    if is_lazy(X):
        raise TypeError(
            f"{type(estimator).__name__} needs all rows in memory and does not take Dask "
            "collections. Pass X.compute() or a subsample."
        )
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, object)  # which keeps its numbers from becoming text
    elif isinstance(X, list | tuple):
        X = np.asarray(X)
    if len(getattr(X, "shape", ())) == 1 and np.asarray(X).dtype.kind in "OSUT":
        raise ValueError(
            "Expected a 2D table, got a single column or row. Reshape your data: pass "
            "frame[[name]] for one column, or frame.iloc[[i]] for one row."
        )
    if is_frame(X) and 0 not in X.shape:
        columns = list(frame_columns(X))
    elif (
        isinstance(X, np.ndarray) and X.ndim == 2 and X.size and X.dtype.kind in "biuOSUTmM"
    ):
        cells = np.where(np.ma.getmaskarray(X), None, X) if np.ma.is_masked(X) else X  # type: ignore[call-overload]
        columns = list(array_columns(np.asarray(cells)))
    else:  # plain floats, or something that scikit-learn refuses in its usual words
        return list(array_columns(as_floats(estimator, X, reset)))
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    if len({column.name for column in columns}) < len(columns):
        raise ValueError(
            "The columns of X must have different names. Rename the repeated ones."
        )
    return columns


def code_training_table(
    estimator: BaseEstimator, X: Any, feature_types: Any, sample_weight: Any
) -> tuple[CodedTable, list[Warning]]:
    """Return ``X`` coded under the schema that it suggests, and the warnings about its columns.

    The estimator takes the number and the names of the columns from ``X``.
    """
    columns = table_columns(estimator, X, reset=True)
    counts = as_counts(sample_weight, len(columns[0]))
    schema, notes = infer_schema(columns, feature_types, counts, library_of(X))
    return CodedTable(schema.encode(columns), schema), [UserWarning(note) for note in notes]


def code_table(estimator: BaseEstimator, X: Any, schema: Schema) -> CodedTable:
    """Return new rows coded under the schema of a fit, which a ``CodedTable`` is already."""
    if isinstance(X, CodedTable):
        return X
    return CodedTable(schema.encode(table_columns(estimator, X, reset=False)), schema)
