"""Uniform noise in compiled code, wrapped around a base family's pass and loop.

The engine calls these for ``WithNoise``. In the parameters, factors and moments, the noise's
entries follow the base family's, which therefore stay at their usual indices. The module
``uniform.family`` gives the layout.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.vectors import WIDTH, broadcast, if_less, load, store
from ..._engine.loop import EMPTY, factorize, m_step
from ..._engine.pass_kernels import (
    LOG_ZERO,
    add_moments,
    complete_statistics,
    log_joint,
    part_count,
)
from ..._typing import Array


class NoisePass(NamedTuple):
    """The compiled pass of a family with noise; a layout for ``skmix._engine.pass_kernels``."""

    n_parts: int  # the components and the uniforms
    n_features: int
    n_moments: int
    base: Any  # the base family's compiled pass
    has_gaps: bool  # whether values may be missing

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        """Write each part's log(weight x density) to ``joint``; return False if it is invalid.

        ``joint[part, i]`` is for the row ``columns[:, first + i]``, with i below ``size``. A
        uniform gets ``LOG_ZERO`` outside its box. The ``factors`` end with each uniform's lower
        corner, upper corner and log(weight x density). ``columns`` holds the rows transposed,
        shape (n_features, n_padded).
        """
        k, d = self.base.n_parts, self.n_features
        n_uniform = self.n_parts - k
        boxes = view(
            factors, factors.size - n_uniform * (2 * d + 1), (n_uniform, 2 * d + 1)
        )
        for u in range(n_uniform):
            if not abs(boxes[u, 2 * d]) < -LOG_ZERO:
                return False
            for i in range(0, size, WIDTH):
                value = broadcast(boxes[u, 2 * d])
                for f in range(d):
                    x = load(columns, (f, first + i))
                    value = if_less(x, boxes[u, f], LOG_ZERO, value)
                    value = if_less(boxes[u, d + f], x, LOG_ZERO, value)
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
        """Add a few rows' moments to ``statistics``, with the uniforms' counts last.

        ``responsibilities[part, i]`` is for the row ``columns[:, first + i]``, times its
        weight. ``columns`` holds the rows transposed, shape (n_features, n_padded).
        """
        add_moments(
            self.base, factors, columns, first, size, responsibilities, work, statistics
        )
        k = self.base.n_parts
        for u in range(self.n_parts - k):
            statistics[self.base.n_moments + u] += part_count(responsibilities, k + u, size)

    def complete_statistics(self, statistics: Array) -> None:
        """Let the components finish their ``statistics`` in place, after the last rows."""
        complete_statistics(self.base, statistics)


class NoiseLoop(NamedTuple):
    """The compiled EM steps for one feature with noise; a model for ``skmix._engine.loop``."""

    layout: NoisePass
    n_factors: int
    base: Any  # the base family's compiled loop
    # If the uniforms take part in the base's bound on the ratio of spreads, these are views of
    # the base's arrays for their counts and variances, of shape (n_uniform,). Otherwise empty.
    sizes: Array
    variances: Array

    def factorize(self, params: Array, factors: Array) -> None:
        """Write what an E-step needs of one run: the components' factors, then the uniforms'.

        Each uniform has three: its lower and upper bound, widened by its margin, and its
        log(weight x density). ``params`` ends with the uniforms' weights, and then each one's
        bounds and margin.
        """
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
        """Write one run's next parameters (``mapped``) and gradient; return its objective.

        The objective is that at ``params``. A uniform's weight is updated and its bounds stay.
        If the base's bound on the ratio of spreads raises a uniform's variance, the uniform is
        widened on both sides by the margin that gives it this variance.
        """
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
