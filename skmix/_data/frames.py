"""Give a result back in the kind of table that the rows came in."""

from typing import Any

import numpy as np

from .._typing import Array


def with_gaps_filled(X: Any, filled: Array) -> Any:
    """``X`` with its missing values from ``filled``, if it is a pandas or polars frame.

    Columns with no gap keep their dtype. Anything else gives ``filled`` itself.
    """
    if hasattr(X, "isetitem"):
        frame = X.copy()
        for f in np.flatnonzero(X.isna().any(axis=0)):
            dtype = X.dtypes.iloc[f]
            column = type(X.iloc[:, f])(filled[:, f], index=X.index)
            frame.isetitem(f, column.astype(dtype if dtype.kind == "f" else float))
        return frame
    if not hasattr(X, "with_columns"):
        return filled
    columns = [X[name] for name in X.columns]
    return X.with_columns(
        type(column)(column.name, values, column.dtype if column.dtype.is_float() else None)
        for column, values in zip(columns, filled.T)
        if column.cast(float).fill_nan(None).has_nulls()
    )
