"""Uniform noise in compiled code, around another family's pass and loop.

The numbers of the noise follow those of that family, so that it finds its own where it
expects them. ``family`` gives their order.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.vectors import WIDTH, broadcast, if_less, load, store
from ..._engine.loop import EMPTY, factorize, m_step
from ..._engine.pass_kernels import (
    NEVER,
    add_moments,
    complete_statistics,
    log_joint,
    part_count,
)
from ..._typing import Array


class NoisePass(NamedTuple):
    """A layout for ``skmix._engine.pass_kernels``."""

    n_parts: int
    n_features: int
    n_moments: int
    base: Any
    has_gaps: bool

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        k, d = self.base.n_parts, self.n_features
        n_uniform = self.n_parts - k
        boxes = view(
            factors, factors.size - n_uniform * (2 * d + 1), (n_uniform, 2 * d + 1)
        )
        for u in range(n_uniform):
            if not abs(boxes[u, 2 * d]) < -NEVER:
                return False
            for i in range(0, size, WIDTH):
                value = broadcast(boxes[u, 2 * d])
                for f in range(d):
                    x = load(columns, (f, first + i))
                    value = if_less(x, boxes[u, f], NEVER, value)
                    value = if_less(boxes[u, d + f], x, NEVER, value)
                store(joint, (k + u, i), value)
            for f in range(d if self.has_gaps else 0):  # a missing value may lie anywhere
                log_side = math.log(boxes[u, d + f] - boxes[u, f])
                for i in range(0, size, WIDTH):
                    gain = if_less(load(columns, (f, first + i)), math.inf, 0.0, log_side)
                    store(joint, (k + u, i), load(joint, (k + u, i)) + gain)
        return log_joint(self.base, factors, columns, first, size, joint, work)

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
        add_moments(
            self.base, factors, columns, first, size, responsibilities, work, statistics
        )
        k = self.base.n_parts
        for u in range(self.n_parts - k):
            statistics[self.base.n_moments + u] += part_count(responsibilities, k + u, size)

    def complete_statistics(self, statistics: Array) -> None:
        complete_statistics(self.base, statistics)


class NoiseLoop(NamedTuple):
    """A model for ``skmix._engine.loop``, for one feature."""

    layout: NoisePass
    n_factors: int
    base: Any
    # If the intervals take part in the base's bound on spreads, its room for their counts
    # and variances. Otherwise these are empty.
    sizes: Array
    variances: Array

    def factorize(self, params: Array, factors: Array) -> None:
        factorize(self.base, params, factors)
        n_uniform = self.layout.n_parts - self.layout.base.n_parts
        start = params.size - 4 * n_uniform
        boxes = view(params, start + n_uniform, (n_uniform, 3))
        out = view(factors, factors.size - 3 * n_uniform, (n_uniform, 3))
        for u in range(n_uniform):
            out[u, 0], out[u, 1] = boxes[u, 0] - boxes[u, 2], boxes[u, 1] + boxes[u, 2]
            out[u, 2] = math.log(params[start + u]) - math.log(out[u, 1] - out[u, 0])

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        n_uniform = self.layout.n_parts - self.layout.base.n_parts
        start = params.size - 4 * n_uniform
        for i in range(start + n_uniform, params.size):
            mapped[i], gradient[i] = params[i], 0.0
        for u in range(n_uniform):
            mapped[start + u] = (
                max(statistics[self.layout.base.n_moments + u], EMPTY) / total
            )
            gradient[start + u] = (mapped[start + u] - params[start + u]) / params[
                start + u
            ]
        boxes = view(mapped, start + n_uniform, (n_uniform, 3))
        for u in range(self.sizes.size):
            self.sizes[u] = total * mapped[start + u]
            self.variances[u] = (boxes[u, 1] - boxes[u, 0]) ** 2 / 12
        objective = m_step(self.base, statistics, params, total, mapped, gradient)
        for u in range(self.sizes.size):
            box_variance, margin_index = (
                (boxes[u, 1] - boxes[u, 0]) ** 2 / 12,
                start + n_uniform + 3 * u + 2,
            )
            mapped[margin_index] = math.sqrt(3 * self.variances[u]) - math.sqrt(
                3 * box_variance
            )
            gradient[margin_index] = mapped[margin_index] - params[margin_index]
        return objective
