"""Student components in compiled code, around the Gaussian pass and loop.

A row at the squared distance delta from a component with df degrees of freedom counts there
with the weight u = (df + d) / (df + delta). The factors are the Gaussians' with levels of 0,
and then each component's own level and its df. The moments are the counts, the Gaussians' sums
and squares under the weights u, and then the totals of u, of u squared, and of
log(1 + delta / df).
"""

import math
from typing import Any, NamedTuple

from ..._compiled.arrays import view
from ..._compiled.compiler import helper, kernel
from ..._compiled.vectors import WIDTH, add_up, broadcast, load, log, store
from ..._engine.loop import EMPTY, factorize, m_step
from ..._engine.pass_kernels import NEVER, add_moments, complete_statistics, log_joint
from ..._typing import Array

# The bounds on an estimate: Cauchy's distribution, and one that no data tell from a Gaussian.
LEAST_DF, MOST_DF = 1.0, 1000.0
_REACH = 2.0  # one step changes df by at most this factor


class StudentPass(NamedTuple):
    """A layout for ``skmix._engine.pass_kernels``."""

    n_parts: int
    n_features: int
    n_moments: int
    base: Any
    dimension: int  # the d of the density
    ratios: Array  # room for 1 + delta / df, for each component,
    logs: Array  # and for its log

    def log_joint(
        self,
        factors: Array,
        columns: Array,
        first: int,
        size: int,
        joint: Array,
        work: Array,
    ) -> bool:
        own = view(factors, self.base.n_moments, (2, self.n_parts))
        if not log_joint(self.base, factors, columns, first, size, joint, work):
            return False
        for j in range(self.n_parts):
            level, df = own[0, j], own[1, j]
            if not (abs(level) < -NEVER and df > 0):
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
        k = self.n_parts
        totals = view(statistics, self.base.n_moments, (3, k))
        for j in range(k):
            highest = 1 + self.dimension / factors[self.base.n_moments + k + j]
            count, squares, logs = broadcast(0.0), broadcast(0.0), broadcast(0.0)
            for i in range(0, size, WIDTH):
                weight = load(responsibilities, (j, i))
                u = highest / load(self.ratios, (j, i))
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
        complete_statistics(self.base, statistics)
        for j in range(
            self.n_parts
        ):  # the base has put the totals of u where counts belong
            at = self.base.n_moments + j
            statistics[j], statistics[at] = statistics[at], statistics[j]


class StudentLoop(NamedTuple):
    """A model for ``skmix._engine.loop``, for one feature."""

    layout: StudentPass
    n_factors: int
    base: Any
    estimates_df: bool
    gaussian: Array  # room for what ``Student.gaussian_statistics`` gives

    def factorize(self, params: Array, factors: Array) -> None:
        factorize(self.base, params, factors)
        k = self.layout.n_parts
        for j in range(k):
            df = params[3 * k + j]
            peak = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df / 2) / 2
            factors[j], factors[3 * k + j], factors[4 * k + j] = 0.0, factors[j] + peak, df

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        k, gaussian = self.layout.n_parts, self.gaussian
        for j in range(k):
            count, weight = statistics[j], statistics[3 * k + j]
            move = statistics[k + j] / max(weight, 1e-280)
            gaussian[j], gaussian[k + j] = count, count * move
            gaussian[2 * k + j] = statistics[2 * k + j] + (count - weight) * move * move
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
    d: int,
    statistics: Array,
    dfs: Array,
    total: float,
    mapped: Array,
    gradients: Array,
) -> None:
    """Write the next degrees of freedom and their gradient, for each run of a stack."""
    for i in range(dfs.shape[0]):
        _step_df(estimated, d, statistics[i], dfs[i], total, mapped[i], gradients[i])


@helper
def _step_df(
    estimated: bool,
    d: int,
    statistics: Array,
    dfs: Array,
    total: float,
    mapped: Array,
    gradient: Array,
) -> None:
    """One Newton step in 1 / df, on the likelihood of each component's share of the rows.

    The paper's step holds the weights u still, and so takes thousands of rounds to reach a
    large df. The curvature here is at least the expected one, which keeps the step cautious.
    """
    k = dfs.size
    totals = view(statistics, statistics.size - 1 - 3 * k, (3, k))
    for j in range(k):
        df, count = dfs[j], statistics[j]
        mapped[j], gradient[j] = df, 0.0
        if not estimated:
            continue
        if count > EMPTY:
            u, square, log_ratio = (
                totals[0, j] / count,
                totals[1, j] / count,
                totals[2, j] / count,
            )
            (psi, curve), (psi_d, curve_d) = _polygammas(df / 2), _polygammas((df + d) / 2)
            slope, shared = (psi_d - psi - log_ratio + 1 - u) / 2, (curve - curve_d) / 4
            expected = shared - d * (df + d + 4) / (2 * df * (df + d) * (df + d + 2))
            observed = shared - (1 / df - (2 * u - square) / (df + d)) / 2 - 2 * slope / df
            shrinkage = 1 - slope / df / max(expected, observed)
            mapped[j] = df / min(max(shrinkage, 1 / _REACH), _REACH)
            gradient[j] = count / total * slope
        if not LEAST_DF < mapped[j] < MOST_DF:
            mapped[j] = min(max(mapped[j], LEAST_DF), MOST_DF)
            gradient[j] *= mapped[j] != df


@helper
def _polygammas(x: float) -> tuple[float, float]:
    """The first two derivatives of log Gamma, by their recurrences and asymptotic series."""
    first, second = 0.0, 0.0
    while x < 20:
        first, second, x = first - 1 / x, second + 1 / (x * x), x + 1
    r = 1 / (x * x)
    first += math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
    second += r / 2 + (1 + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r / 30)))) / x
    return first, second
