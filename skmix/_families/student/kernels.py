"""Student components in compiled code, wrapped around the Gaussian pass and loop.

The engine calls these for ``Student``. In d dimensions, a row at the squared Mahalanobis
distance delta from a component with df degrees of freedom counts there with the weight u = (df
+ d) / (df + delta).

- The factors are the Gaussians' with levels of 0, then each component's level, which is its
  log(weight x density) at its centre, and then each component's df.
- The moments are the counts, the Gaussians' sums and squares under the weights u, and then
  each component's totals of u, of u squared, and of log(1 + delta / df).
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper, kernel
from ..._compiled.vectors import WIDTH, add_up, broadcast, load, log, store
from ..._engine.loop import EMPTY, factorize, m_step
from ..._engine.pass_kernels import LOG_ZERO, add_moments, complete_statistics, log_joint
from ..._typing import Array

# The bounds on an estimated df: the Cauchy distribution, and one no data tell from a Gaussian.
MIN_DF, MAX_DF = 1.0, 1000.0
_MAX_DF_STEP_FACTOR = 2.0  # one step changes df by at most this factor


class StudentPass(NamedTuple):
    """The compiled pass of Student components; a layout for ``skmix._engine.pass_kernels``."""

    n_parts: int
    n_features: int
    n_moments: int
    base: Any  # the Gaussians' compiled pass
    dimension: int  # the d of the density: n_features less any dependent ones
    # Scratch of shape (n_parts, STRIDE), which ``log_joint`` writes and ``add_moments`` reads.
    ratios: Array  # 1 + delta / df
    logs: Array  # log(1 + delta / df)

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        """Write log(weight x density) to ``joint``; return False for invalid ``factors``.

        ``joint[j, i]`` is for component j and the row ``columns[:, first + i]``, with i below
        ``size``. ``columns`` holds the rows transposed, shape (n_features, n_padded). The
        Gaussian pass first writes minus half the squared Mahalanobis distance to ``joint``.
        ``self.ratios`` and ``self.logs`` are filled in the same layout, for ``add_moments``.
        """
        levels_and_dfs = view(factors, self.base.n_moments, (2, self.n_parts))
        if not log_joint(self.base, factors, columns, first, size, joint, work):
            return False
        for j in range(self.n_parts):
            level, df = levels_and_dfs[0, j], levels_and_dfs[1, j]
            if not (abs(level) < -LOG_ZERO and df > 0):
                return False
            for i in range(0, size, WIDTH):
                ratio = 1.0 - 2 / df * load(joint, (j, i))
                log_ratio = log(ratio)
                store(self.ratios, (j, i), ratio)
                store(self.logs, (j, i), log_ratio)
                store(joint, (j, i), level - (df + self.dimension) / 2 * log_ratio)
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
        """Add a few rows' moments to ``statistics``, with less weight for the far ones.

        A row's weight u is (df + dimension) / (df + delta), at the squared Mahalanobis distance
        delta. ``responsibilities`` is multiplied by u in place. ``columns`` holds the rows
        transposed, shape (n_features, n_padded). ``log_joint`` must just have run on the same
        ``size`` rows from ``first`` on. After the Gaussians' moments come each component's
        count and its totals of u squared and of log(1 + delta / df). The totals of u land where
        the counts belong, until ``complete_statistics`` swaps the two.
        """
        k = self.n_parts
        totals = view(statistics, self.base.n_moments, (3, k))
        for j in range(k):
            max_u = 1 + self.dimension / factors[self.base.n_moments + k + j]
            count, squares, logs = broadcast(0.0), broadcast(0.0), broadcast(0.0)
            for i in range(0, size, WIDTH):
                weight = load(responsibilities, (j, i))
                u = max_u / load(self.ratios, (j, i))
                count += weight
                squares += weight * u * u
                logs += weight * load(self.logs, (j, i))
                store(responsibilities, (j, i), weight * u)
            totals[0, j] += add_up(count)
            totals[1, j] += add_up(squares)
            totals[2, j] += add_up(logs)
        add_moments(
            self.base, factors, columns, first, size, responsibilities, work, statistics
        )

    def complete_statistics(self, statistics: Array) -> None:
        """Finish ``statistics`` in place, by moving each component's count to the front.

        It changes places with the component's total of u, the weight that makes far rows count
        for less.
        """
        complete_statistics(self.base, statistics)
        # The Gaussian pass has put the totals of u where the counts belong.
        for j in range(self.n_parts):
            u_index = self.base.n_moments + j
            statistics[j], statistics[u_index] = statistics[u_index], statistics[j]


class StudentLoop(NamedTuple):
    """The compiled EM steps for one feature; a model for ``skmix._engine.loop``.

    The parameters are the weights, the centres, the squared scales and the df.
    """

    layout: StudentPass
    n_factors: int
    base: Any  # the Gaussians' compiled loop
    estimates_df: bool
    gaussian: Array  # scratch for one run's ``Student.gaussian_statistics``

    def factorize(self, params: Array, factors: Array) -> None:
        """Write one run's ``factors``: five blocks, each with an entry for every component.

        The blocks are zeros, the centres, the inverse scales, log(weight x density) at the
        centres, and the df.
        """
        factorize(self.base, params, factors)
        k = self.layout.n_parts
        for j in range(k):
            df = params[3 * k + j]
            log_peak_ratio = (
                math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df / 2) / 2
            )
            factors[j], factors[3 * k + j], factors[4 * k + j] = (
                0.0,
                factors[j] + log_peak_ratio,
                df,
            )

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        """Write one run's next parameters (``mapped``) and gradient; return its objective.

        The objective is that at ``params``. The statistics are converted to those on which the
        Gaussian step gives the Student one, and each df is updated separately.
        """
        k, gaussian = self.layout.n_parts, self.gaussian
        for j in range(k):
            count, u_total = statistics[j], statistics[3 * k + j]
            shift = statistics[k + j] / max(u_total, 1e-280)
            gaussian[j], gaussian[k + j] = count, count * shift
            gaussian[2 * k + j] = statistics[2 * k + j] + (count - u_total) * shift * shift
        gaussian[-1] = statistics[-1]
        _step_df(
            self.estimates_df,
            1,
            statistics,
            view(params, 3 * k, (k,)),
            total,
            view(mapped, 3 * k, (k,)),
            view(gradient, 3 * k, (k,)),
        )
        return m_step(self.base, gaussian, params, total, mapped, gradient)


@kernel
def step_dfs(
    estimated: bool,
    n_features: int,
    statistics: Array,
    dfs: Array,
    total: float,
    next_dfs: Array,
    gradients: Array,
) -> None:
    """Write each run's next degrees of freedom to ``next_dfs``, and their ``gradients``.

    Both are shaped like ``dfs``, (n_runs, n_components). ``statistics`` has the shape (n_runs,
    n_moments + 1), and ``total`` is the rows' total weight. Unless ``estimated``, the df are
    copied and the gradients are 0.
    """
    for i in range(dfs.shape[0]):
        _step_df(
            estimated, n_features, statistics[i], dfs[i], total, next_dfs[i], gradients[i]
        )


@helper
def _step_df(
    estimated: bool,
    d: int,
    statistics: Array,
    dfs: Array,
    total: float,
    next_dfs: Array,
    gradient: Array,
) -> None:
    """Write one run's next degrees of freedom to ``next_dfs``, and their ``gradient`` per row.

    Both are shaped like ``dfs``, (n_components,). Unless ``estimated``, the df are copied and
    the gradient is 0. ``statistics`` starts with the counts, and ends with the totals of u, u
    squared and log(1 + delta / df) and then the log-likelihood. ``d`` is the dimension, delta a
    row's squared Mahalanobis distance, and u = (df + d) / (df + delta) its weight.

    Each df takes one Newton step in 1 / df, on the likelihood of its component's share of the
    rows, and stays from ``MIN_DF`` to ``MAX_DF``. The step of Peel and McLachlan (2000) holds
    the weights u fixed, and so takes thousands of iterations to reach a large df. The curvature
    here is the larger of the observed and the expected information, which keeps the step
    cautious.
    """
    k = dfs.size
    totals = view(statistics, statistics.size - 1 - 3 * k, (3, k))
    for j in range(k):
        df, count = dfs[j], statistics[j]
        next_dfs[j], gradient[j] = df, 0.0
        if not estimated:
            continue
        if count > EMPTY:
            u, u_squared, log_ratio = (
                totals[0, j] / count,
                totals[1, j] / count,
                totals[2, j] / count,
            )
            (psi, trigamma), (psi_d, trigamma_d) = (
                _digamma_trigamma(df / 2),
                _digamma_trigamma((df + d) / 2),
            )
            score, trigamma_term = (
                (psi_d - psi - log_ratio + 1 - u) / 2,
                (trigamma - trigamma_d) / 4,
            )
            expected = trigamma_term - d * (df + d + 4) / (2 * df * (df + d) * (df + d + 2))
            observed = (
                trigamma_term
                - (1 / df - (2 * u - u_squared) / (df + d)) / 2
                - 2 * score / df
            )
            divisor = 1 - score / df / max(expected, observed)
            next_dfs[j] = df / min(
                max(divisor, 1 / _MAX_DF_STEP_FACTOR), _MAX_DF_STEP_FACTOR
            )
            gradient[j] = count / total * score
        if not MIN_DF < next_dfs[j] < MAX_DF:
            next_dfs[j] = min(max(next_dfs[j], MIN_DF), MAX_DF)
            gradient[j] *= next_dfs[j] != df


@helper
def _digamma_trigamma(x: float) -> tuple[float, float]:
    """Return digamma(x) and trigamma(x) for x > 0, by recurrence and asymptotic series."""
    digamma, trigamma = 0.0, 0.0
    while x < 20:
        digamma, trigamma, x = digamma - 1 / x, trigamma + 1 / (x * x), x + 1
    r = 1 / (x * x)
    digamma += (
        math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
    )
    trigamma += r / 2 + (1 + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r / 30)))) / x
    return digamma, trigamma
