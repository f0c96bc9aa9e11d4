"""A sample that stays on a Dask cluster. Dask is imported only when its arrays appear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .compiler import Array
from .frame import Frame
from .parallel import SERIAL, Workers
from .sample import Sample
from .tiles import NO_OUTPUT, padded
from .weights import check_flags, check_weights, count_factor

# About so many rows are gathered, to choose the frame and to race the starts.
_N_GATHERED = 20_000
_PIECE = 65536


def is_lazy(X: Any) -> bool:
    """Whether ``X`` is a Dask collection."""
    return hasattr(X, "__dask_graph__")


def whole_rows(X: Any) -> Any:
    """A Dask array in blocks of whole rows."""
    if not hasattr(X, "rechunk"):
        raise TypeError(
            "Of Dask's collections only arrays are taken. Call to_dask_array()."
        )
    if X.ndim != 2:
        raise ValueError(
            f"Expected 2D array, got {X.ndim}D array instead. Reshape your data using "
            "array.reshape(-1, 1) if your data has a single feature."
        )
    return X.rechunk({1: -1}) if X.numblocks[1] > 1 else X


def aligned_blocks(X: Any, **per_row: Any) -> list[tuple[Any, ...]]:
    """For each block of ``X``, the delayed block and its part of each per-row array."""
    import dask.array

    lines = [X.to_delayed(optimize_graph=False).ravel()]
    for name, values in per_row.items():
        if values is None:
            lines.append([None] * len(lines[0]))
            continue
        values = dask.array.asarray(values)
        if np.isnan(X.shape[0]) or values.shape != X.shape[:1]:
            raise ValueError(
                f"{name} must have one entry per row of X, and both need known chunk "
                "sizes. Call compute_chunk_sizes() on them."
            )
        lines.append(values.rechunk((X.chunks[0],)).to_delayed(optimize_graph=False))
    return list(zip(*lines))


def on_blocks(
    function: Callable[..., Any], blocks: Sequence[tuple[Any, ...]], *shared: Any
) -> list[Any]:
    """``function(*block, *shared)`` for each block, computed where the blocks are."""
    import dask

    wrapped = [dask.delayed(value, traverse=False) for value in shared]
    return list(dask.compute(*(dask.delayed(function)(*b, *wrapped) for b in blocks)))


@dataclass(frozen=True)
class LazySample(Sample):
    """Rows in the blocks of a Dask array. The inherited rows are the gathered ones."""

    blocks: Sequence[tuple[Any, ...]] = ()
    factor: float = 1.0  # turns the weights into counts
    flagged_weight: float = 0.0

    def _flagged_weight(self) -> float:
        return self.flagged_weight

    @property
    def summary(self) -> Sample:
        return self.with_rows(self.columns[:, : self.n_rows], self.counts).summary

    def block_size(self, point_size: int) -> int:
        return 0

    def statistics(self, model: Any, point: Array, workers: Workers = SERIAL) -> Array:
        flagged = len(self.columns) > self.n_features
        job = _Pass(self.frame, model, point.copy(), flagged)
        return self.factor * np.asarray(sum(on_blocks(_statistics, self.blocks, job)))


def gather(
    X: Any, weights: Any, flags: Any, prepare: Callable[[Array, Array, Any], Sample]
) -> LazySample:
    """Check every block, and ``prepare`` a weighted subsample that has the extreme rows."""
    blocks = aligned_blocks(X, sample_weight=weights, censored=flags)
    quota = -(-_N_GATHERED // len(blocks))
    parts = [part for part in on_blocks(_survey, blocks, quota) if part is not None]
    if not parts:
        raise ValueError("X has no rows whose sample_weight is above zero. Pass some.")
    rows, shares, marks, sizes, flagged = (np.concatenate(line) for line in zip(*parts))
    factor = count_factor(shares.sum(), sizes.sum())
    gathered = prepare(rows, factor * shares, None if flags is None else marks)
    inherited = {field.name: getattr(gathered, field.name) for field in fields(Sample)}
    if len(rows) < sizes.sum():  # a row that stands for many is no repeated value
        least = 1.5 * factor * shares.max()
        inherited["ties"] = [(v[c > least], c[c > least]) for v, c in gathered.ties]
    return LazySample(
        **inherited, blocks=blocks, factor=factor, flagged_weight=factor * flagged.sum()
    )


def _survey(X: Array, weights: Any, flags: Any, quota: int) -> tuple[Array, ...] | None:
    if not len(X):
        return None
    X = check_array(X, dtype=[np.float64, np.float32], input_name="X")
    weights = np.ones(len(X)) if weights is None else check_weights(weights, len(X))
    flags = np.zeros(len(X), bool) if flags is None else check_flags(flags, len(X))
    live = np.flatnonzero(weights)
    if not live.size:
        return None
    picks, shares = live, weights[live]
    if live.size > quota:
        ends = [
            live[pick(column[live])] for column in X.T for pick in (np.argmin, np.argmax)
        ]
        extremes = np.unique(ends)
        rest = weights.copy()
        rest[extremes] = 0
        cumulative = np.cumsum(rest)
        strata = np.arange(quota) + np.random.default_rng(len(X)).random(quota)
        drawn = np.searchsorted(cumulative, strata * cumulative[-1] / quota)
        picks = np.concatenate([extremes, drawn])
        shares = np.concatenate([weights[extremes], np.full(quota, cumulative[-1] / quota)])
    return (
        X[picks],
        shares,
        flags[picks],
        np.array([live.size]),
        np.array([weights @ flags]),
    )


@dataclass(frozen=True)
class _Pass:
    frame: Frame
    model: Any
    point: Array
    flagged: bool


def _statistics(X: Array, weights: Any, flags: Any, job: _Pass) -> Array:
    total: Any = 0.0
    d = job.frame.kept.size
    for start in range(0, len(X), _PIECE):
        piece = slice(start, start + _PIECE)
        size = len(X[piece])
        columns, counts = np.zeros((d + job.flagged, padded(size))), np.zeros(padded(size))
        columns[:d, :size] = job.frame.standardize(X[piece]).T
        counts[:size] = 1.0 if weights is None else weights[piece]
        if job.flagged:
            columns[d, :size] = flags[piece]
        columns[:, counts == 0] = 0.0  # such rows may hold anything
        total += job.model.e_step(columns, counts, 0, counts.size, job.point, NO_OUTPUT)
    return total
