"""The compiled pass for diagonal covariances, in which each value may stand for an interval.

``RecordedGaussian`` uses it as its E-step. The interval is a rounding cell, the range beyond a
detection limit, or for a missing value the whole recordable range.

A component's variance is that of the recorded values. Before rounding it was less by a twelfth
of the squared step (Sheppard's correction), and an interval has its probability under that
smaller variance.

In place of a value's deviation from the mean and its square, the moments get the numbers that
give the M-step the true gradient. They are the conditional expectations if there is no
rounding, and tend to the deviation and its square as a cell shrinks.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._data.recording import Recording
from ..._engine.pass_kernels import LOG_ZERO, part_count
from ..._typing import Array
from .intervals import normal_interval
from .kernels import NEGLIGIBLE, GaussianPass, split

# A value whose cell is narrower than this many standard deviations is taken as exact. In such
# a cell, the mean density before rounding equals the fitted density at the middle to 9 digits.
MIN_CELL_WIDTH = 1 / 30
# A value more than this many standard deviations from the mean is taken as exact too, since the
# width of its cell is lost in floating-point error.
MAX_CELL_DISTANCE = 1e6
_HALF_LOG_2PI = math.log(2 * math.pi) / 2
# The rows of ``recording_table``: the detection limits for recorded values, the same limits for
# values before rounding, the truncation for values before rounding, and the rounding step.
LOW_LIMIT, HIGH_LIMIT, LOW_EDGE, HIGH_EDGE, MIN_RECORDED, MAX_RECORDED, STEP = range(7)
# Rounded columns repeat a few values, so their terms are cached. These bound the slots for each
# component and feature, and (within a factor of 2) the slots in all.
_MAX_CACHE_SLOTS, _TOTAL_CACHE_SLOTS = 128, 2**15
# The entries of a slot: three that are its key, and the three results of ``_value_terms``.
_VALUE, _MEAN, _INV_STD, _LOG_TERM, _FIRST_MOMENT, _SECOND_MOMENT = range(6)


def recording_table(recording: Recording) -> Array:
    """Return each feature's limits and rounding step as one array, of shape (7, n_features).

    The first axis has three pairs of a lower and an upper bound, and then the step. The pairs
    are the detection limits, those limits before rounding, and the truncation before rounding.
    The constants ``LOW_LIMIT`` to ``STEP`` index it.
    """
    return np.array([*recording.limits[:2], *recording.edges, recording.steps])


class IntervalPass(NamedTuple):
    """The compiled E-step for diagonal covariances and rounded, missing or censored values.

    This is a layout for ``skmix._engine.pass_kernels``. The factors and the statistics are laid
    out as for a diagonal ``GaussianPass``.
    """

    n_parts: int
    n_features: int
    n_moments: int
    base: GaussianPass
    recording: Array  # from ``recording_table``
    hides_values: bool  # whether a value can be missing or beyond a limit
    min_cell_width: (
        float  # in standard deviations; a value in a narrower cell counts as exact
    )
    cache: Array  # (n_parts, n_features, n_slots, 6), for ``_value_terms``

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        """Write log(weight x likelihood) to ``joint``; return False if ``factors`` are invalid.

        ``joint[j, i]`` is for component j and the row ``columns[:, first + i]``, with i below
        ``size``. An exact value contributes its density, a rounded one its cell's probability
        over the step, and a missing or censored one its interval's probability. ``columns``
        holds the rows transposed, shape (n_features, n_padded).
        """
        levels, means, inv_stds = split(self.base, factors)
        for j in range(self.n_parts):
            if not abs(levels[j]) < -LOG_ZERO:
                return False
            for i in range(0, size, WIDTH):
                store(joint, (j, i), broadcast(levels[j]))
            for f in range(self.n_features):
                mean, inv_std = means[j, f], inv_stds[j, 0, f]
                if _all_exact(self, f, inv_std):
                    for i in range(0, size, WIDTH):
                        z = (load(columns, (f, first + i)) - mean) * inv_std
                        store(joint, (j, i), load(joint, (j, i)) - 0.5 * z * z)
                else:
                    for i in range(size):
                        joint[j, i] += _value_terms(
                            self, j, f, columns[f, first + i], mean, inv_std
                        )[0]
            for i in range(0, size, WIDTH):
                value = load(joint, (j, i))
                store(joint, (j, i), if_less(LOG_ZERO, value, value, LOG_ZERO))
        return True

    def add_moments(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        responsibilities: Array,
        work: Array,
        statistics: Array,
    ) -> None:
        """Add a few rows' counts, and their moments about the means, to ``statistics``.

        ``responsibilities[j, i]`` is for component j and the row ``columns[:, first + i]``,
        times the row's weight. A rounded, missing or censored value adds moments that allow for
        its whole interval. ``columns`` holds the rows transposed, shape (n_features, n_padded).
        """
        _, means, inv_stds = split(self.base, factors)
        counts, sums, squares = split(self.base, statistics)
        for j in range(self.n_parts):
            counts[j] += part_count(responsibilities, j, size)
            for f in range(self.n_features):
                mean, inv_std = means[j, f], inv_stds[j, 0, f]
                if _all_exact(self, f, inv_std):
                    linear, square = broadcast(0.0), broadcast(0.0)
                    for i in range(0, size, WIDTH):
                        deviation = load(columns, (f, first + i)) - mean
                        weighted = load(responsibilities, (j, i)) * deviation
                        linear += weighted
                        square += weighted * deviation
                    sums[j, f] += add_up(linear)
                    squares[j, 0, f] += add_up(square)
                    continue
                for i in range(size):
                    if responsibilities[j, i] > NEGLIGIBLE:
                        _, shift, second = _value_terms(
                            self, j, f, columns[f, first + i], mean, inv_std
                        )
                        sums[j, f] += responsibilities[j, i] * shift
                        squares[j, 0, f] += responsibilities[j, i] * second

    def complete_statistics(self, statistics: Array) -> None:
        pass


def interval_pass(
    base: GaussianPass, recording: Array, hides_values: bool, min_cell_width: float
) -> IntervalPass:
    """Return a compiled E-step for values that stand for intervals, with an empty cache.

    ``recording`` has each feature's limits and rounding step, shape (7, n_features).
    """
    k, d = base.n_parts, base.n_features
    n_slots = min(_MAX_CACHE_SLOTS, 2 ** (_TOTAL_CACHE_SLOTS // (k * d)).bit_length())
    cache = np.full((k, d, n_slots if d > 1 else 1, _SECOND_MOMENT + 1), np.nan)
    return IntervalPass(
        k, d, base.n_moments, base, recording, hides_values, min_cell_width, cache
    )


@helper
def before_rounding(variance: float, step: float) -> float:
    """Return the variance before rounding, by Sheppard's correction of -step^2 / 12.

    The result is at least 2/3 of ``variance``. That bound matters only to a variance that has
    been let below its floor.
    """
    return max(variance - step * step / 12, 2 / 3 * variance)


@helper
def hidden_interval(recording: Array, f: int, x: float) -> tuple[float, float]:
    """Return the lower and upper bound of a value ``x`` of feature ``f`` that was not measured.

    A value at a detection limit lies between that limit and the truncation beyond it. A missing
    value (NaN) lies anywhere within the truncation. Either bound may be infinite.
    """
    low = (
        recording[HIGH_EDGE, f]
        if x >= recording[HIGH_LIMIT, f]
        else recording[MIN_RECORDED, f]
    )
    return low, recording[LOW_EDGE, f] if x <= recording[LOW_LIMIT, f] else recording[
        MAX_RECORDED, f
    ]


@helper
def _all_exact(layout: IntervalPass, f: int, inv_std: float) -> bool:
    """Return whether all values of feature ``f`` count as exact for one component.

    They do if no value can be missing or beyond a limit, and the rounding step is small beside
    the component's standard deviation, 1 / ``inv_std``.
    """
    return (
        not layout.hides_values
        and layout.recording[STEP, f] * inv_std < layout.min_cell_width
    )


@helper
def _value_terms(
    layout: IntervalPass, j: int, f: int, x: float, mean: float, inv_std: float
) -> tuple[float, float, float]:
    """Return the log-likelihood term and the two moments of one value ``x`` of feature ``f``.

    The term is the value's log-likelihood under component ``j``, minus the log-density at the
    ``mean``. For an exact value the results are -z^2 / 2, with z = (x - mean) * inv_std, the
    deviation x - mean, and its square. For a rounded, missing or censored value they allow for
    its whole interval, and are cached in ``layout.cache``.
    """
    recording, cache = layout.recording, layout.cache
    step, deviation = recording[STEP, f], x - mean
    z, slot = deviation * inv_std, 0
    if recording[LOW_LIMIT, f] < x < recording[HIGH_LIMIT, f]:
        if step * inv_std < layout.min_cell_width or abs(z) > MAX_CELL_DISTANCE:
            return -0.5 * z * z, deviation, deviation * deviation
        slot = int(deviation / step + 1e9) & (cache.shape[2] - 1)
    if not (
        cache[j, f, slot, _VALUE] == x
        and cache[j, f, slot, _MEAN] == mean
        and cache[j, f, slot, _INV_STD] == inv_std
    ):
        _write_interval_terms(recording, f, x, mean, inv_std, cache[j, f, slot])
    return (
        cache[j, f, slot, _LOG_TERM],
        cache[j, f, slot, _FIRST_MOMENT],
        cache[j, f, slot, _SECOND_MOMENT],
    )


@helper
def _write_interval_terms(
    recording: Array, f: int, x: float, mean: float, inv_std: float, out: Array
) -> None:
    """Write a rounded, missing or censored value's log-likelihood and moments to ``out``.

    ``out`` is an entry of a cache, of shape (6,). It gets its key (``x``, ``mean`` and
    ``inv_std``), and then three results. The first is the log of the probability of the
    interval that ``x`` stands for, per unit of width for a rounding cell, minus the log-density
    at the mean. The others replace the deviation and its square in the moments.
    """
    step, variance = recording[STEP, f], 1 / (inv_std * inv_std)
    low, high, unit = x - step / 2, x + step / 2, step
    if not recording[LOW_LIMIT, f] < x < recording[HIGH_LIMIT, f]:
        (low, high), unit = hidden_interval(recording, f, x), 1.0
    spread = math.sqrt(before_rounding(variance, step))
    log_mass, z_mean, z_variance = 0.0, 0.0, 1.0
    if low > -math.inf or high < math.inf:
        log_mass, z_mean, z_variance = normal_interval(
            (low - mean) / spread, (high - mean) / spread
        )
    slope = variance / spread
    out[_VALUE], out[_MEAN], out[_INV_STD] = x, mean, inv_std
    out[_LOG_TERM] = log_mass - math.log(unit * inv_std) + _HALF_LOG_2PI
    out[_FIRST_MOMENT] = slope * z_mean
    out[_SECOND_MOMENT] = variance + slope * slope * (z_variance + z_mean * z_mean - 1)
