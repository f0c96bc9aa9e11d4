"""The compiled E-step of Weibull mixtures, for large samples of exact or censored durations.

It gives what ``Weibull.log_joint`` and ``Weibull.moments`` give in NumPy, in their layout. The
notation is that of ``likelihood``.

With k components and d features, the factors of one run are k weights, the means, the shapes
and the scales, each of shape (k, d), and last k levels. A level is a log weight plus the hazard
at the truncation, and is NaN if the parameters are invalid.
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper
from ..._compiled.vectors import WIDTH, add_up, broadcast, exp, if_less, load, log, store
from ..._engine.pass_kernels import LOG_ZERO
from ..._typing import Array

# Stands for a duration of 0, whose logarithm is infinite.
TINY = 1e-300
# Beyond this u, z grows only linearly. A far row thus keeps a finite likelihood, and still goes
# to the component with the least hazard.
MAX_LOG_HAZARD = 200.0


class WeibullPass(NamedTuple):
    """The compiled E-step of a Weibull mixture: a layout for ``_engine.pass_kernels``."""

    n_parts: int  # the number of components
    n_features: int
    n_moments: int  # the length of the statistics, without the log-likelihood
    truncation: Array  # from where each feature counts, shape (n_features,)

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        """Write log(weight x likelihood) to ``joint``, and return whether that was possible.

        ``joint[j, i]`` is for component j and row ``first + i``, over ``size`` rows. The result
        is False if the run's ``factors`` are invalid.
        """
        k, d = self.n_parts, self.n_features
        parameters = view(factors, k + k * d, (2, k, d))
        _write_logs_and_marks(self, columns, first, size, work)
        for j in range(k):
            level = factors[k + 3 * k * d + j]
            if not abs(level) < -LOG_ZERO:
                return False
            for f in range(d):
                shape, log_scale = parameters[0, j, f], math.log(parameters[1, j, f])
                log_shape = math.log(shape)
                for i in range(0, size, WIDTH):
                    log_x = load(work, (f, i))
                    u = shape * (log_x - log_scale)
                    value = load(joint, (j, i)) if f else broadcast(level)
                    value += load(work, (d, i)) * (u + log_shape - log_x)
                    store(joint, (j, i), value - _hazards(u, _root_hazards(u)))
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
        """Add the moments of ``size`` rows, from row ``first`` on, to ``statistics`` in place.

        ``responsibilities[j, i]`` is that of component j for row ``first + i``, times the row's
        weight. The moments are the counts, the counts of uncensored rows, and the four
        ``HazardSums`` of each feature.
        """
        k, d = self.n_parts, self.n_features
        parameters = view(factors, k + k * d, (2, k, d))
        sums = view(statistics, 2 * k, (d, 4, k))
        _write_logs_and_marks(self, columns, first, size, work)
        for j in range(k):
            for f in range(d):
                shape, log_scale = parameters[0, j, f], math.log(parameters[1, j, f])
                count = n_ended = sum_u = sum_z = sum_zu = curvature = broadcast(0.0)
                for i in range(0, size, WIDTH):
                    resp = load(responsibilities, (j, i))
                    ended = resp * load(work, (d, i))
                    u = shape * (load(work, (f, i)) - log_scale)
                    root = _root_hazards(u)
                    z = _hazards(u, root)
                    count += resp
                    n_ended += ended
                    sum_u += ended * u
                    sum_z += resp * z
                    sum_zu += resp * z * u
                    curvature += resp * u * u * (root * if_less(z, 1.0, 1.0, z) + 2.0 * z)
                sums[f, 0, j] += add_up(sum_u)
                sums[f, 1, j] += add_up(sum_z)
                sums[f, 2, j] += add_up(sum_zu)
                sums[f, 3, j] += add_up(curvature) / 6
                if f == 0:
                    statistics[j] += add_up(count)
                    statistics[k + j] += add_up(n_ended)

    def complete_statistics(self, statistics: Array) -> None:
        """Do nothing, since ``add_moments`` leaves the statistics complete."""
        pass


@helper
def _write_logs_and_marks(
    layout: WeibullPass, columns: Array, first: int, size: int, work: Array
) -> None:
    """Write a tile's log durations to ``work[:n_features]``, and their marks after those.

    A mark is 1 for a row that ended, and 0 for one that is censored.
    """
    d = layout.n_features
    for i in range(0, size, WIDTH):
        for f in range(d):
            x = load(columns, (f, first + i)) + layout.truncation[f]
            x = if_less(x, TINY, TINY, x)
            size_of_log = log(if_less(x, 1.0, 1.0 / x, x))  # ``log`` needs at least 1
            store(work, (f, i), if_less(x, 1.0, 0.0 - size_of_log, size_of_log))
        censored = load(columns, (d, first + i)) if columns.shape[0] > d else broadcast(0.0)
        store(work, (d, i), 1.0 - censored)


@helper
def _root_hazards(u: Any) -> Any:
    """Return exp(u / 2) for a vector, with ``u`` capped at ``MAX_LOG_HAZARD``."""
    half = 0.5 * if_less(u, MAX_LOG_HAZARD, u, MAX_LOG_HAZARD)
    small = exp(if_less(half, 0.0, half, 0.0 - half))  # ``exp`` needs at most 0
    return if_less(half, 0.0, small, 1.0 / small)


@helper
def _hazards(u: Any, root: Any) -> Any:
    """Return z for a vector, given ``root``, which is ``_root_hazards(u)``."""
    return root * root * if_less(u, MAX_LOG_HAZARD, 1.0, u - (MAX_LOG_HAZARD - 1.0))
