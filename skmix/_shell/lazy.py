"""Predict and score the rows of a Dask array, block by block.

``BaseMixture`` calls this module with a finished fit. Fitting is in ``_engine/distributed.py``.
"""

from functools import partial
from typing import Any

import numpy as np

from .._data.rows import Rows
from .._data.validation import check_block, check_censored
from .._engine.distributed import aligned_blocks, on_blocks
from .._methods.criteria import RowSums, add_sums
from .._methods.fit import Fit
from .._typing import Array


def map_rows(fit: Fit, method_name: str, X: Any, censored: Any = None) -> Any:
    """Return a lazy Dask array of the named method of ``fit``, applied to each block of ``X``.

    ``X`` has shape (n_rows, n_features), with all columns in each block. The result has the
    same blocks of rows, and is 1-D or 2-D as the method's result is. ``censored`` is None, or a
    NumPy or Dask array of shape (n_rows,).
    """
    meta = getattr(fit, method_name)(np.empty((0, fit.n_features)))
    layout = (
        {"chunks": (X.chunks[0], meta.shape[1:])} if meta.ndim > 1 else {"drop_axis": 1}
    )
    marks = () if censored is None else (_marks_in_blocks_of(X, censored),)
    on_block = partial(_apply_to_block, fit, method_name)
    return X.map_blocks(on_block, *marks, meta=meta, **layout)


def _marks_in_blocks_of(X: Any, censored: Any) -> Any:
    """Return ``censored`` as a Dask array of shape (n_rows, 1), in the row blocks of ``X``."""
    import dask.array

    marks = dask.array.asarray(censored)
    if np.isnan(X.shape[0]) or marks.shape != X.shape[:1]:
        raise ValueError(
            "censored must have one entry per row of X, and both need known chunk sizes. "
            "Call compute_chunk_sizes() on them."
        )
    return marks.rechunk((X.chunks[0],))[:, None]


def sum_rows(fit: Fit, rows: Rows, with_memberships: bool) -> RowSums:
    """Return the log-likelihood and other ``RowSums``, added over the blocks of a Dask array.

    The sums are computed at once. Without ``with_memberships``, the entropy and the
    classification table are 0.
    """
    on_block = partial(_block_sums, fit, with_memberships)
    return add_sums(on_blocks(on_block, aligned_blocks(rows)))


def _checked_block(fit: Fit, X: Array) -> Array:
    """Return one block as finite floats; raise ValueError if the method refuses its values."""
    X = check_block(X)
    fit.method.check_rows(X)
    return X


def _apply_to_block(
    fit: Fit, method_name: str, X: Array, marks: Array | None = None
) -> Array:
    """Return the result of the named method of ``fit`` on one block, after checking it.

    ``marks`` has the block's marks of censoring, shape (n_rows, 1), or is None.
    """
    method = getattr(fit, method_name)
    if not len(X):
        return method(X)
    censored = () if marks is None else (check_censored(marks[:, 0], len(X)),)
    return method(_checked_block(fit, X), *censored)


def _block_sums(fit: Fit, with_memberships: bool, rows: Rows) -> RowSums:
    """Return the ``RowSums`` of one block of rows under ``fit``; all 0 for an empty block."""
    if not len(rows.X):
        return RowSums(0.0, 0.0, 0.0, 0.0, 0.0, 0)
    return fit.sums(rows.with_X(_checked_block(fit, rows.X)), with_memberships)
