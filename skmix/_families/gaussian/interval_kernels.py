"""The compiled pass for diagonal covariances, in which each value may stand for an interval.

A component's variance is that of the recorded values. Before rounding it was less by a twelfth
of the squared step (Sheppard), and an interval has its probability under that variance.

In place of a value's deviation and its square, the moments get the numbers that give the
M-step the true gradient. They are the conditional expectations if there is no rounding, and
tend to the deviation and its square as a cell shrinks.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._data.recording import Recording
from ..._engine.pass_kernels import NEVER, part_count
from ..._typing import Array
from .intervals import normal_interval
from .kernels import NEGLIGIBLE, GaussianPass, split

# In a cell of so many standard deviations, the mean density is that at the middle to 9 digits.
FINE = 1 / 30
FARTHEST = 1e6  # in standard deviations; further out, a cell's ends are lost in rounding
_HALF_LOG_TAU = math.log(2 * math.pi) / 2
LOW, HIGH, LOW_EDGE, HIGH_EDGE, LEAST, MOST, STEP = range(7)
# Rounded columns repeat a few values, so each component remembers what it made of so many.
_MOST_REMEMBERED, _MOST_IN_ALL = 128, 2**15
_VALUE, _MEAN, _ROOT, _LOG_TERM, _FIRST, _SECOND = range(6)


def recording_table(recording: Recording) -> Array:
    """Indexed by one of ``LOW`` to ``STEP``, and then by the feature."""
    return np.array([*recording.limits[:2], *recording.edges, recording.steps])


class IntervalPass(NamedTuple):
    """A layout for ``skmix._engine.pass_kernels``, with the factors of ``GaussianPass``."""

    n_parts: int
    n_features: int
    n_moments: int
    base: GaussianPass
    recording: Array
    hides_values: bool
    fine: float  # a cell of fewer standard deviations is taken at face value
    memory: Array

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        levels, means, roots = split(self.base, factors)
        for j in range(self.n_parts):
            if not abs(levels[j]) < -NEVER:
                return False
            for i in range(0, size, WIDTH):
                store(joint, (j, i), broadcast(levels[j]))
            for f in range(self.n_features):
                mean, root = means[j, f], roots[j, 0, f]
                if _all_exact(self, f, root):
                    for i in range(0, size, WIDTH):
                        z = (load(columns, (f, first + i)) - mean) * root
                        store(joint, (j, i), load(joint, (j, i)) - 0.5 * z * z)
                else:
                    for i in range(size):
                        joint[j, i] += _terms(
                            self, j, f, columns[f, first + i], mean, root
                        )[0]
            for i in range(0, size, WIDTH):
                value = load(joint, (j, i))
                store(joint, (j, i), if_less(NEVER, value, value, NEVER))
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
        _, means, roots = split(self.base, factors)
        counts, sums, squares = split(self.base, statistics)
        for j in range(self.n_parts):
            counts[j] += part_count(responsibilities, j, size)
            for f in range(self.n_features):
                mean, root = means[j, f], roots[j, 0, f]
                if _all_exact(self, f, root):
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
                        _, move, second = _terms(
                            self, j, f, columns[f, first + i], mean, root
                        )
                        sums[j, f] += responsibilities[j, i] * move
                        squares[j, 0, f] += responsibilities[j, i] * second

    def complete_statistics(self, statistics: Array) -> None:
        pass


def interval_pass(
    base: GaussianPass, recording: Array, hides_values: bool, fine: float
) -> IntervalPass:
    k, d = base.n_parts, base.n_features
    n_slots = min(_MOST_REMEMBERED, 2 ** (_MOST_IN_ALL // (k * d)).bit_length())
    memory = np.full((k, d, n_slots if d > 1 else 1, _SECOND + 1), np.nan)
    return IntervalPass(k, d, base.n_moments, base, recording, hides_values, fine, memory)


@helper
def before_rounding(variance: float, step: float) -> float:
    """The bound matters only to a variance that has been let below its floor."""
    return max(variance - step * step / 12, 2 / 3 * variance)


@helper
def hidden_interval(recording: Array, f: int, x: float) -> tuple[float, float]:
    """Where a value lies that is missing or at a limit."""
    low = recording[HIGH_EDGE, f] if x >= recording[HIGH, f] else recording[LEAST, f]
    return low, recording[LOW_EDGE, f] if x <= recording[LOW, f] else recording[MOST, f]


@helper
def _all_exact(layout: IntervalPass, f: int, root: float) -> bool:
    return not layout.hides_values and layout.recording[STEP, f] * root < layout.fine


@helper
def _terms(
    layout: IntervalPass, j: int, f: int, x: float, mean: float, root: float
) -> tuple[float, float, float]:
    """A value's log-likelihood less that at the peak, and its two moments."""
    recording, memory = layout.recording, layout.memory
    step, deviation = recording[STEP, f], x - mean
    z, slot = deviation * root, 0
    if recording[LOW, f] < x < recording[HIGH, f]:
        if step * root < layout.fine or abs(z) > FARTHEST:
            return -0.5 * z * z, deviation, deviation * deviation
        slot = int(deviation / step + 1e9) & (memory.shape[2] - 1)
    if not (
        memory[j, f, slot, _VALUE] == x
        and memory[j, f, slot, _MEAN] == mean
        and memory[j, f, slot, _ROOT] == root
    ):
        _work_out(recording, f, x, mean, root, memory[j, f, slot])
    return (
        memory[j, f, slot, _LOG_TERM],
        memory[j, f, slot, _FIRST],
        memory[j, f, slot, _SECOND],
    )


@helper
def _work_out(
    recording: Array, f: int, x: float, mean: float, root: float, out: Array
) -> None:
    step, variance = recording[STEP, f], 1 / (root * root)
    low, high, unit = x - step / 2, x + step / 2, step
    if not recording[LOW, f] < x < recording[HIGH, f]:
        (low, high), unit = hidden_interval(recording, f, x), 1.0
    spread = math.sqrt(before_rounding(variance, step))
    log_mass, center, within = 0.0, 0.0, 1.0
    if low > -math.inf or high < math.inf:
        log_mass, center, within = normal_interval(
            (low - mean) / spread, (high - mean) / spread
        )
    slope = variance / spread
    out[_VALUE], out[_MEAN], out[_ROOT] = x, mean, root
    out[_LOG_TERM] = log_mass - math.log(unit * root) + _HALF_LOG_TAU
    out[_FIRST] = slope * center
    out[_SECOND] = variance + slope * slope * (within + center * center - 1)
