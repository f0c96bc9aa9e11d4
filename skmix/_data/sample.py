"""The prepared sample: sorted, merged and standardised rows with their weights.

``preparation.prepare`` makes it from the validated rows, as the first step of a fit. The
starts, EM and the search then see only the ``Sample``.

Whatever is computed from a sample is free of the rows' order, the units and the dtype, and
treats a weight as so many repeats. A missing value is NaN, and one beyond a detection limit
lies on that limit; ``Scaling`` says whether there can be any.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .gaps import filled
from .kernels import thin, thin_one_feature
from .layout import Mapper, fill_padding, padded, sorted_rows
from .limits import Limits
from .rows import Rows
from .scaling import Scaling

# Takes a sample's ``columns`` and ``weights``, and the start and stop of a block of rows.
# Returns statistics that add over blocks.
BlockFunction = Callable[[Array, Array, int, int], Array]


@dataclass(frozen=True)
class Sample:
    """The distinct rows of the data in standardised coordinates, with their weights."""

    scaling: Scaling
    # The rows, transposed: shape (n_features, at least padded(n_rows)), with one more entry
    # along axis 0 for the marks of censoring if there are any.
    columns: Array
    weights: Array  # each row's count, shape (padded(n_rows),); 0 in the padding
    n_rows: int  # the number of distinct rows, without the padding
    total: float  # the sum of the weights, which is the sample size
    subsample_size: int  # the most rows that ``subsample`` may have
    # For each feature, its most repeated values, standardised, and their counts.
    ties: Sequence[tuple[Array, Array]] = ()
    rows_per_draw: float = 1.0  # in a random subsample, how many rows each stands for
    # What a fit must remember of how the rows were read, by name; see ``Method.load``.
    details: Mapping[str, Any] = field(default_factory=dict)
    # False if it lacks something that the given rows had, such as gaps in a left-out column.
    is_lossless: bool = True

    @property
    def n_features(self) -> int:
        """The number of columns that are fitted, without any left out as redundant."""
        return self.scaling.kept.size

    @property
    def n_drawn(self) -> float:
        """The effective sample size: the total weight, or the rows in a random subsample."""
        return self.total / self.rows_per_draw

    @property
    def n_rows_in_all(self) -> int:
        """The number of rows that a pass goes over; for a Dask sample, those of all blocks."""
        return self.n_rows

    @property
    def recorded_transposed(self) -> Array:
        """The standardised values with NaN where missing, shape (n_features, n_rows)."""
        return self.columns[: self.n_features, : self.n_rows]

    @property
    def rows_transposed(self) -> Array:
        """The standardised values with any missing ones imputed, shape (n_features, n_rows).

        The imputation is rough, but good enough for a start.
        """
        return (
            self.completed.recorded_transposed
            if self.scaling.has_gaps
            else self.recorded_transposed
        )

    @property
    def numeric(self) -> "Sample":
        """The same rows without any discrete features, so perhaps not all distinct."""
        return self._numeric_view if self.scaling.n_discrete else self

    @cached_property
    def _numeric_view(self) -> "Sample":
        """A sample that shares this one's leading columns, those before the discrete ones."""
        scaling = self.scaling.leading(self.scaling.n_columns - self.scaling.n_discrete)
        return replace(self, scaling=scaling, columns=self.columns[: scaling.kept.size])

    @cached_property
    def completed(self) -> "Sample":
        """A copy of the sample in which any missing values are imputed by regression."""
        return self.with_values(
            filled(self.recorded_transposed, self.counts)
            if self.scaling.has_gaps
            else self.recorded_transposed
        )

    def with_values(self, rows_transposed: Array) -> "Sample":
        """Return a copy of the sample with its features' values replaced.

        ``rows_transposed`` is standardised, has no NaN, and has shape (n_features, n_rows).
        """
        columns = self.columns.copy()
        columns[: self.n_features, : self.n_rows] = rows_transposed
        fill_padding(columns, self.n_rows)
        return replace(self, columns=columns, scaling=replace(self.scaling, has_gaps=False))

    @property
    def measured(self) -> Array:
        """A mask of values not missing or at a detection limit, shape (n_features, n_rows)."""
        limits = self.scaling.limits or Limits.none(self.n_features)
        return limits.within(self.recorded_transposed.T).T

    @property
    def counts(self) -> Array:
        """The rows' weights without padding, shape (n_rows,)."""
        return self.weights[: self.n_rows]

    @property
    def log_jacobian(self) -> float:
        """The term that converts the total log-likelihood from standardised to data units.

        Add it to a log-likelihood that was computed in standardised coordinates.
        """
        # What is censored or missing has a probability, not a density, and so no unit.
        if_all_measured = (self.total - self.censored_weight) * self.scaling.log_jacobian
        if not self.scaling.incomplete:
            return if_all_measured
        return if_all_measured + float(
            np.log(self.scaling.scale) @ (~self.measured @ self.uncensored_counts)
        )

    @property
    def censored(self) -> Array | None:
        """1 for each censored row and 0 for the rest, shape (n_rows,); None if not given."""
        if len(self.columns) == self.n_features:
            return None
        return self.columns[-1, : self.n_rows]

    @property
    def uncensored_counts(self) -> Array:
        """The rows' weights, with 0 for each censored row, of shape (n_rows,)."""
        return self.counts if self.censored is None else self.counts * (1 - self.censored)

    @property
    def censored_weight(self) -> float:
        """The total weight of the rows that are marked as censored."""
        return 0.0 if self.censored is None else float(self.censored @ self.counts)

    @cached_property
    def max_tie_count(self) -> float:
        """The largest number of rows that share a value in one column; 0 if none repeats."""
        return max(
            (float(counts.max()) for _, counts in self.ties if counts.size), default=0.0
        )

    @property
    def subsample(self) -> "Sample":
        """A smaller, reweighted sample on which a search begins; itself if small enough.

        The subsample has at most ``subsample_size`` rows.
        """
        return self._subsample if self.n_rows > self.subsample_size else self

    @cached_property
    def _subsample(self) -> "Sample":
        return self.thinned(self.subsample_size)

    def thinned(self, size: int) -> "Sample":
        """Return a sample of at most ``size`` of the rows, reweighted to the same total.

        The choice is deterministic. A sample that is already small enough is returned itself.
        """
        if self.n_rows <= size:
            return self
        picks, new_weights = np.empty(size, np.intp), np.empty(size)
        if len(self.columns) == 1:
            n_picked = thin_one_feature(
                self.columns[0, : self.n_rows], self.weights, picks, new_weights
            )
        else:
            columns = np.nan_to_num(self.columns) if self.scaling.has_gaps else self.columns
            scratch = np.empty(self.weights.size, np.float32)
            n_numeric = self.n_features - self.scaling.n_discrete
            n_picked = thin(columns, self.weights, n_numeric, scratch, picks, new_weights)
        new_weights = new_weights[:n_picked] * (self.total / new_weights[:n_picked].sum())
        thinned = self.with_rows(self.columns[:, picks[:n_picked]], new_weights)
        return replace(
            thinned, rows_per_draw=self.total / n_picked if self.n_features > 1 else 1.0
        )

    def with_rows(self, table: Array, weights: Array) -> "Sample":
        """Return a sample of new rows that are standardised in the same way as these.

        The record of repeated values and the size of the subsample are kept too. ``table``
        holds the new rows, standardised, sorted and transposed, but not padded: shape
        (n_features, n_new), plus any marks of censoring along axis 0. ``weights`` has shape
        (n_new,).
        """
        n_rows = weights.size
        columns, counts = np.zeros((len(table), padded(n_rows))), np.zeros(padded(n_rows))
        columns[:, :n_rows], counts[:n_rows] = table, weights
        fill_padding(columns, n_rows)
        total = float(weights.sum())
        return Sample(
            self.scaling, columns, counts, n_rows, total, self.subsample_size, self.ties
        )

    def with_data(self, X: Array, weights: Array) -> "Sample":
        """Return a sample of the new rows ``X``, standardised in the same way as these.

        ``X`` is in the data's units, with shape (n_new, n_columns), and ``weights`` (n_new,). A
        row that is missing in every kept column is dropped. The rows are neither sorted nor
        merged.
        """
        rows = self.scaling.standardize(X)
        has_value = ~np.isnan(rows).all(axis=1)
        return self.with_rows(rows[has_value].T, weights[has_value])

    def with_counts(self, counts: Array) -> "Sample":
        """Return the sample with new weights, shape (n_rows,), less the rows of weight 0."""
        chosen = np.flatnonzero(counts)
        return self.with_rows(self.columns[:, chosen], counts[chosen])

    def in_data_units(self, piece: slice) -> Rows:
        """Return the slice ``piece`` of the rows in data units, with counts and censoring.

        A value at a detection limit comes back far beyond that limit.
        """
        scaling, rows = self.scaling, self.recorded_transposed[:, piece].T
        if scaling.kept.size == scaling.n_columns:
            X = rows * scaling.scale  # which stays transposed in memory, as a pass needs it
            X += scaling.origin
        else:
            X = scaling.restore(rows)
        lowest, highest = scaling.bounds.T  # rounding error must put no row outside these
        np.minimum(np.maximum(X, lowest, out=X), highest, out=X)
        if limits := scaling.limits:
            X[:, scaling.kept] += 1e300 * (
                (rows >= limits.high) * 1.0 - (rows <= limits.low)
            )
        censored = None if self.censored is None else self.censored[piece]
        return Rows(X, self.counts[piece], censored)

    def like(self, rows: Array) -> "Sample":
        """Return a sample of new rows, such as simulated ones, in this sample's scaling.

        ``rows`` is standardised, shape (n_new, n_features), plus a last column for any marks of
        censoring. Each row counts once. The rows are clipped to the detection limits, sorted
        and merged.
        """
        if limits := self.scaling.limits:
            features = rows[:, : self.n_features]
            rows = np.hstack([limits.clip(features), rows[:, self.n_features :]])
        columns, weights, n_rows = sorted_rows(Rows(rows), has_gaps=self.scaling.has_gaps)
        return Sample(
            self.scaling, columns, weights, n_rows, float(len(rows)), self.subsample_size
        )

    def draw_gaps(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Return a mask of missing values for new rows, shape (n_rows, scaling.n_columns).

        Each new row copies the pattern of a row of the sample, drawn in proportion to its
        weight. A column that the scaling leaves out is never missing.
        """
        gaps = np.zeros((n_rows, self.scaling.n_columns), bool)
        picks = rng.choice(self.n_rows, n_rows, p=self.counts / self.counts.sum())
        gaps[:, self.scaling.kept] = np.isnan(self.recorded_transposed[:, picks].T)
        return gaps

    def is_one_block(self, block_size: int) -> bool:
        """Return True if all rows are in memory, and are too few to share among threads."""
        return self.subsample is self or self.n_rows <= block_size

    def sum_blocks(self, function: BlockFunction, block_size: int, mapper: Mapper) -> Array:
        """Return the sum of ``function(columns, weights, start, stop)`` over blocks of rows.

        The blocks are the rows ``start:stop`` of the transposed ``columns``, which has shape
        (n_features, n_padded). ``mapper`` may compute the blocks on threads. They are added in
        a fixed order, so the result does not depend on it.
        """
        end = self.weights.size
        if end <= block_size:
            return function(self.columns, self.weights, 0, end)

        def on_block(start: int) -> Array:
            return function(self.columns, self.weights, start, min(start + block_size, end))

        total, starts = on_block(0), range(block_size, end, block_size)
        batch_size = max(16, 2**22 // total.size)  # bounds the memory for unsummed results
        for first in range(0, len(starts), batch_size):
            total = sum(mapper(on_block, starts[first : first + batch_size]), total)
        return total
