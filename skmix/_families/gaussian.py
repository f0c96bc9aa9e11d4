"""Gaussian mixtures as the engine sees them: a layout of points, and a model."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.compiler import Array
from .._engine.frame import Frame
from .._engine.parallel import SERIAL, Workers
from .._engine.runs import Effort
from .._engine.sample import Sample
from .._engine.spurious import Verdict
from .._engine.starts import partitions
from .._engine.tiles import NO_SLOPE
from .gaussian_kernels import maximize, points_from_labels, sweep
from .gaussian_spikes import judge
from .ratio import CovarianceRatio, VarianceRatio, affordable_sweeps


class Layout(NamedTuple):
    """The shape of a point; see ``gaussian_kernels``."""

    n_components: int
    n_features: int
    n_uniform: int
    diagonal: bool

    @property
    def size(self) -> int:
        k, d, q, diagonal = self
        return k + q + k * d * (2 if diagonal else 1 + d) + q * (2 * d + 1)

    @staticmethod
    def kernel() -> Any:
        return sweep

    def split(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """Views of the weights, means, covariances and boxes of one point or of many.

        Covariances have shape (n_components, 1 if diagonal else n_features, n_features).
        """
        k, d, q, diagonal = self
        lead, means_end = point.shape[:-1], k + q + k * d
        end = means_end + k * d * (1 if diagonal else d)
        return (
            point[..., : k + q],
            point[..., k + q : means_end].reshape((*lead, k, d)),
            point[..., means_end:end].reshape((*lead, k, -1, d)),
            point[..., end : end + q * (2 * d + 1)].reshape((*lead, q, 2 * d + 1)),
        )

    def matrices(self, covariances: Array) -> Array:
        """Covariances as whole matrices."""
        return covariances * np.eye(self.n_features) if self.diagonal else covariances

    def variances(self, covariances: Array) -> Array:
        """The diagonals of covariances."""
        return covariances[..., 0, :] if self.diagonal else covariances.diagonal(0, -2, -1)


def join(*parts: Any) -> Array:
    """The point with these weights, means, covariances and boxes."""
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)


class Gaussian(NamedTuple):
    """A Gaussian mixture with a floor on its variances, a penalty and a constraint."""

    layout: Layout
    tied: bool
    spherical: bool
    floor: Array
    penalty: float
    scale: Array  # of the penalty, shaped like one covariance
    constraint: VarianceRatio | CovarianceRatio | None
    # None for diagonal covariances. numba then leaves the matrix code uncompiled.
    matrices: bool | None = None

    @staticmethod
    def kernel() -> Any:
        return maximize

    def e_step(
        self,
        columns: Array,
        weights: Array,
        start: int,
        stop: int,
        point: Array,
        out: Array,
    ) -> Array:
        return sweep(self.layout, columns, weights, start, stop, point, out)

    def m_step(
        self, statistics: Array, point: Array, out: Array, slope: Array = NO_SLOPE
    ) -> float:
        return maximize(self, statistics, point, out, slope)

    def judge(self, sample: Sample, point: Array) -> Verdict:
        """Whether the maximum at ``point`` is spurious."""
        return judge(self, sample, point)

    def within_ratio(self, ratio: float, uniforms: bool = False) -> "Gaussian":
        """The same model with the ratio of spreads held to at least ``ratio``."""
        if self.layout.n_features == 1:
            return self._replace(constraint=VarianceRatio(float(ratio), False, uniforms))
        sweeps = affordable_sweeps(*self.layout[:2])
        return self._replace(constraint=CovarianceRatio(float(ratio), sweeps))

    def from_labels(
        self, sample: Sample, labels: Array, workers: Workers = SERIAL
    ) -> Array:
        """A starting point for each line of ``labels``. Any boxes are left empty."""
        points = np.zeros((len(labels), self.layout.size))
        size = max(1, 10**8 // (self.layout.size * sample.n_rows))

        def fill(first: int) -> None:
            lines, out = labels[first : first + size], points[first : first + size]
            points_from_labels(
                self.layout, sample.columns, sample.weights, lines, self.floor, out
            )

        workers.on_threads(fill, range(0, len(labels), size))
        return points

    def starts(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Array:
        """``effort.n_init`` varied starting points."""
        summary, k, workers = sample.summary, self.layout.n_components, effort.workers
        labels = partitions(
            summary.rows, summary.counts, k, effort.n_init, rng, workers=workers
        )
        return self.from_labels(summary, labels, workers)


def plain_gaussian(
    frame: Frame, n_components: int, covariance_type: str = "full", n_uniform: int = 0
) -> Gaussian:
    """The model of ordinary maximum likelihood, but no narrower than half a rounding step."""
    d = frame.kept.size
    diagonal = d == 1 or covariance_type in ("diag", "spherical")
    floor = np.maximum(frame.tiny, frame.step / 2) ** 2
    spherical = covariance_type == "spherical"
    if spherical and not frame.constant.all():
        floor[:] = floor[~frame.constant].max()
    layout = Layout(int(n_components), d, int(n_uniform), diagonal)
    scale = np.zeros((1 if diagonal else d, d))
    return Gaussian(
        layout,
        covariance_type == "tied",
        spherical,
        floor,
        0.0,
        scale,
        None,
        None if diagonal else True,
    )


def spread_ratio(layout: Layout, point: Array) -> float:
    """The smallest over the largest standard deviation, over all pairs and directions."""
    covariances = layout.split(point)[2]
    if layout.diagonal:
        return float(np.sqrt((covariances.min(axis=0) / covariances.max(axis=0)).min()))
    lowers = np.linalg.cholesky(covariances)
    largest = max(
        np.linalg.norm(np.linalg.solve(lower, lowers), 2, axis=(1, 2)).max()
        for lower in lowers
    )
    return min(1.0, float(1 / largest))
