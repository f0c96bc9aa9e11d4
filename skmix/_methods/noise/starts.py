"""Starts for Gaussians beside uniform boxes."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._data.sample import Sample
from ..._engine.passes import likeliest_parts
from ..._engine.runs import EMOptions, Runs, run_em
from ..._families.degeneracy import MINIMUM_COUNT
from ..._families.parameters import join
from ..._search.evidence import Evidence
from ..._search.schedule import STEPS_PER_ROUND
from ..._search.search import explore
from ..._search.start_kernels import K_MEANS
from ..._search.starts import partitions, varied_starts
from ..._typing import Array
from .ends import Noisy, add_margins, half_cells

_FIRST_SHARE = 0.05
_NOISE_SHARES = (0.0, 0.05, 0.25, 0.5, 0.75)
_MOST_SETS = 2000
_N_SPARES = 2


def _gaussians_from(
    family: Noisy,
    sample: Sample,
    chosen: Array,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
) -> Array:
    """Starts for the Gaussians alone, from the chosen rows."""
    k = family.n_components
    rows, counts = sample.rows_transposed[:, chosen], sample.counts[chosen]
    part = partitions(rows, counts, k, n_starts, rng, kind, floor=family.base.floor)
    labels = np.full((len(part), sample.n_rows), -1, np.int32)
    labels[:, chosen] = part
    return family.base.from_labels(sample, labels)


def trimmed_start(family: Noisy, sample: Sample, rng: np.random.Generator) -> Array:
    """The paper's Gaussians for one feature: k-means without a tenth of each tail."""
    above = np.cumsum(sample.counts) / sample.total
    below = above - sample.counts / sample.total
    chosen = np.flatnonzero((above > 0.100001) & (below < 0.899999))
    return _gaussians_from(family, sample, chosen, 1, rng, K_MEANS)


def dense_starts(
    family: Noisy, sample: Sample, bounds: Array, n_starts: int, rng: np.random.Generator
) -> Array:
    """Starts that take the rows with the farthest neighbours for noise, at several shares."""
    rows, counts = sample.rows_transposed.T, sample.counts
    n_near = min(10, sample.n_rows)
    distances, near = KDTree(rows).query(rows, list(range(1, n_near + 1)))
    sparseness = distances[:, -1] / counts[near].sum(axis=1) ** (1 / sample.n_features)
    # Rounding makes ties in a grid of values fall the same way in any units.
    order = np.argsort(np.log(sparseness + 1e-300).round(6), kind="stable")
    before = (np.cumsum(counts[order]) - counts[order]) / sample.total
    each = -(-n_starts // len(_NOISE_SHARES))
    starts = []
    for share in _NOISE_SHARES:
        dense = np.sort(order[before < 0.999999 - share])
        gaussians = _gaussians_from(family, sample, dense, each, rng)
        starts.append(family.with_boxes(gaussians, bounds, max(share, 0.01)))
    return np.vstack(starts)


def starts_on_the_noise(
    family: Noisy, sample: Sample, start: Array, bounds: Array, options: EMOptions
) -> Array:
    """Starts that move each Gaussian, lightest first, to the rows that a fit takes for noise.

    A small far cluster goes to the uniform at once, and then draws no Gaussian to it.
    """
    first = run_em(
        family, sample, Runs.start(start), options.at_most(1e-6, STEPS_PER_ROUND)
    ).params[0]
    k, parts = family.n_components, likeliest_parts(family, sample, first)
    if k == 1 or sample.counts[parts >= k].sum() < MINIMUM_COUNT:
        return np.empty((0, family.size))
    moved = np.argsort(family.split(first).weights, kind="stable")[:, None]
    labels = np.where(parts >= k, moved, np.where(parts == moved, -1, parts))
    return family.with_boxes(
        family.base.from_labels(sample, labels), bounds, 1 / sample.total
    )


def starts_from_a_spare(
    family: Noisy, sample: Sample, options: EMOptions, rng: np.random.Generator
) -> Array:
    """Starts from a fit with one Gaussian more, whose flattest ones in turn become the box.

    Thick noise in one place draws a Gaussian to it from any other start.
    """
    k, starts = family.n_components, [np.empty((0, family.size))]
    larger = replace(family.base, n_components=k + 1, ratio=None)
    fresh = varied_starts(
        larger, sample, options._replace(n_init=options.n_init // 4 + 1), rng
    )
    params = explore(Evidence(larger, options.without_moves()), sample, fresh)[0].params
    parts, reach = likeliest_parts(larger, sample, params), half_cells(sample, 100)
    for j in np.argsort(larger.peaks(params))[:_N_SPARES]:
        own = sample.rows_transposed[:, parts == j]
        if MINIMUM_COUNT <= own.shape[1] < sample.n_rows and np.ptp(own, axis=1).all():
            bounds = np.column_stack([own.min(axis=1) - reach, own.max(axis=1) + reach])
            others = join(*(np.delete(part, j, axis=0) for part in larger.split(params)))
            starts.append(family.with_boxes(others[None], bounds, params[j]))
    return np.vstack(starts)


def interval_starts(
    family: Noisy, ends: Array, reach: float, gaussians: Array, rng: np.random.Generator
) -> Array:
    """These Gaussians with every set of disjoint intervals between ``ends``.

    An interval may have equal ends: it is then just long enough for the constraint, and
    catches a single outlier. Sets of several intervals are sampled if there are many.
    """
    q = family.n_uniform
    # Strictly increasing picks become ends with i <= j within an interval and j < i between.
    if q == 1 or math.comb(ends.size + q, 2 * q) <= _MOST_SETS:
        picks = np.array(list(itertools.combinations(range(ends.size + q), 2 * q)))
    else:
        picks = np.sort(rng.random((_MOST_SETS, ends.size + q)).argsort()[:, : 2 * q])
    bounds = ends[picks - (np.arange(2 * q) + 1) // 2].reshape(-1, q, 1, 2)
    bounds += [-reach, reach]
    starts = family.with_boxes(np.tile(gaussians, (len(bounds), 1)), bounds, _FIRST_SHARE)
    add_margins(family, starts)
    return starts
