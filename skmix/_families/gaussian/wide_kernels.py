"""The Gaussian halves of the compiled pass, for whole matrices of many features.

The distances take four columns of the factor at a time, so that each deviation that is loaded
serves four products. With many features a row belongs to few components, so the moments
gather each component's own rows first, and leave their product to BLAS.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.lapack import add_products
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._engine.pass_kernels import NEVER
from ..._typing import Array
from .kernels import NEGLIGIBLE, split


class WidePass(NamedTuple):
    """A layout for ``skmix._engine.pass_kernels``, with numbers as in ``GaussianPass``."""

    n_parts: int
    n_features: int
    n_moments: int
    diagonal: bool  # never
    own: Array  # room for the places of a component's rows in a tile,
    roots: Array  # and for the square roots of their memberships

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        levels, means, uppers = split(self, factors)
        panel = view(work, 0, (self.n_features, WIDTH))
        for j in range(self.n_parts):
            if not abs(levels[j]) < -NEVER:
                return False
            for i in range(0, size, WIDTH):
                for f in range(self.n_features):
                    store(panel, (f, 0), load(columns, (f, first + i)) - means[j, f])
                value = levels[j] - 0.5 * _distance(panel, uppers[j])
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
        means, (counts, sums, squares) = split(self, factors)[1], split(self, statistics)
        for j in range(self.n_parts):
            n_own = 0
            for i in range(size):
                self.own[n_own] = i
                n_own += responsibilities[j, i] > NEGLIGIBLE
            gathered = 4 * n_own < 3 * size
            n_own = n_own if gathered else size
            end = (n_own + WIDTH - 1) // WIDTH * WIDTH
            for i in range(end):
                weight = (
                    responsibilities[j, self.own[i] if gathered else i]
                    if i < n_own
                    else 0.0
                )
                counts[j] += weight
                self.roots[i] = math.sqrt(weight)
            for f in range(self.n_features if n_own else 0):
                values, start = columns[f], first
                if gathered:
                    for i in range(end):
                        work[f, i] = values[first + self.own[i if i < n_own else 0]]
                    values, start = work[f], 0
                linear = broadcast(0.0)
                for i in range(0, end, WIDTH):
                    root = load(self.roots, i)
                    z = (load(values, start + i) - means[j, f]) * root
                    linear += z * root
                    store(work, (f, i), z)
                sums[j, f] += add_up(linear)
            if n_own:
                add_products(work, n_own, squares[j])

    def complete_statistics(self, statistics: Array) -> None:
        squares = split(self, statistics)[2]
        for j in range(self.n_parts):
            for f in range(squares.shape[1]):
                for g in range(f):
                    squares[j, g, f] = squares[j, f, g]


@helper
def _distance(deviations: Array, upper: Array) -> Any:
    d, distance = upper.shape[0], broadcast(0.0)
    for f in range(d % 4):
        z = broadcast(0.0)
        for g in range(f + 1):
            z += load(deviations, (g, 0)) * upper[g, f]
        distance += z * z
    for f in range(d % 4, d, 4):
        z0, z1, z2, z3 = broadcast(0.0), broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for g in range(f + 4):
            deviation, entries = load(deviations, (g, 0)), view(upper, g * d + f, (4,))
            z0 += deviation * entries[0]
            z1 += deviation * entries[1]
            z2 += deviation * entries[2]
            z3 += deviation * entries[3]
        distance += z0 * z0 + z1 * z1 + z2 * z2 + z3 * z3
    return distance
