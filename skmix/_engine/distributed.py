"""A sample whose rows stay in the blocks of a Dask array.

A method calls ``gather`` at the start of a fit. The search then works on a subsample in
memory, and only the passes over all rows go to the cluster. The shell uses ``on_blocks`` for
other sums over the blocks. Dask is imported only when its arrays appear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn import config_context, get_config

from .._data.layout import Mapper, as_columns
from .._data.repeats import NO_REPEATS
from .._data.rows import Rows
from .._data.sample import BlockFunction, Sample
from .._data.scaling import Scaling
from .._data.validation import check_block, check_censored, check_weights, count_factor
from .._typing import Array
from .workers import one_blas_thread

# Roughly how many rows are brought into memory, to choose the scaling and compare the starts.
_N_GATHERED = 20_000


def is_lazy(X: Any) -> bool:
    """Return whether ``X`` is backed by Dask.

    xarray's objects always have ``__dask_graph__``, which gives None if they are in memory.
    """
    return hasattr(X, "__dask_graph__") and X.__dask_graph__() is not None


def rechunk_by_rows(X: Any) -> Any:
    """Return ``X`` as a 2D Dask array in which each block has all the columns.

    Raises TypeError for a collection that is not an array, and ValueError if it is not 2D.
    """
    if hasattr(X, "dims") and hasattr(X, "data"):  # xarray's wrapper around one
        X = X.data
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


def aligned_blocks(rows: Rows) -> list[Rows]:
    """Return the delayed values, weights and censoring of each block of a Dask array.

    The weights and the marks of censoring are rechunked to match the blocks of ``rows.X``, or
    stay None.
    """
    import dask.array

    X, per_row = rows.X, {"sample_weight": rows.weights, "censored": rows.censored}
    parts = [X.to_delayed(optimize_graph=False).ravel()]
    for name, values in per_row.items():
        if values is None:
            parts.append([None] * len(parts[0]))
            continue
        values = dask.array.asarray(values)
        if np.isnan(X.shape[0]) or values.shape != X.shape[:1]:
            raise ValueError(
                f"{name} must have one entry per row of X, and both need known chunk "
                "sizes. Call compute_chunk_sizes() on them."
            )
        parts.append(values.rechunk((X.chunks[0],)).to_delayed(optimize_graph=False))
    return list(map(Rows, *parts))


def on_blocks(
    function: Callable[..., Any], blocks: Sequence[Rows], *shared: Any
) -> list[Any]:
    """Return the list of ``function(block, *shared)``, computed where each block is.

    ``function`` runs under the caller's configuration of scikit-learn.
    """
    import dask

    wrapped = [dask.delayed(value, traverse=False) for value in shared]
    task = dask.delayed(partial(_on_block, function, get_config()))
    return list(dask.compute(*(task(*block, *wrapped) for block in blocks)))


def _on_block(function: Callable[..., Any], config: dict[str, Any], *arguments: Any) -> Any:
    """Return ``function(block, *shared)`` under the scikit-learn configuration ``config``.

    ``arguments`` are the fields of the block's ``Rows`` and then the shared values. Dask is
    given the fields one by one, since it takes tuples apart.
    """
    n_parts = len(Rows._fields)
    with config_context(**config):
        return function(Rows(*arguments[:n_parts]), *arguments[n_parts:])


@dataclass(frozen=True)
class LazySample(Sample):
    """A sample whose passes go over the blocks of a Dask array.

    The inherited ``columns``, ``weights`` and ``n_rows`` describe only the weighted subsample
    that ``gather`` brought into memory.
    """

    blocks: Sequence[Rows] = ()  # delayed, and in the data's units
    factor: float = 1.0  # the multiplier that turns the blocks' weights into counts
    censored_total: float = 0.0  # the total count of the censored rows
    n_lazy_rows: int = 0  # the rows with a positive weight, in all blocks

    @property
    def n_rows_in_all(self) -> int:
        """The number of rows with a positive weight in all the blocks."""
        return self.n_lazy_rows

    @property
    def censored_weight(self) -> float:
        """The total count of the censored rows in all the blocks."""
        return self.censored_total

    @property
    def subsample(self) -> Sample:
        """The rows that are in memory as a plain ``Sample``, thinned if they are many."""
        return self._subsample

    @cached_property
    def _subsample(self) -> Sample:
        return self.with_rows(self.columns[:, : self.n_rows], self.counts).subsample

    def is_one_block(self, block_size: int) -> bool:
        """Return False, since the rows are not in local memory."""
        return False

    def sum_blocks(self, function: BlockFunction, block_size: int, mapper: Mapper) -> Array:
        """Return the sum of ``function`` over all rows, with their weights scaled to counts.

        Dask schedules the work, so ``mapper`` is not used.
        """
        job = _Pass(self.scaling, function, block_size)
        return self.factor * np.asarray(sum(on_blocks(_sum_over_block, self.blocks, job)))


def gather(
    rows: Rows, check: Callable[[Array], None], prepare: Callable[[Rows], Sample]
) -> LazySample:
    """Return a sample that leaves its rows in a Dask array, with a subsample in memory.

    One pass validates every block, calls ``check`` on its values, and collects a weighted
    subsample that includes each column's extreme rows. ``prepare`` turns that subsample,
    which is in the data's units, into a sample, and so chooses the scaling.
    """
    blocks = aligned_blocks(rows)
    quota = -(-_N_GATHERED // len(blocks))
    subsamples = [
        part
        for part in on_blocks(_check_and_subsample, blocks, quota, check)
        if part is not None
    ]
    if not subsamples:
        raise ValueError("X has no rows whose sample_weight is above zero. Pass some.")
    X, counts, censored, sizes, censored_weights = (
        np.concatenate(values) for values in zip(*subsamples)
    )
    factor = count_factor(counts.sum(), sizes.sum())
    gathered = prepare(
        Rows(X, factor * counts, None if rows.censored is None else censored)
    )
    inherited = {field.name: getattr(gathered, field.name) for field in fields(Sample)}
    # A drawn row carries the weight of many, which must not be taken for a repeated value.
    if len(X) < sizes.sum():
        min_tie_count = 1.5 * factor * counts.max()
        inherited["ties"] = [
            (v[c > min_tie_count], c[c > min_tie_count]) for v, c in gathered.ties
        ]
        pairs = zip(gathered.scaling.repeats, inherited["ties"])
        repeats = [values if tied.size else NO_REPEATS for values, (tied, _) in pairs]
        inherited["scaling"] = replace(gathered.scaling, repeats=repeats)
    inherited["is_lossless"] = False
    if rows.weights is not None:
        inherited["details"] = {"weighting": (factor, int(sizes.sum()))}
    return LazySample(
        **inherited,
        blocks=blocks,
        factor=factor,
        censored_total=factor * censored_weights.sum(),
        n_lazy_rows=int(sizes.sum()),
    )


def _check_and_subsample(
    block: Rows, quota: int, check: Callable[[Array], None]
) -> tuple[Array, ...] | None:
    """Return a weighted subsample of one block, or None if no row has a positive weight.

    The block is validated first, and ``check`` is called on its values. If it has more than
    ``quota`` weighted rows, those with a column's minimum or maximum are kept with their
    weights, and ``quota`` of the others are drawn by stratified sampling in proportion to
    weight.

    Returns
    -------
    X : array of shape (n_picked, n_columns)
        The picked rows, in the data's units.
    counts : array of shape (n_picked,)
        Their weights, which add up to the block's total weight.
    censored : array of shape (n_picked,)
        Whether each is censored.
    n_weighted : array of shape (1,)
        The number of rows in the block that have a positive weight.
    censored_weight : array of shape (1,)
        The total weight of the block's censored rows.
    """
    X, weights, censored = block
    if not len(X):
        return None
    X = check_block(X)
    check(X)
    weights = np.ones(len(X)) if weights is None else check_weights(weights, len(X))
    censored = (
        np.zeros(len(X), bool) if censored is None else check_censored(censored, len(X))
    )
    weighted = np.flatnonzero(weights)
    if not weighted.size:
        return None
    picks, counts = weighted, weights[weighted]
    if weighted.size > quota:
        extreme_rows = [
            weighted[pick(column[weighted])]
            for column in X.T
            for pick in (np.argmin, np.argmax)
        ]
        extremes = np.unique(extreme_rows)
        other_weights = weights.copy()
        other_weights[extremes] = 0
        cumulative = np.cumsum(other_weights)
        strata = np.arange(quota) + np.random.default_rng(len(X)).random(quota)
        drawn = np.searchsorted(cumulative, strata * cumulative[-1] / quota)
        picks = np.concatenate([extremes, drawn])
        counts = np.concatenate([weights[extremes], np.full(quota, cumulative[-1] / quota)])
    return (
        X[picks],
        counts,
        censored[picks],
        np.array([weighted.size]),
        np.array([weights @ censored]),
    )


@dataclass(frozen=True)
class _Pass:
    """What every block needs for one pass, in an object that Dask does not take apart."""

    scaling: Scaling
    function: BlockFunction
    block_size: int


def _sum_over_block(block: Rows, job: _Pass) -> Array:
    """Return the sum of ``job.function`` over one Dask block, or 0.0 if the block is empty.

    The rows are standardised and padded ``job.block_size`` at a time. The weights are used as
    they were given, and are not yet scaled to counts.
    """
    total: Any = 0.0
    with one_blas_thread():
        for start in range(0, len(block.X), job.block_size):
            X, weights, censored = block.take(slice(start, start + job.block_size))
            columns = as_columns(job.scaling.standardize(np.asarray(X)), censored)
            counts = np.zeros(columns.shape[1])
            counts[: len(X)] = 1.0 if weights is None else weights
            # A row that has no weight may hold anything, so it takes the values of another.
            columns[:, counts == 0] = columns[:, counts.argmax(), None] * counts.any()
            total += job.function(columns, counts, 0, counts.size)
    return total
