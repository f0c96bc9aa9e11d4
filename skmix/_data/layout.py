"""How rows are laid out for a pass: sorted, merged, transposed, and padded to whole vectors.

``prepare`` lays out the training rows in this way, and predictions their new rows.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._compiled.vectors import MAX_WIDTH
from .._typing import Array
from .kernels import merge_equal
from .rows import Rows

# Like the built-in ``map``, but it may use threads.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def padded(n_rows: int) -> int:
    """Return ``n_rows`` rounded up to a multiple of ``MAX_WIDTH``, the widest SIMD vector."""
    return (n_rows + MAX_WIDTH - 1) // MAX_WIDTH * MAX_WIDTH


def fill_padding(columns: Array, n_rows: int) -> Array:
    """Copy the last real row into the padding of ``columns``, in place, and return ``columns``.

    ``columns`` has shape (n_columns, at least padded(n_rows)). The padding has no weight, but a
    family must never meet a value outside its support.
    """
    if n_rows:
        columns[:, n_rows : padded(n_rows)] = columns[:, n_rows - 1 : n_rows]
    return columns


def as_columns(rows: Array, censored: Array | None = None) -> Array:
    """Return rows of shape (n_rows, n_features) transposed and padded, as a sample stores them.

    The result has shape (n_features, padded(n_rows)). If ``censored``, shape (n_rows,), is
    given, it is appended along axis 0.
    """
    n_rows, n_features = rows.shape
    columns = np.zeros((n_features + (censored is not None), padded(n_rows)))
    columns[:n_features, :n_rows] = rows.T
    if censored is not None:
        columns[n_features, :n_rows] = censored
    return fill_padding(columns, n_rows)


def sorted_rows(
    rows: Rows, mapper: Mapper = map, has_gaps: bool = False
) -> tuple[Array, Array, int]:
    """Return the distinct rows in lexicographic order, with their total weights and number.

    Returns
    -------
    table : array of shape (n_columns, at least padded(n_distinct))
        The rows, transposed and padded, plus any marks of censoring along axis 0. NaN
        sorts last, and is merged like any other value.
    counts : array of shape (padded(n_distinct),)
        The total weight of each row, and 0 in the padding.
    n_distinct : int
        The number of distinct rows.
    """
    X, weights, censored = rows
    if has_gaps:  # NaN is not equal to itself
        result = sorted_rows(rows.with_X(np.where(np.isnan(X), np.inf, X)), mapper)
        result[0][np.isinf(result[0])] = np.nan
        return result
    n_rows = len(X)
    keys = [*X.T] if censored is None else [*X.T, censored]
    table = np.zeros((len(keys), padded(n_rows)))
    if len(keys) == 1 and weights is None:
        table[0, :n_rows] = keys[0]
        table[0, :n_rows].sort()
    else:
        order = np.argsort(keys[0])
        _copy_in_order(X, order, table, mapper)
        if len(keys) > 1 and _break_ties(keys, order, table[0, :n_rows]):
            _copy_in_order(X, order, table, mapper)
        if censored is not None:
            _copy_in_order(censored[:, None], order, table[-1:], mapper)
    counts = np.zeros(table.shape[1])
    if weights is None:
        counts[:n_rows] = 1.0
    else:
        _copy_in_order(weights[:, None], order, counts[None], mapper)
    n_rows = merge_equal(table, counts, n_rows)
    counts[n_rows:], end = 0.0, padded(n_rows)
    fill_padding(table, n_rows)
    if 2 * end < table.shape[1]:
        return table[:, :end].copy(), counts[:end].copy(), n_rows
    return table, counts[:end], n_rows


def _copy_in_order(X: Array, order: Array, table: Array, mapper: Mapper) -> None:
    """Write ``X[order].T`` into the start of ``table``, in pieces that fit the CPU's cache.

    ``X`` has shape (n_rows, n_columns), and ``table`` (at least n_columns, at least n_rows).
    """

    def copy(start: int) -> None:
        piece = order[start : start + size]
        table[: X.shape[1], start : start + piece.size] = (
            X.take(piece, axis=0) if X.flags.c_contiguous else X[piece]
        ).T

    size = max(64, 32768 // X.shape[1])
    list(mapper(copy, range(0, order.size, size)))


def _break_ties(keys: Sequence[Array], order: Array, first_column: Array) -> bool:
    """Sort ``order`` in place within ties in the first column, and return True if any exist.

    ``keys`` holds every column, unsorted, shape (n_rows,) each. On entry ``order`` sorts the
    rows by ``keys[0]``, and ``first_column`` is ``keys[0][order]``. On return ``order`` sorts
    them lexicographically.
    """
    start, any_ties = 0, False
    while start < first_column.size:
        stop = int(
            np.searchsorted(
                first_column,
                first_column[min(start + 65536, first_column.size) - 1],
                "right",
            )
        )
        equal = first_column[start + 1 : stop] == first_column[start : stop - 1]
        positions = start + np.flatnonzero(
            np.append(equal, False) | np.append(False, equal)
        )
        if positions.size:
            tied, any_ties = order[positions], True
            order[positions] = tied[np.lexsort([key[tied] for key in reversed(keys)])]
        start = stop
    return any_ties
