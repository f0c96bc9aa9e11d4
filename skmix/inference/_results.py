"""The small records that inference returns. Each prints as a table."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from .._typing import Array


def _table(title: str, rows: Iterable[Iterable[Any]]) -> str:
    cells = [[f"{v:.6g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    ]
    return "\n".join([title, *lines])


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatioTest:
    """A test, with ``df`` if it is asymptotic and ``null_distribution`` if it is simulated."""

    _title: str
    statistic: float
    pvalue: float
    null: Any
    alternative: Any
    df: int | None = None
    null_distribution: Array | None = None

    def __repr__(self) -> str:
        simulated = self.null_distribution
        basis = ("df", self.df) if simulated is None else ("resamples", simulated.size)
        return _table(
            self._title, [("statistic", self.statistic), basis, ("pvalue", self.pvalue)]
        )


@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """Estimates with their covariance; from the bootstrap, with the ``replicates`` too."""

    _title: str
    names: list[str]
    estimate: Array
    covariance: Array
    _domains: Array  # "share", "positive" or "real", for each parameter
    standard_error: Array
    replicates: Array | None = None

    def confidence_interval(self, level: float = 0.95) -> Array:
        """Lower and upper limits, of shape (n_parameters, 2).

        From the bootstrap they are percentiles. Otherwise they are normal intervals on the
        logit scale for weights, and on the log scale for what must be positive.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(
                f"level is {level!r}. Give a number between 0 and 1, such as 0.95."
            )
        tails = np.array([1 - level, 1 + level]) / 2
        if self.replicates is not None:
            return np.quantile(self.replicates, tails, axis=0).T
        center, reach = self.estimate[:, None], np.outer(self.standard_error, ndtri(tails))
        limits = center + reach
        rows = self._domains == "positive"
        limits[rows] = center[rows] * np.exp(np.clip(reach[rows] / center[rows], -50, 50))
        rows = (self._domains == "share") & (self.standard_error > 0)
        odds = logit(center[rows]) + reach[rows] / (center[rows] * (1 - center[rows]))
        limits[rows] = expit(np.clip(odds, -30, 30))
        return limits

    def __repr__(self) -> str:
        columns = (
            self.names,
            self.estimate,
            self.standard_error,
            *self.confidence_interval().T,
        )
        header = ("", "estimate", "std. error", "2.5%", "97.5%")
        return _table(self._title, [header, *zip(*columns)])


@dataclass(frozen=True, repr=False, eq=False)
class MixingDistribution:
    """The atoms of a nonparametric estimate, with the certificate of its optimality."""

    weights: Array
    means: Array
    log_likelihood: float
    max_gradient: float

    def __repr__(self) -> str:
        title = (
            f"NPMLE: log-likelihood {self.log_likelihood:.4f}, "
            f"largest gradient {self.max_gradient:.1e}"
        )
        rows = zip(range(self.weights.size), self.weights, self.means)
        return _table(title, [("", "weight", "mean"), *rows])
