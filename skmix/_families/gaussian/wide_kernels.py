"""The Gaussian halves of the compiled pass, for full matrices of many features.

``Gaussian.compiled_pass`` chooses them in place of ``kernels``, which describes the arrays.

The distances take four columns of the precision factor at a time, so that each deviation that
is loaded serves four products. With many features a row belongs to few components, so the
moments first gather the rows that count in each component, and leave their product to BLAS.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.lapack import add_products
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._engine.pass_kernels import LOG_ZERO
from ..._typing import Array
from .kernels import NEGLIGIBLE, split


class WidePass(NamedTuple):
    """The compiled E-step for large full matrices; its fields extend ``GaussianPass``."""

    n_parts: int
    n_features: int
    n_moments: int
    diagonal: bool  # always False
    row_indices: Array  # scratch, (TILE,): the indices of a component's rows in a tile
    sqrt_resp: Array  # scratch, (TILE,): the square roots of those rows' responsibilities

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        """Write log(weight x density) of a few rows to ``joint[component, row]``.

        Return True, or False if a component's factors are invalid, in which case ``joint`` is
        incomplete. The ``size`` rows from ``first`` on are read. ``columns`` holds the rows
        transposed, shape (n_features, n_padded).
        """
        log_peaks, means, precisions_chol = split(self, factors)
        panel = view(work, 0, (self.n_features, WIDTH))
        for j in range(self.n_parts):
            if not abs(log_peaks[j]) < -LOG_ZERO:
                return False
            for i in range(0, size, WIDTH):
                for f in range(self.n_features):
                    store(panel, (f, 0), load(columns, (f, first + i)) - means[j, f])
                value = log_peaks[j] - 0.5 * _squared_distances(panel, precisions_chol[j])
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
        """Add each component's count and moments over a few rows to ``statistics``.

        ``responsibilities[component, row]`` has been multiplied by the rows' weights. The
        moments are about the means in ``factors``. Only the lower triangles of the second
        moments are written, and ``complete_statistics`` fills in the rest. The ``size`` rows
        from ``first`` on are read. ``columns`` holds the rows transposed, shape
        (n_features, n_padded).
        """
        means, (counts, sums, squares) = split(self, factors)[1], split(self, statistics)
        for j in range(self.n_parts):
            n_rows = 0
            for i in range(size):
                self.row_indices[n_rows] = i
                n_rows += responsibilities[j, i] > NEGLIGIBLE
            gathered = 4 * n_rows < 3 * size
            n_rows = n_rows if gathered else size
            n_padded = (n_rows + WIDTH - 1) // WIDTH * WIDTH
            for i in range(n_padded):
                weight = (
                    responsibilities[j, self.row_indices[i] if gathered else i]
                    if i < n_rows
                    else 0.0
                )
                counts[j] += weight
                self.sqrt_resp[i] = math.sqrt(weight)
            for f in range(self.n_features if n_rows else 0):
                values, start = columns[f], first
                if gathered:
                    for i in range(n_padded):
                        work[f, i] = values[
                            first + self.row_indices[i if i < n_rows else 0]
                        ]
                    values, start = work[f], 0
                linear = broadcast(0.0)
                for i in range(0, n_padded, WIDTH):
                    root = load(self.sqrt_resp, i)
                    z = (load(values, start + i) - means[j, f]) * root
                    linear += z * root
                    store(work, (f, i), z)
                sums[j, f] += add_up(linear)
            if n_rows:
                add_products(work, n_rows, squares[j])

    def complete_statistics(self, statistics: Array) -> None:
        """Copy the lower triangle of each second moment to its upper triangle, in place."""
        squares = split(self, statistics)[2]
        for j in range(self.n_parts):
            for f in range(squares.shape[1]):
                for g in range(f):
                    squares[j, g, f] = squares[j, f, g]


@helper
def _squared_distances(deviations: Array, precision_chol: Array) -> Any:
    """Return the squared Mahalanobis distances of ``WIDTH`` rows, as one SIMD vector.

    ``deviations`` has the rows less the mean, transposed, with the shape (n_features, WIDTH).
    ``precision_chol`` is the upper Cholesky factor of the precision.
    """
    n_features, distance = precision_chol.shape[0], broadcast(0.0)
    for f in range(n_features % 4):
        z = broadcast(0.0)
        for g in range(f + 1):
            z += load(deviations, (g, 0)) * precision_chol[g, f]
        distance += z * z
    for f in range(n_features % 4, n_features, 4):
        z0, z1, z2, z3 = broadcast(0.0), broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for g in range(f + 4):
            deviation, entries = (
                load(deviations, (g, 0)),
                view(precision_chol, g * n_features + f, (4,)),
            )
            z0 += deviation * entries[0]
            z1 += deviation * entries[1]
            z2 += deviation * entries[2]
            z3 += deviation * entries[3]
        distance += z0 * z0 + z1 * z1 + z2 * z2 + z3 * z3
    return distance
