"""The prepared sample: sorted, merged and standardised rows with their weights.

Whatever is computed from it is free of the rows' order, the units and the dtype, and
treats a weight as so many repeats.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .columns import Column, describe, distinct
from .compiler import Array
from .frame import Frame, Geometry, check_finite_squares, choose_frame
from .parallel import SERIAL, Workers
from .row_kernels import merge_equal, thin, thin_line
from .tiles import NO_OUTPUT, TILE, padded


@dataclass(frozen=True)
class Sample:
    """Distinct rows in working coordinates."""

    frame: Frame
    columns: Array  # a line per kept column, then one of flags if there are any
    weights: Array  # padded with zeros to a whole number of lanes
    n_rows: int
    total: float
    summary_size: int
    ties: Sequence[tuple[Array, Array]] = ()  # each column's commonest values and counts
    grain: float = 1.0  # in a random subsample, how many rows each stands for

    @property
    def n_features(self) -> int:
        return self.frame.kept.size

    @property
    def rows(self) -> Array:
        """The features without padding, of shape (n_features, n_rows)."""
        return self.columns[: self.n_features, : self.n_rows]

    @property
    def counts(self) -> Array:
        """The weights without padding."""
        return self.weights[: self.n_rows]

    @property
    def log_jacobian(self) -> float:
        """What the log-likelihood gains on the way back to the data's units."""
        # A flagged row is censored. It has a probability, not a density, and so no unit.
        return (self.total - self._flagged_weight()) * self.frame.log_jacobian

    def _flagged_weight(self) -> float:
        return float((self.columns[self.n_features :, : self.n_rows] @ self.counts).sum())

    @cached_property
    def most_repeats(self) -> float:
        """How many rows share the commonest value of any column; 0 if none is repeated."""
        return max(
            (float(counts.max()) for _, counts in self.ties if counts.size), default=0.0
        )

    @property
    def summary(self) -> "Sample":
        """A small sample that stands for this one in a race; itself if it is small."""
        return self._thinned if self.n_rows > 2 * self.summary_size else self

    @cached_property
    def _thinned(self) -> "Sample":
        picks, shares = np.empty(self.summary_size, np.intp), np.empty(self.summary_size)
        if len(self.columns) == 1:
            taken = thin_line(self.columns[0, : self.n_rows], self.weights, picks, shares)
        else:
            taken = thin(self.columns, self.weights, self.n_features, picks, shares)
        shares = shares[:taken] * (self.total / shares[:taken].sum())
        thinned = self.with_rows(self.columns[:, picks[:taken]], shares)
        return replace(thinned, grain=self.total / taken if self.n_features > 1 else 1.0)

    def with_rows(self, table: Array, weights: Array) -> "Sample":
        """A sample in the same frame from other rows, given as sorted columns."""
        n_rows = weights.size
        columns, counts = np.zeros((len(table), padded(n_rows))), np.zeros(padded(n_rows))
        columns[:, :n_rows], counts[:n_rows] = table, weights
        total = float(weights.sum())
        return Sample(
            self.frame, columns, counts, n_rows, total, self.summary_size, self.ties
        )

    def with_counts(self, counts: Array) -> "Sample":
        """The same rows with other weights, less those that get none."""
        chosen = np.flatnonzero(counts)
        return self.with_rows(self.columns[:, chosen], counts[chosen])

    def like(self, rows: Array) -> "Sample":
        """A sample in the same frame from new standardised rows, flags included."""
        columns, weights, n_rows = _sorted_rows(rows, None, None)
        return Sample(
            self.frame, columns, weights, n_rows, float(len(rows)), self.summary_size
        )

    def block_size(self, point_size: int) -> int:
        """How many rows make about a millisecond of work."""
        return TILE * min(max(40_000 // point_size, 8), 512)

    def statistics(self, model: Any, point: Array, workers: Workers = SERIAL) -> Array:
        """One pass: the model's additive statistics, summed over blocks in a fixed order."""
        size, end = self.block_size(point.size), self.weights.size

        def block(start: int) -> Array:
            stop = min(start + size, end)
            return model.e_step(self.columns, self.weights, start, stop, point, NO_OUTPUT)

        if end <= size:
            return block(0)
        total: Any = 0.0
        starts = range(0, end, size)
        at_once = max(16, 2**22 // point.size)  # bounds the memory that sums wait in
        for first in range(0, len(starts), at_once):
            total = sum(workers.on_threads(block, starts[first : first + at_once]), total)
        return total

    def posteriors(
        self, model: Any, point: Array, n_parts: int, size: int = 32768
    ) -> Iterator[tuple[slice, Array]]:
        """Piece by piece: a line of log-densities, then the memberships of ``n_parts``."""
        for start in range(0, self.n_rows, size):
            piece = slice(start, min(start + size, self.n_rows))
            n_rows = piece.stop - start
            end = padded(n_rows)
            columns = np.ascontiguousarray(self.columns[:, start : start + end])
            out = np.empty((1 + n_parts, end))
            model.e_step(columns, np.ones(end), 0, end, point, out)
            yield piece, out[:, :n_rows]


def prepare(
    X: Array,
    weights: Array | None,
    *,
    n_components: int,
    geometry: Geometry,
    steps: Sequence[float | None],
    flags: Array | None = None,
    workers: Workers = SERIAL,
) -> Sample:
    """Prepare validated rows. ``steps`` has each column's rounding, or None to detect it."""
    if weights is not None and not weights.all():
        chosen = weights > 0
        X, weights, flags = (
            X[chosen],
            weights[chosen],
            None if flags is None else flags[chosen],
        )
    check_finite_squares(max(float(X.max()), -float(X.min())))
    table, weights, n_rows = _sorted_rows(X, weights, flags, workers)
    n_columns, counts = X.shape[1], weights[:n_rows]

    def summarize(f: int) -> Column:
        values = table[f, :n_rows]
        values, repeats = (values, counts) if len(table) == 1 else distinct(values, counts)
        return describe(values, repeats, steps[f], geometry.few)

    # Each thread holds a few copies of its column.
    threads = workers if n_rows > 20_000 and n_columns >= 2 * workers.count else SERIAL
    columns = threads.on_threads(summarize, range(n_columns))
    rows = table[:n_columns, :n_rows]
    frame = choose_frame(columns, rows, geometry, _precision(rows))
    if frame.kept.size < n_columns:
        table = table[[*frame.kept, *range(n_columns, len(table))]]
    ties = [
        ((columns[f].tied_values - frame.origin[f]) / scale, columns[f].tied_counts)
        for f, scale in zip(frame.kept, frame.scale)
    ]
    d = frame.kept.size
    summary_size = max(2048 * min(d, 2), 16 * n_components * d)
    sample = Sample(frame, table, weights, n_rows, float(counts.sum()), summary_size, ties)
    if frame.kept[0] != 0:  # the rows must be in the order of the first kept column
        table, weights, n_rows = _sorted_rows(table[:, :n_rows].T, counts, None)
        sample = replace(sample, columns=table, weights=weights, n_rows=n_rows)
    return sample


def _precision(rows: Array) -> float:
    """The relative rounding error of the values, whatever dtype they came in."""
    probes = rows[:, :: max(1, rows.shape[1] // 64)]
    with np.errstate(over="ignore", under="ignore"):
        single = (probes.astype(np.float32) == probes).all() and (probes % 1).any()
    return float(np.finfo(np.float32 if single else float).eps)


def _sorted_rows(
    X: Array, weights: Array | None, flags: Array | None, workers: Workers = SERIAL
) -> tuple[Array, Array, int]:
    """The distinct rows as padded columns, their weights, and their number."""
    n_rows = len(X)
    lines = [*X.T] if flags is None else [*X.T, flags]
    table = np.zeros((len(lines), padded(n_rows)))
    if len(lines) == 1 and weights is None:
        table[0, :n_rows] = lines[0]
        table[0, :n_rows].sort()
    else:
        order = np.argsort(lines[0])
        _gather(lines[:1], order, table, workers)
        if len(lines) > 1:
            _break_ties(lines, order, table[0, :n_rows])
            _gather(lines[1:], order, table[1:], workers)
    counts = np.zeros(table.shape[1])
    if weights is None:
        counts[:n_rows] = 1.0
    else:
        _gather([weights], order, counts[None], workers)
    n_rows = merge_equal(table, counts, n_rows)
    counts[n_rows:], end = 0.0, padded(n_rows)
    table[:, n_rows:] = 0.0
    if 2 * end < table.shape[1]:
        return table[:, :end].copy(), counts[:end].copy(), n_rows
    return table, counts[:end], n_rows


def _gather(lines: Sequence[Array], order: Array, table: Array, workers: Workers) -> None:
    """``table[f] = lines[f][order]``, in pieces that stay in the cache."""

    def copy(start: int) -> None:
        piece = order[start : start + 8192]
        for line, target in zip(lines, table):
            target[start : start + piece.size] = line[piece]

    workers.on_threads(copy, range(0, order.size, 8192))


def _break_ties(lines: Sequence[Array], order: Array, first: Array) -> None:
    """Order the rows that agree in the first column by the other columns, in place."""
    start = 0
    while start < first.size:
        stop = int(
            np.searchsorted(first, first[min(start + 65536, first.size) - 1], "right")
        )
        equal = first[start + 1 : stop] == first[start : stop - 1]
        places = start + np.flatnonzero(np.append(equal, False) | np.append(False, equal))
        if places.size:
            tied = order[places]
            order[places] = tied[np.lexsort([line[tied] for line in reversed(lines)])]
        start = stop
