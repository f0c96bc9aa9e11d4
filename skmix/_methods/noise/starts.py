"""Starts for Gaussians beside uniform boxes, from which ``NoiseSearch`` runs EM.

Everything is in standardised coordinates. ``bounds`` holds the boxes' lower and upper ends,
with the shape (n_uniform, n_features, 2).
"""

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

_INITIAL_NOISE_WEIGHT = 0.05  # as in section 4.2 of Coretto and Hennig
# The shares of the rows that ``dense_starts`` takes for noise.
_NOISE_SHARES = (0.0, 0.05, 0.25, 0.5, 0.75)
# With several uniforms, the most sets of intervals to start from; beyond it they are sampled.
_MAX_INTERVAL_SETS = 2000
_N_GAUSSIANS_TO_REPLACE = 2  # How many Gaussians of a larger fit are each tried as the box.


def _gaussian_starts(
    family: Noisy,
    sample: Sample,
    chosen: Array,
    n_starts: int,
    rng: np.random.Generator,
    kind: int | None = None,
) -> Array:
    """Return starts for the Gaussians alone, from partitions of the ``chosen`` rows.

    The shape is (n_starts, family.base.size). ``chosen`` holds row indices, and ``kind`` picks
    one kind of partition; None varies the kind.
    """
    n_components = family.n_components
    rows, counts = sample.rows_transposed[:, chosen], sample.counts[chosen]
    chosen_labels = partitions(
        rows, counts, n_components, n_starts, rng, kind, floor=family.base.floor
    )
    labels = np.full((len(chosen_labels), sample.n_rows), -1, np.int32)
    labels[:, chosen] = chosen_labels
    return family.base.from_labels(sample, labels)


def trimmed_start(family: Noisy, sample: Sample, rng: np.random.Generator) -> Array:
    """Return one start for the Gaussians of one feature: k-means without 10% of each tail.

    The shape is (1, family.base.size). See section 4.2 of Coretto and Hennig.
    """
    cdf = np.cumsum(sample.counts) / sample.total
    cdf_before = cdf - sample.counts / sample.total
    chosen = np.flatnonzero((cdf > 0.100001) & (cdf_before < 0.899999))
    return _gaussian_starts(family, sample, chosen, 1, rng, K_MEANS)


def dense_starts(
    family: Noisy, sample: Sample, bounds: Array, n_starts: int, rng: np.random.Generator
) -> Array:
    """Return starts whose Gaussians are fitted to the rows in the densest regions.

    The sparsest rows are taken for noise, at each of ``_NOISE_SHARES``, and the uniforms'
    supports lie at ``bounds``. The result is a stack of ``n_starts``, rounded up to give each
    share equally many.
    """
    rows, counts = sample.rows_transposed.T, sample.counts
    n_neighbors = min(10, sample.n_rows)
    distances, neighbors = KDTree(rows).query(rows, list(range(1, n_neighbors + 1)))
    sparseness = distances[:, -1] / counts[neighbors].sum(axis=1) ** (1 / sample.n_features)
    # Rounding makes ties in a grid of values fall the same way in any units.
    order = np.argsort(np.log(sparseness + 1e-300).round(6), kind="stable")
    share_denser = (np.cumsum(counts[order]) - counts[order]) / sample.total
    n_per_share = -(-n_starts // len(_NOISE_SHARES))
    starts = []
    for share in _NOISE_SHARES:
        dense = np.sort(order[share_denser < 0.999999 - share])
        gaussians = _gaussian_starts(family, sample, dense, n_per_share, rng)
        starts.append(family.with_boxes(gaussians, bounds, max(share, 0.01)))
    return np.vstack(starts)


def starts_on_the_noise(
    family: Noisy, sample: Sample, start: Array, bounds: Array, options: EMOptions
) -> Array:
    """Return starts that each move one Gaussian to the rows that a fit takes for noise.

    The fit is a short run from ``start``, and the lightest Gaussian is moved first. The shape
    is (n_components, family.size), or (0, family.size) if there is one Gaussian or too little
    noise. Such starts are needed because a small far cluster goes to the uniform at once, and
    then attracts no Gaussian.
    """
    params = run_em(
        family, sample, Runs.start(start), options.at_most(1e-6, STEPS_PER_ROUND)
    ).params[0]
    n_components, parts = family.n_components, likeliest_parts(family, sample, params)
    if n_components == 1 or sample.counts[parts >= n_components].sum() < MINIMUM_COUNT:
        return np.empty((0, family.size))
    moved = np.argsort(family.split(params).weights, kind="stable")[:, None]
    labels = np.where(parts >= n_components, moved, np.where(parts == moved, -1, parts))
    return family.with_boxes(
        family.base.from_labels(sample, labels), bounds, 1 / sample.total
    )


def starts_from_extra_gaussian(
    family: Noisy, sample: Sample, options: EMOptions, rng: np.random.Generator
) -> Array:
    """Return starts made by fitting one Gaussian more, and turning one into the uniform.

    The Gaussians with the lowest peaks are tried in turn, and the uniform's box bounds the rows
    of the one that it replaces. The result is a stack of at most ``_N_GAUSSIANS_TO_REPLACE``
    starts, and may be empty. From any other start, dense noise in one place attracts a
    Gaussian.
    """
    n_components, starts = family.n_components, [np.empty((0, family.size))]
    larger = replace(family.base, n_components=n_components + 1, ratio=None)
    larger_starts = varied_starts(
        larger, sample, options._replace(n_init=options.n_init // 4 + 1), rng
    )
    params = explore(Evidence(larger, options.without_moves()), sample, larger_starts)[
        0
    ].params
    parts, padding = likeliest_parts(larger, sample, params), half_cells(sample, 100)
    for j in np.argsort(larger.peaks(params))[:_N_GAUSSIANS_TO_REPLACE]:
        component_rows = sample.rows_transposed[:, parts == j]
        if (
            MINIMUM_COUNT <= component_rows.shape[1] < sample.n_rows
            and np.ptp(component_rows, axis=1).all()
        ):
            bounds = np.column_stack(
                [component_rows.min(axis=1) - padding, component_rows.max(axis=1) + padding]
            )
            others = join(*(np.delete(part, j, axis=0) for part in larger.split(params)))
            starts.append(family.with_boxes(others[None], bounds, params[j]))
    return np.vstack(starts)


def interval_starts(
    family: Noisy, ends: Array, padding: float, gaussians: Array, rng: np.random.Generator
) -> Array:
    """Return a stack of starts: ``gaussians`` with each set of disjoint noise intervals.

    This is for one feature, as in section 4.2 of Coretto and Hennig. An interval may have equal
    ends: it is then just long enough for the bound on the ratio of standard deviations, and
    catches a single outlier. Sets of several intervals are sampled if there are many.

    Parameters
    ----------
    ends : ndarray of shape (n_ends,)
        The sorted values at which an interval may begin or end.
    padding : float
        How far each interval extends beyond its two ends, to allow for rounding.
    gaussians : ndarray of shape (family.base.size,)
        The params of the Gaussians, which all starts share.
    """
    n_uniform = family.n_uniform
    # Strictly increasing picks become ends with i <= j within an interval and j < i between.
    if (
        n_uniform == 1
        or math.comb(ends.size + n_uniform, 2 * n_uniform) <= _MAX_INTERVAL_SETS
    ):
        picks = np.array(
            list(itertools.combinations(range(ends.size + n_uniform), 2 * n_uniform))
        )
    else:
        picks = np.sort(
            rng.random((_MAX_INTERVAL_SETS, ends.size + n_uniform)).argsort()[
                :, : 2 * n_uniform
            ]
        )
    bounds = ends[picks - (np.arange(2 * n_uniform) + 1) // 2].reshape(-1, n_uniform, 1, 2)
    bounds += [-padding, padding]
    starts = family.with_boxes(
        np.tile(gaussians, (len(bounds), 1)), bounds, _INITIAL_NOISE_WEIGHT
    )
    add_margins(family, starts)
    return starts
