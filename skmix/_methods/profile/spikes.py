"""Starts that put a spike, a very narrow component, on a few rows that lie close together.

At a small ratio k of spreads the best fit has such a spike, and random starts seldom land on
the best one. The profile curve, the constrained estimate and the check of ``C_range_`` all add
these starts. Everything is in standardised coordinates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import log_densities
from ..._engine.runs import EMOptions
from ..._families.degeneracy import NARROW_STD_RATIO
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.parameters import Gaussians
from ..._families.parameters import join
from ..._search.maxima import highest
from ..._search.moves import Partition
from ..._search.search import maximize
from ..._search.starts import varied_starts, whiten
from ..._typing import Array

_N_SPIKES = 4  # how many places are tried at each ratio, for one feature


@dataclass(frozen=True)
class Spikes:
    """For one feature, a fit with one component fewer, to which a narrow one is added."""

    sample: Sample
    background: Gaussians  # the weights, means and variances of that fit
    log_density: Array  # of that fit at each row, shape (n_rows,)

    @classmethod
    def find(
        cls, family: Gaussian, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> "Spikes":
        """Return a rough fit with one component fewer, to which narrow ones can be added."""
        smaller = replace(family, n_components=family.n_components - 1).within_ratio(
            NARROW_STD_RATIO
        )
        starts = varied_starts(smaller, sample, options._replace(n_init=6), rng)
        rough = options.without_moves().at_most(1e-5, 100)
        params = highest(maximize(smaller, sample, starts, rough)).params
        return cls(sample, smaller.split(params), log_densities(smaller, sample, params))

    def starts(self, ratio: float) -> Array:
        """Return a stack of starts that each add one very narrow component to the fit.

        There are ``_N_SPIKES`` starts. The new component's standard deviation is ``ratio``
        times the largest in ``background``, the fit without it. It is put on the windows, three
        of its standard deviations wide, whose counts most exceed what the background expects.
        """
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
    """Return starts that merge two components of a fit, and put the freed one on a few rows.

    The shape is (n_starts, family.size). The rows are a random row and its nearest neighbours.
    The freed component, a spike, has their covariance, plus ``ratio`` squared times that of the
    first component. Up to n_features rows lie in a plane, across which a spike can be as thin
    as is allowed.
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
