"""Prediction and scoring for a Dask array, block by block."""

from functools import partial
from typing import Any

import numpy as np

from .._data.rows import Rows
from .._data.validation import check_block
from .._engine.distributed import aligned_blocks, on_blocks
from .._methods.criteria import RowSums, add_sums
from .._methods.fit import Fit
from .._typing import Array


def map_rows(fit: Fit, method_name: str, X: Any) -> Any:
    """The method ``name`` of a fit, as a lazy array."""
    meta = getattr(fit, method_name)(np.empty((0, fit.n_features)))
    layout = (
        {"chunks": (X.chunks[0], meta.shape[1:])} if meta.ndim > 1 else {"drop_axis": 1}
    )
    return X.map_blocks(partial(_apply_to_block, fit, method_name), meta=meta, **layout)


def sum_rows(fit: Fit, rows: Rows, with_memberships: bool) -> RowSums:
    """Return ``Fit.sums`` over all blocks of a Dask array."""
    on_block = partial(_block_sums, fit, with_memberships)
    return add_sums(on_blocks(on_block, aligned_blocks(rows)))


def _checked_block(fit: Fit, X: Array) -> Array:
    X = check_block(X)
    fit.method.check_rows(X)
    return X


def _apply_to_block(fit: Fit, method_name: str, X: Array) -> Array:
    return getattr(fit, method_name)(_checked_block(fit, X) if len(X) else X)


def _block_sums(fit: Fit, with_memberships: bool, rows: Rows) -> RowSums:
    if not len(rows.X):
        return RowSums(0.0, 0.0, 0.0, 0.0, 0.0, 0)
    return fit.sums(rows.with_X(_checked_block(fit, rows.X)), with_memberships)
