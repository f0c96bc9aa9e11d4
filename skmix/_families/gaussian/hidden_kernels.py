"""The compiled pass for full covariances, where values are missing or beyond a detection limit.

``RecordedGaussian`` uses it as its E-step, and to impute. Both kinds of value are called
hidden. For each component, a row's hidden values are set to their conditional mean. The density
of the observed values is that of the completed row, over the conditional density there. The
moments are those of the completed row, plus the conditional covariance. Both follow from the
block of the precision matrix that belongs to the hidden values, which is small.

The factors are those of ``GaussianPass``, and then each component's precision matrix. The
moments of a value in an interval are those of ``interval_kernels``.
"""

import math
from typing import NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper, kernel
from ..._compiled.vectors import WIDTH, load, store
from ..._engine.pass_kernels import LOG_ZERO, TILE
from ..._typing import Array
from .interval_kernels import HIGH_LIMIT, LOW_LIMIT, STEP, before_rounding, hidden_interval
from .intervals import normal_interval
from .kernels import NEGLIGIBLE, GaussianPass, component_log_joint, component_moments, split

_HALF_LOG_2PI = math.log(2 * math.pi) / 2


class HiddenPass(NamedTuple):
    """The compiled E-step for full covariances, where values are missing or censored.

    Both kinds of value are called hidden. This is a layout for ``_engine.pass_kernels``. The
    fields from ``tile`` on are scratch arrays.
    """

    n_parts: int
    n_features: int
    n_moments: int
    base: GaussianPass
    recording: Array  # from ``recording_table``
    tile: Array  # (n_features, STRIDE): the completed rows, transposed
    n_hidden: Array  # (TILE,): how many values of each row are hidden
    hidden: (
        Array  # (TILE, n_features + 1): row i's first n_hidden[i] are its hidden features
    )
    # (n_features, n_features): the leading block is the conditional covariance of one row's
    # hidden values.
    covariance: Array
    # (2, n_features): those values' conditional mean minus the component's, and a spare vector.
    vectors: Array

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
        ``size``. The likelihood is the density of the observed values, times the conditional
        probability of the interval in which any missing or censored value lies. The rows are
        left in ``self.tile``. ``columns`` holds the rows transposed, shape
        (n_features, n_padded).
        """
        _load_tile(self, columns, first, size)
        levels, corrections = split(self.base, factors)[0], work[self.n_features]
        for j in range(self.n_parts):
            if not abs(levels[j]) < -LOG_ZERO:
                return False
            for i in range(size):
                corrections[i] = 0.0
                if self.n_hidden[i]:
                    corrections[i] = _complete_row(
                        self, factors, j, columns, first, i, False
                    )
            component_log_joint(self.base, j, factors, self.tile, 0, size, joint, work)
            for i in range(size):
                value = joint[j, i] + corrections[i]
                joint[j, i] = value if value > LOG_ZERO else LOG_ZERO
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
        """Add a few rows' counts and expected moments about the means to ``statistics``.

        ``responsibilities[j, i]`` is for component j and the row ``columns[:, first + i]``,
        times the row's weight. ``log_joint`` must just have loaded the same ``size`` rows, so
        this pass cannot take moments from given labels. ``columns`` holds the rows transposed,
        shape (n_features, n_padded).
        """
        means, squares = split(self.base, factors)[1], split(self.base, statistics)[2]
        for j in range(self.n_parts):
            for i in range(size):
                n_hidden, weight = self.n_hidden[i], responsibilities[j, i]
                if n_hidden and weight > NEGLIGIBLE:
                    _complete_row(self, factors, j, columns, first, i, True)
                    for a in range(n_hidden):
                        f = self.hidden[i, a]
                        for b in range(n_hidden):
                            g = self.hidden[i, b]
                            squares[j, g, f] += weight * self.covariance[b, a]
                else:
                    for a in range(n_hidden):
                        self.tile[self.hidden[i, a], i] = means[j, self.hidden[i, a]]
            component_moments(
                self.base,
                j,
                factors,
                self.tile,
                0,
                size,
                responsibilities,
                work,
                statistics,
            )

    def complete_statistics(self, statistics: Array) -> None:
        pass


@helper
def _load_tile(layout: HiddenPass, columns: Array, first: int, size: int) -> None:
    """Copy ``size`` rows from ``first`` on to ``layout.tile``, and list their unknown values.

    ``columns`` holds the rows transposed, shape (n_features, n_padded). The lists of each row's
    missing or censored features go to ``layout.hidden``, and their lengths to
    ``layout.n_hidden``.
    """
    for i in range(size):
        layout.n_hidden[i] = 0
    for f in range(layout.n_features):
        for i in range(0, size, WIDTH):
            store(layout.tile, (f, i), load(columns, (f, first + i)))
        low, high = layout.recording[LOW_LIMIT, f], layout.recording[HIGH_LIMIT, f]
        for i in range(size):
            layout.hidden[i, layout.n_hidden[i]] = f
            layout.n_hidden[i] += not (
                (low < layout.tile[f, i]) & (layout.tile[f, i] < high)
            )


@helper
def _complete_row(
    layout: HiddenPass,
    factors: Array,
    j: int,
    columns: Array,
    first: int,
    i: int,
    apply_limits: bool,
) -> float:
    """Impute one row under component ``j``, and return the correction to its log-density.

    The row is ``columns[:, first + i]``, whose copy is ``layout.tile[:, i]``. Its missing and
    censored values are called hidden. Added to the completed row's Gaussian log-density, the
    correction gives the log-density of the observed values plus the log probability of any
    hidden value's interval. The hidden values in ``layout.tile`` become their conditional
    means, and ``layout.covariance`` gets their conditional covariance.

    With ``apply_limits``, these moments are also conditional on the intervals, as the M-step
    needs. The correction is the same either way, but fits only the row completed without it.
    """
    means = split(layout.base, factors)[1]
    n_hidden, hidden, shifts = layout.n_hidden[i], layout.hidden[i], layout.vectors[0]
    correction = (
        n_hidden * _HALF_LOG_2PI - _condition_on_observed(layout, factors, j, i) / 2
    )
    for a in range(n_hidden):
        f = hidden[a]
        low, high = hidden_interval(layout.recording, f, columns[f, first + i])
        if low > -math.inf or high < math.inf:
            center = means[j, f] + shifts[a]
            spread = math.sqrt(
                before_rounding(layout.covariance[a, a], layout.recording[STEP, f])
            )
            log_mass, mean, variance = normal_interval(
                (low - center) / spread, (high - center) / spread
            )
            correction += log_mass
            if apply_limits:
                _restrict_to_interval(layout, n_hidden, a, spread, mean, variance)
    for a in range(n_hidden):
        layout.tile[hidden[a], i] = means[j, hidden[a]] + shifts[a]
    return correction


@helper
def _condition_on_observed(layout: HiddenPass, factors: Array, j: int, i: int) -> float:
    """Write the conditional moments of row ``i``'s unknown values; return their log precision.

    The row is ``layout.tile[:, i]``, and its unknown, or hidden, values are the missing and
    censored ones. The result is the log-determinant of the inverse conditional covariance under
    component ``j``. ``layout.vectors[0]`` gets the conditional mean minus the component's mean,
    and the leading block of ``layout.covariance`` gets the covariance. The hidden values in
    ``layout.tile`` are left at the component's mean.
    """
    d, n_hidden, hidden = layout.n_features, layout.n_hidden[i], layout.hidden[i]
    precision = view(factors, layout.base.n_moments + j * d * d, (d, d))
    means, block = split(layout.base, factors)[1], layout.covariance
    shifts, gradients = layout.vectors[0], layout.vectors[1]
    for a in range(n_hidden):
        layout.tile[hidden[a], i] = means[j, hidden[a]]
    for a in range(n_hidden):
        gradient = 0.0
        for f in range(d):
            gradient -= precision[hidden[a], f] * (layout.tile[f, i] - means[j, f])
        gradients[a] = gradient
        for b in range(n_hidden):
            block[a, b] = precision[hidden[a], hidden[b]]
    log_determinant = _invert(block, n_hidden)
    for a in range(n_hidden):
        shift = 0.0
        for b in range(n_hidden):
            shift += block[a, b] * gradients[b]
        shifts[a] = shift
    return log_determinant


@helper
def _invert(block: Array, size: int) -> float:
    """Invert ``block[:size, :size]`` in place; return its log-determinant before the inversion.

    This is Gauss-Jordan elimination without pivoting, for a positive definite matrix.
    """
    log_determinant, product = 0.0, 1.0
    for a in range(size):
        product *= block[a, a]
        if a == size - 1 or not 1e-15 < product < 1e15:
            log_determinant, product = log_determinant + math.log(product), 1.0
        pivot, block[a, a] = 1 / block[a, a], 1.0
        for c in range(size):
            block[a, c] *= pivot
        for b in range(size):
            if b != a:
                factor, block[b, a] = block[b, a], 0.0
                for c in range(size):
                    block[b, c] -= factor * block[a, c]
    return log_determinant


@helper
def _restrict_to_interval(
    layout: HiddenPass, n_hidden: int, a: int, spread: float, mean: float, variance: float
) -> None:
    """Condition a row's moments, in place, on its unknown value ``a`` lying in an interval.

    ``a`` counts among the row's ``n_hidden`` missing or censored values. ``mean`` and
    ``variance`` are that value's moments within the interval, after it is centred and divided
    by ``spread``. The other such values follow by their regression on it. The updates go to
    ``layout.vectors[0]`` and ``layout.covariance``.
    """
    covariance, shifts, slopes = layout.covariance, layout.vectors[0], layout.vectors[1]
    for b in range(n_hidden):
        slopes[b] = covariance[a, b] / spread
    for b in range(n_hidden):
        shifts[b] += slopes[b] * mean
        for c in range(n_hidden):
            covariance[b, c] += slopes[b] * slopes[c] * (variance - 1)


@kernel
def fill_gaps(
    layout: HiddenPass, factors: Array, columns: Array, responsibilities: Array, out: Array
) -> None:
    """Add to ``out`` each missing or censored value's conditional mean under the mixture.

    ``columns`` and ``out`` hold the rows transposed, with the shape
    (n_features, n_padded_rows), and the ``responsibilities`` that weight the components
    (n_parts, n_padded_rows). ``factors`` are one run's. Entries of ``out`` at observed values
    are left as they are.
    """
    for first in range(0, columns.shape[1], TILE):
        size = min(TILE, columns.shape[1] - first)
        _load_tile(layout, columns, first, size)
        for j in range(layout.n_parts):
            for i in range(size):
                weight = responsibilities[j, first + i]
                if layout.n_hidden[i] and weight > 0:
                    _complete_row(layout, factors, j, columns, first, i, True)
                    for a in range(layout.n_hidden[i]):
                        f = layout.hidden[i, a]
                        out[f, first + i] += weight * layout.tile[f, i]
