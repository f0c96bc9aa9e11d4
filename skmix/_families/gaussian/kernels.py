"""The Gaussian halves of the compiled pass: the log-densities and the moments.

``skmix._engine.pass_kernels`` calls them for each tile of rows in the E-step. A tile is the
``size`` rows from ``first`` on of ``columns``, which has the features along its first axis.
``work`` is scratch memory, with a row for each feature and one more.

One run's factors and statistics are flat arrays, laid out like the parameters. In place of the
weights, means and covariances, the factors have log(weight x density at the mean), the means
and the ``precision_factors``. The statistics have the counts, and the first and second moments
about the present means.
"""

from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, if_less, load, store
from ..._engine.pass_kernels import LOG_ZERO, part_count
from ..._typing import Array

# A weighted responsibility below this is lost in rounding error, so its moments are skipped.
NEGLIGIBLE = 1e-16


class GaussianPass(NamedTuple):
    """The compiled E-step for Gaussians, as a layout for ``skmix._engine.pass_kernels``."""

    n_parts: int  # the number of components
    n_features: int
    n_moments: int  # the length of one run's statistics, without the log-likelihood
    diagonal: bool  # whether each covariance is stored as one row of variances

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
        log_peaks = split(self, factors)[0]
        for j in range(self.n_parts):
            if not abs(log_peaks[j]) < -LOG_ZERO:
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
        """Add each component's count and moments over a few rows to ``statistics``.

        ``responsibilities[component, row]`` has been multiplied by the rows' weights. The
        moments are about the means in ``factors``. They cover the ``size`` rows from ``first``
        on. ``columns`` holds the rows transposed, shape (n_features, n_padded).
        """
        for j in range(self.n_parts):
            component_moments(
                self, j, factors, columns, first, size, responsibilities, work, statistics
            )

    def complete_statistics(self, statistics: Array) -> None:
        """Do nothing, since ``add_moments`` leaves the statistics complete."""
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
    """Write component ``j``'s log(weight x density) at a few rows to ``joint[j, :size]``.

    ``columns`` is transposed, shape (n_features, n_padded). The rows are
    ``columns[:, first : first + size]``, and ``factors`` are one run's. No value is written
    below ``LOG_ZERO``, which stands for log(0).
    """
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
        store(joint, (j, i), if_less(LOG_ZERO, value, value, LOG_ZERO))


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
    """Add component ``j``'s count and moments over a few rows to ``statistics``.

    ``columns`` is transposed, shape (n_features, n_padded). The rows are
    ``columns[:, first : first + size]``, and their weights are ``responsibilities[j, :size]``.
    The first and second moments are about the component's mean in ``factors``. Nothing is added
    if the count is negligible.
    """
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
    """Return views of the three blocks of one run's flat factors or statistics.

    Their shapes are those of the weights, (n_components,), the means,
    (n_components, n_features), and the covariances,
    (n_components, 1 or n_features, n_features).
    """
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
