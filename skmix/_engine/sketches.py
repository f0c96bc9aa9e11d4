"""Starts for a costly model: k-means on a few principal components of a few rows.

A handful of views are tried, until two agree. Their partitions are ranked by the likelihood of
groups that share one covariance, which costs less than one pass of the model itself.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from .._data.sample import Sample
from .._typing import Array
from .start_kernels import SWAPPED
from .starts import best_cuts, partitions, stretches

_FEWEST_ROWS, _ROWS_PER_GROUP = 1024, 40  # in the sketch
_SPARE_AXES = 4  # so many more principal components are kept than there are groups
# With more features, the leading axes are found by iteration and correlations are ignored.
_MOST_FOR_ALL_AXES = 100
_ROWS_PER_FEATURE = 8  # with fewer, whitening shows chance and no groups
_N_POWER_STEPS = 2
_MOST_CUT_ROWS = 256
# Partitions whose log-likelihoods per row are this close have found the same groups.
_AGREE = 2e-3


class _Sketch:
    """Some of the rows, centred, and linear maps under which they may show their groups."""

    def __init__(self, sample: Sample, n_groups: int, floor: Array) -> None:
        few = sample.thinned(max(_FEWEST_ROWS, _ROWS_PER_GROUP * n_groups))
        self.n_groups, self.floor, self.weights = n_groups, floor, few.counts
        self.shares = few.counts / few.total
        self.center = few.rows @ self.shares
        self.rows = few.rows - self.center[:, None]
        self.variances = np.einsum("fi,fi,i->f", self.rows, self.rows, self.shares)
        d, n = self.rows.shape
        self.whitens = d <= _MOST_FOR_ALL_AXES and n >= _ROWS_PER_FEATURE * d

    @cached_property
    def covariance(self) -> Array:
        return self.rows * self.shares @ self.rows.T

    def maps(self, rng: np.random.Generator) -> Iterator[Array]:
        """Each has a line per coordinate of its view. None depends on the columns' units."""
        standard = 1 / np.sqrt(self.variances + self.floor + 1e-300)
        while True:
            leading = self._leading(np.ones(standard.size), rng)
            yield leading
            # Equal spreads undo the few strong factors that all groups may share.
            yield (
                leading / np.sqrt((leading @ self.rows) ** 2 @ self.shares + 1e-12)[:, None]
            )
            yield self._leading(standard * stretches(self._within), rng)
            if self.whitens:
                variances, axes = np.linalg.eigh(
                    self.covariance * standard * standard[:, None]
                )
                variances = np.maximum(variances, 1e-10 * variances[-1] + 1e-300)
                yield axes.T * standard / np.sqrt(variances)[:, None]
            yield self._leading(standard, rng)

    @cached_property
    def _within(self) -> Array:
        """The share of each feature's variance that is left by its best cut into two."""
        some = slice(None, None, -(-self.weights.size // _MOST_CUT_ROWS))
        rows, weights = self.rows[:, some], self.weights[some]
        return best_cuts(
            rows - (rows @ weights / weights.sum())[:, None], weights, self.floor
        ).within

    def _leading(self, scales: Array, rng: np.random.Generator) -> Array:
        """The first principal axes of the features, once those are multiplied by ``scales``."""
        d, n_axes = scales.size, self.n_groups + _SPARE_AXES
        if d <= n_axes:
            return np.diag(scales)
        if d <= _MOST_FOR_ALL_AXES:
            axes = np.linalg.eigh(self.covariance * scales * scales[:, None])[1]
            return axes[:, -n_axes:].T * scales
        basis = rng.normal(size=(min(d, n_axes + 2 * _SPARE_AXES), d))
        for _ in range(_N_POWER_STEPS + 1):
            pulled = (basis * scales @ self.rows) * self.shares @ self.rows.T * scales
            basis = np.linalg.qr(pulled.T)[0].T
        view = basis * scales @ self.rows
        axes = np.linalg.eigh(view * self.shares @ view.T)[1]
        return axes[:, -n_axes:].T @ basis * scales

    def score(self, labels: Array) -> tuple[float, Array]:
        """The log-likelihood per row of a partition, and its groups' means."""
        members = (labels == np.arange(self.n_groups)[:, None]) * self.shares
        sizes = members.sum(axis=1)
        means = members @ self.rows.T / (sizes[:, None] + 1e-300)
        least = self.floor + 1e-9 * self.variances + 1e-300
        if self.whitens:
            volume = np.linalg.slogdet(
                self.covariance - means.T * sizes @ means + np.diag(least)
            )[1]
        else:
            volume = np.log(np.maximum(self.variances - sizes @ means**2, 0) + least).sum()
        return float(xlogy(sizes, sizes).sum() - volume / 2), means


def sketched_partitions(
    sample: Sample,
    n_groups: int,
    n_views: int,
    n_kept: int,
    rng: np.random.Generator,
    floor: Array,
) -> Array:
    """Labels of all rows for at most ``n_kept`` distinct partitions, the best first."""
    sketch = _Sketch(sample, n_groups, floor)
    found: list[tuple[float, Array, Array]] = []
    for view, axes in zip(range(n_views), sketch.maps(rng)):
        (labels,) = partitions(
            axes @ sketch.rows, sketch.weights, n_groups, 1, rng, SWAPPED
        )
        score, means = sketch.score(labels)
        scores = [each[0] for each in found]
        if all(abs(score - other) > _AGREE for other in scores):
            found.append((score, axes, (sketch.center + means) @ axes.T))
        elif score > max(scores) - _AGREE and view > 1:  # the first two share their axes
            break
    found.sort(key=lambda each: -each[0])
    return np.array(
        [_nearest(axes @ sample.rows, centers) for _, axes, centers in found[:n_kept]]
    )


def _nearest(rows: Array, centers: Array) -> Array:
    """By one matrix product, which is exact enough for rows near the origin."""
    return (centers @ rows - (centers**2).sum(axis=1)[:, None] / 2).argmax(axis=0)
