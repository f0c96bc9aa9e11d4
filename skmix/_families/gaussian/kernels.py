"""The Gaussian halves of the compiled pass.

Factors and statistics are laid out like the parameters. In place of the weights, means and
covariances, the factors have log(weight x peak density), the means and the
``precision_factors``. The statistics have the counts, and the first and second moments
about the present means.
"""

from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._engine.pass_kernels import NEVER, part_count
from ..._typing import Array

# A row that counts for less than this in a component is lost in rounding.
NEGLIGIBLE = 1e-16


class GaussianPass(NamedTuple):
    """A layout for ``skmix._engine.pass_kernels``."""

    n_parts: int
    n_features: int
    n_moments: int
    diagonal: bool

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        log_peaks = split(self, factors)[0]
        for j in range(self.n_parts):
            if not abs(log_peaks[j]) < -NEVER:
                return False
            component_log_joint(self, j, factors, columns, first, size, joint, work)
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
        for j in range(self.n_parts):
            component_moments(
                self, j, factors, columns, first, size, responsibilities, work, statistics
            )

    def complete_statistics(self, statistics: Array) -> None:
        pass


@helper
def component_log_joint(
    layout: GaussianPass,
    j: int,
    factors: Array,
    columns: Array,
    first: int,
    size: int,
    joint: Array,
    work: Array,
) -> None:
    """``log_joint`` for component ``j``."""
    log_peaks, means, precisions_chol = split(layout, factors)
    for i in range(0, size, WIDTH):
        distance = broadcast(0.0)
        for f in range(layout.n_features):
            deviation = load(columns, (f, first + i)) - means[j, f]
            if layout.diagonal:
                z = deviation * precisions_chol[j, 0, f]
            else:
                store(work, (f, 0), deviation)
                z = deviation * precisions_chol[j, f, f]
                for g in range(f):
                    z += load(work, (g, 0)) * precisions_chol[j, g, f]
            distance += z * z
        value = log_peaks[j] - 0.5 * distance
        store(joint, (j, i), if_less(NEVER, value, value, NEVER))


@helper
def component_moments(
    layout: GaussianPass,
    j: int,
    factors: Array,
    columns: Array,
    first: int,
    size: int,
    responsibilities: Array,
    work: Array,
    statistics: Array,
) -> None:
    """``add_moments`` for component ``j``."""
    means, n_features = split(layout, factors)[1], layout.n_features
    counts, sums, squares = split(layout, statistics)
    count = part_count(responsibilities, j, size)
    if not count > NEGLIGIBLE:  # as is common, since the rows are in order
        return
    counts[j] += count
    for f in range(n_features):
        linear, square = broadcast(0.0), broadcast(0.0)
        for i in range(0, size, WIDTH):
            deviation = load(columns, (f, first + i)) - means[j, f]
            weighted = load(responsibilities, (j, i)) * deviation
            linear += weighted
            square += weighted * deviation
            if not layout.diagonal:
                store(work, (f, i), deviation)
                store(work, (n_features, i), weighted)
        sums[j, f] += add_up(linear)
        if layout.diagonal:
            squares[j, 0, f] += add_up(square)
            continue
        squares[j, f, f] += add_up(square)
        for g in range(f):
            square = broadcast(0.0)
            for i in range(0, size, WIDTH):
                square += load(work, (n_features, i)) * load(work, (g, i))
            cross = add_up(square)
            squares[j, f, g] += cross
            squares[j, g, f] += cross


@helper
def split(layout: Any, numbers: Array) -> tuple[Array, Array, Array]:
    """Views of the three parts of one run's factors or statistics."""
    n_components, n_features = layout.n_parts, layout.n_features
    return (
        view(numbers, 0, (n_components,)),
        view(numbers, n_components, (n_components, n_features)),
        view(
            numbers,
            n_components + n_components * n_features,
            (n_components, 1 if layout.diagonal else n_features, n_features),
        ),
    )
