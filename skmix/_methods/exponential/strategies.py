"""The starting strategies: where the runs start, and which of their maxima is taken.

``ExponentialMethod.search`` and the homogeneity test call ``find_maxima``. "screened" is the
library's usual search. The other strategies follow section 2.2.1 of Seidel and Sevcikova.
"""

from functools import cache

import numpy as np

from ..._data.sample import Sample
from ..._engine.runs import EMOptions
from ..._families.exponential.family import Exponential
from ..._families.fixed import matched
from ..._search.maxima import Maximum, best_of, highest, run_each
from ..._search.search import maximize
from ..._search.starts import partitions
from ..._typing import Array
from .diagnostics import homogeneous_start

STRATEGIES = ("screened", "mean", "minmax", "maximum", "multistart")
_N_MULTISTART = 64  # the number of starts in the paper's "multistart"


def find_maxima(
    family: Exponential,
    sample: Sample,
    strategy: str,
    options: EMOptions,
    rng: np.random.Generator,
) -> tuple[list[Maximum], Maximum]:
    """Return the distinct maxima that ``strategy`` reaches, and the one that it chooses.

    "screened" passes over spurious maxima. The others take the highest that has not collapsed.
    """
    starts = _starts(family, sample, strategy, options.n_init, rng)
    if family.fixed is not None:
        starts = matched(family, family.fixed, starts, rng)
    if strategy == "screened":
        maxima = maximize(family, sample, starts, options)
        return maxima, best_of(maxima)
    # These strategies are defined by where plain EM takes them.
    maxima = run_each(family, sample, starts, options._replace(plain=True))
    return maxima, highest(maxima)


def _starts(
    family: Exponential,
    sample: Sample,
    strategy: str,
    n_init: int,
    rng: np.random.Generator,
) -> Array:
    """Return the starts of ``strategy``, of shape (n_starts, family.size).

    "mean" has one start, with means from 0.5 to 1.5 times the sample's. "minmax" has one, with
    means spaced geometrically from the least positive value to the greatest. "maximum" has
    both. "multistart" adds the homogeneous start and random ones. "screened" adds the
    homogeneous start, groups cut at quantiles and, for several features, partitions of the
    logs. One component has only the homogeneous start.
    """
    n_components, n_features = family.n_components, family.n_features
    homogeneous = homogeneous_start(family, sample)
    if n_components == 1:
        return homogeneous[None]
    n_starts = {"screened": max(n_init, 3), "multistart": _N_MULTISTART}.get(strategy, 2)
    starts = np.tile(homogeneous, (n_starts, 1))
    weights, means = family.split(starts)
    high = np.maximum(sample.rows_transposed.max(axis=1), family.floor)
    low = np.minimum(
        sample.rows_transposed.min(
            axis=1, where=sample.rows_transposed > 0, initial=np.inf
        ),
        high,
    )
    low = np.maximum(low, family.floor)
    fractions = np.arange(n_components)[:, None] / (n_components - 1)
    means[0] *= 0.5 + fractions
    means[1] = low * (high / low) ** fractions
    if strategy == "multistart":
        weights[3:] = rng.dirichlet(np.ones(n_components), n_starts - 3)
        means[3:] = low * (high / low) ** rng.random(means[3:].shape)
    elif strategy == "screened":
        subsample = sample.subsample
        n_cuts = n_starts - 3 if n_features == 1 else (n_starts - 3) // 2
        weights[3 : 3 + n_cuts], means[3 : 3 + n_cuts] = _quantile_groups(
            subsample, n_components, n_cuts
        )
        if n_starts > 3 + n_cuts:
            logs = np.log(subsample.rows_transposed + 0.05)
            labels = partitions(
                logs, subsample.counts, n_components, n_starts - 3 - n_cuts, rng
            )
            starts[3 + n_cuts :] = family.from_labels(subsample, labels)
        np.maximum(means, low, out=means)
    return {"mean": starts[:1], "minmax": starts[1:2]}.get(strategy, starts)


@cache
def _low_discrepancy_points(n_points: int, dimension: int) -> Array:
    """Return points that cover the unit cube evenly, shape (n_points, dimension).

    The coordinates of each point are then sorted. The sequence is the additive recurrence with
    the generalised golden ratio, so it is even however many points are taken.
    """
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimension + 1))
    steps = root ** -np.arange(1.0, dimension + 1)
    return np.sort((0.85 + np.arange(n_points)[:, None] * steps) % 1, axis=1)


def _quantile_groups(
    sample: Sample, n_components: int, n_starts: int
) -> tuple[Array, Array]:
    """Return the weights and means of groups made by cutting the sorted rows at quantiles.

    The shapes are (n_starts, n_components) and (n_starts, n_components, n_features). Rows are
    sorted by their sums. The cuts cover the log odds evenly, out to a few rows from either end,
    or about a thousandth of a large sample.
    """
    rows, counts = sample.rows_transposed, sample.counts
    if len(rows) > 1:
        order = np.argsort(rows.sum(axis=0), kind="stable")
        rows, counts = rows[:, order], counts[order]
    edges = np.zeros((n_starts, n_components + 1))
    odds = min(sample.total, 1e3) ** (
        1.8 * _low_discrepancy_points(n_starts, n_components - 1) - 0.8
    )
    edges[:, 1:-1], edges[:, -1] = odds / (1 + odds), 1.0
    weights = np.maximum(edges[:, 1:] - edges[:, :-1], 1e-9)
    cdf = np.append(0.0, counts.cumsum()) / sample.total
    means = np.empty((n_starts, n_components, len(rows)))
    for f, x in enumerate(rows):
        sums = np.interp(edges, cdf, np.append(0.0, (x * counts).cumsum()))
        means[..., f] = (sums[:, 1:] - sums[:, :-1]) / (weights * sample.total)
    return weights, means
