"""Turn validated rows into a ``Sample``, which is the first step of every fit.

The rows are sorted and merged, each column is examined for rounding and repeated values, and
the columns are standardised.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._typing import Array
from .columns import ColumnSummary, profile_column, profile_unsorted_column
from .gaps import any_missing
from .layout import Mapper, fill_padding, sorted_rows
from .limits import Limits
from .rows import Rows
from .sample import Sample
from .scaling import ColumnRules, Scaling, check_finite_squares, choose_scaling


def prepare(
    rows: Rows,
    *,
    n_components: int,
    rules: ColumnRules,
    steps: Sequence[float | None],
    limits: Limits | None = None,
    mapper: Mapper = map,
) -> Sample:
    """Return the ``Sample`` of validated rows: sorted, merged and standardised.

    Parameters
    ----------
    rows : Rows
        Validated NumPy rows in the data's units. Those with a weight of 0 are dropped.
    n_components : int
        Sets the size of the subsample. With no more distinct rows than components,
        categories and repeated values set no floor.
    rules : ColumnRules
        How the columns may be centred, scaled and left out.
    steps : sequence of length n_columns
        Each column's rounding step, 0 if it is exact, or None to detect it.
    limits : Limits or None
        Any detection limits and truncation, in the data's units.
    mapper : callable
        Like ``map``, but it may use threads.
    """
    if rows.weights is not None and not rows.weights.all():
        rows = rows.take(rows.weights > 0)
    X = rows.X
    high, low = float(X.max()), float(X.min())
    if has_gaps := math.isnan(high):
        high, low = float(np.nanmax(X)), float(np.nanmin(X))
    check_finite_squares(max(high, -low))
    table, weights, n_rows = sorted_rows(rows, mapper, has_gaps)
    bounds = limits or Limits.none(X.shape[1])
    n_columns, counts = X.shape[1], weights[:n_rows]

    def summarize(f: int) -> ColumnSummary:
        """Return the summary of column ``f``, from its values that were measured."""
        values, value_counts = table[f, :n_rows], counts
        if limits or has_gaps:
            measured = (bounds.low[f] < values) & (values < bounds.high[f])
            values, value_counts = values[measured], value_counts[measured]
        if len(table) == 1:
            return profile_column(values, value_counts, steps[f], rules.categories)
        return profile_unsorted_column(values, value_counts, steps[f], rules.categories)

    # Each thread holds a few copies of its column, so a narrow table takes them in turn.
    column_mapper = mapper if n_rows > 20_000 and n_columns >= 4 else map
    n_numeric = n_columns - rules.n_discrete
    columns = list(column_mapper(summarize, range(n_numeric)))
    values, scaling = table[:n_numeric, :n_rows], Scaling.identity(0)
    has_numeric_gaps = any_missing(values) if rules.n_discrete else has_gaps
    if n_numeric:
        precision, one_per_row = _float_precision(values), n_rows <= n_components
        scaling = choose_scaling(
            columns, values, rules, precision, one_per_row, limits, has_numeric_gaps
        )
    ties = [
        ((columns[f].tied_values - scaling.origin[f]) / scale, columns[f].tied_counts)
        for f, scale in zip(scaling.kept, scaling.scale)
    ]
    if rules.n_discrete:
        scaling = replace(scaling, has_numeric_gaps=has_numeric_gaps)
        scaling = scaling.with_discrete(rules.n_discrete, has_gaps)
    fill_padding(table, n_rows)  # again, since choose_scaling changed the rows in place
    if scaling.kept.size < n_columns:
        table = table[[*scaling.kept, *range(n_columns, len(table))]]
    n_features = scaling.kept.size
    subsample_size = max(
        2048 * min(n_features, 2),
        n_components * (16 * (n_features - rules.n_discrete) if rules.correlated else 64),
    )
    sample = Sample(
        scaling, table, weights, n_rows, float(counts.sum()), subsample_size, ties
    )
    # The rows must be in the order of the first kept column.
    if scaling.kept[0] != 0 and not (np.diff(table[0, :n_rows]) >= 0).all():
        table, weights, n_rows = sorted_rows(
            Rows(table[:, :n_rows].T, counts), map, has_gaps
        )
        sample = replace(sample, columns=table, weights=weights, n_rows=n_rows)
    if has_gaps and n_features < n_columns:
        sample = sample.with_counts(
            sample.counts * ~np.isnan(sample.recorded_transposed).all(axis=0)
        )
    if scaling.slopes or (has_gaps and n_features < n_columns):
        sample = replace(sample, is_lossless=False)
    return sample


def _float_precision(rows_transposed: Array) -> float:
    """Return the machine epsilon of the precision that the values seem to have been stored in.

    That is float32's if the values examined are all exact in float32 and not all whole numbers,
    and otherwise float64's, whatever dtype they came in. ``rows_transposed`` has shape
    (n_columns, n_rows), in the data's units.
    """
    probes = rows_transposed[:, :: max(1, rows_transposed.shape[1] // 64)]
    probes = probes[probes == probes]
    with np.errstate(over="ignore", under="ignore"):
        is_float32 = (probes.astype(np.float32) == probes).all() and (probes % 1).any()
    return float(np.finfo(np.float32 if is_float32 else float).eps)
