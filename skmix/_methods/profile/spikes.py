"""Starts that put a narrow component on the tightest clump of rows.

At small k the best fit is such a spike, and random starts seldom land on the best one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import log_densities
from ..._engine.runs import EMOptions
from ..._families.degeneracy import NARROW
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.parameters import Gaussians
from ..._families.parameters import join
from ..._search.maxima import highest
from ..._search.moves import Partition
from ..._search.search import maximize
from ..._search.starts import varied_starts, whiten
from ..._typing import Array

_N_SPIKES = 4


@dataclass(frozen=True)
class Spikes:
    """For one feature, adds a spike where one component fewer explains the data worst."""

    sample: Sample
    background: Gaussians
    log_density: Array

    @classmethod
    def find(
        cls, family: Gaussian, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> "Spikes":
        smaller = replace(family, n_components=family.n_components - 1).within_ratio(NARROW)
        starts = varied_starts(smaller, sample, options._replace(n_init=6), rng)
        rough = options.without_moves().at_most(1e-5, 100)
        params = highest(maximize(smaller, sample, starts, rough)).params
        return cls(sample, smaller.split(params), log_densities(smaller, sample, params))

    def starts(self, ratio: float) -> Array:
        weights, means, variances = self.background
        x, total = self.sample.rows_transposed[0], self.sample.total
        variance = ratio**2 * variances.max()
        width = 3 * math.sqrt(variance)
        cumulative_counts = np.append(0.0, np.cumsum(self.sample.counts))
        stops = x.searchsorted(x + width, "right")
        window_counts = np.maximum(cumulative_counts[stops] - cumulative_counts[:-1], 1e-10)
        # The Poisson deviance of the window that begins at each row.
        log_excess = np.maximum(
            np.log(window_counts) - self.log_density - math.log(width * total), 0.0
        )
        deviances = window_counts * (log_excess - 1 + np.exp(-log_excess))
        starts = []
        for _ in range(_N_SPIKES):
            i = deviances.argmax()
            share, center = min(window_counts[i] / total, 0.5), (x[i] + x[stops[i] - 1]) / 2
            starts.append(
                join(weights * (1 - share), share, means, center, variances, variance)
            )
            deviances[x.searchsorted(x[i] - width / 2) : stops[i]] = -1.0
        return np.array(starts)


def multivariate_spike_starts(
    family: Gaussian,
    sample: Sample,
    params: Array,
    ratio: float,
    n_starts: int,
    rng: np.random.Generator,
) -> Array:
    """Starts that merge two components of a fit, and put the spare one on a few close rows.

    Up to d rows lie in a plane, across which their component can be as thin as is allowed.
    """
    n_features, spare = sample.n_features, family.n_components - 1
    partition = Partition(family, sample, params)
    labels = np.tile(partition.merged()[0], (n_starts, 1))
    rows, covariances = whiten(sample.rows_transposed, sample.counts), []
    sizes = np.resize(
        [
            n_features // 2 + 1,
            n_features,
            n_features + 1,
            n_features + 2,
            2 * n_features,
            3 * n_features,
        ],
        n_starts,
    )
    seeds = rng.integers(sample.n_rows, size=n_starts)
    for labelling, size, seed in zip(labels, sizes, seeds):
        distances = ((rows - rows[:, seed, None]) ** 2).sum(axis=0)
        nearest = np.argsort(distances)[: min(size, sample.n_rows - 1)]
        labelling[nearest] = spare
        covariances.append(
            np.cov(
                sample.rows_transposed[:, nearest],
                aweights=sample.counts[nearest],
                bias=True,
            )
        )
    starts = family.from_labels(sample, labels)
    start_covariances = family.split(starts).covariances
    start_covariances[:, spare] = (
        covariances + max(ratio, 1e-4) ** 2 * start_covariances[:, 0]
    )
    return starts
