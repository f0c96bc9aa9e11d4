"""Number the levels of categorical columns without looking at their spelling.

A sample is sorted by its codes, and the search draws its starts from the sorted rows. Codes in
alphabetical order would let a renamed level change the starts, and so perhaps the fit.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._typing import Array


def spelling_free_codes(
    level_indices: Sequence[Array], numeric_columns: Sequence[Array], counts: Array
) -> list[Array]:
    """Return, for each categorical column, the code of each level, of shape (n_levels,).

    The commonest level gets the code 0. Levels that are equally common are told apart by what
    their rows hold in the other columns (colour refinement). The given order decides only
    between levels that this cannot tell apart, as in a full factorial design.

    Parameters
    ----------
    level_indices : sequence of arrays of shape (n_rows,)
        For each categorical column, each row's level, or -1 for a gap.
    numeric_columns : sequence of arrays of shape (n_rows,)
        The table's other columns, with NaN for gaps.
    counts : array of shape (n_rows,)
        The rows' weights.
    """
    shares = counts / counts.sum()
    ranks = [_ranks(-_level_sums(index, shares)) for index in level_indices]
    if any(map(_has_ties, ranks)):
        fixed_part = np.zeros(counts.size) + sum(
            _scrambled(_value_ranks(column, counts), -1 - f)
            for f, column in enumerate(numeric_columns)
        )
        fixed_part += sum(
            _scrambled(_pair_ranks(first, second, shares), f + 0.5)
            for f, (first, second) in enumerate(pairwise(level_indices))
        )
        n_classes = -1
        while n_classes < (n_classes := sum(int(rank.max()) for rank in ranks)):
            # A number for each row that depends on all its values, as far as they are told
            # apart.
            signatures = fixed_part + sum(
                _scrambled(np.append(rank, -1), f)[index]
                for f, (rank, index) in enumerate(zip(ranks, level_indices))
            )
            weighted = shares * np.cos(signatures)
            ranks = [
                _ranks(4.0 * rank + _level_sums(index, weighted))
                if _has_ties(rank)
                else rank
                for rank, index in zip(ranks, level_indices)
            ]
    return [rank.argsort(kind="stable").argsort() for rank in ranks]


def _level_sums(index: Array, values: Array) -> Array:
    """Return the sum of ``values`` over the rows of each level, of shape (n_levels,)."""
    return np.bincount(index + 1, values)[1:]


def _ranks(keys: Array) -> Array:
    """Return dense ranks from 0 up, on which keys that differ by rounding error agree."""
    order = keys.argsort()
    ranks = np.zeros(keys.size, np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(keys[order]) > 1e-11)
    return ranks


def _has_ties(ranks: Array) -> bool:
    return bool(ranks.max() < ranks.size - 1)


def _value_ranks(column: Array, counts: Array) -> Array:
    """Return each value's rank among the column's distinct values, which no unit changes."""
    return np.unique(column[counts > 0]).searchsorted(column)


def _pair_ranks(first: Array, second: Array, shares: Array) -> Array:
    """Return for each row how common its pair of levels in two columns is, as a rank.

    This tells rows apart even if all levels of every column are equally common.
    """
    pairs = (first + 1) * (int(second.max()) + 2) + second + 1
    return _ranks(np.append(np.bincount(pairs, shares), 0.0))[pairs]


def _scrambled(ranks: Array, column_number: float) -> Array:
    """Return a number that looks random for each rank, and differs from column to column."""
    return 10 * np.sin((ranks + 1.5) * (12.9898 + np.sqrt(2) * column_number))
