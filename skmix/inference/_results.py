"""The result objects of the functions in ``skmix.inference``. Each prints as a table."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from .._docs import documented
from .._typing import Array


def _format_table(title: str, rows: Iterable[Iterable[Any]]) -> str:
    """Return the title and the rows as aligned text, with floats to six significant digits."""
    cells = [[f"{v:.6g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    ]
    return "\n".join([title, *lines])


@documented
@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatioTest:
    """The result of a likelihood ratio test.

    It prints as a table, and is not meant to be built by hand.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        If simulated, it is (1 + exceedances) / (1 + resamples).
    null : estimator
        The fit under the null hypothesis.
    alternative : estimator
        The fit under the alternative.
    df : int or None
        The degrees of freedom, if the reference is chi-squared.
    null_distribution : ndarray of shape (n_resamples,) or None
        The statistics of the resamples, if the reference is simulated.

    Examples
    --------
    >>> from skmix.datasets import load_acidity
    >>> from skmix.inference import equal_variance_test
    >>> test = equal_variance_test(load_acidity().data, random_state=0)
    >>> round(test.pvalue, 2), test.null.covariance_type
    (0.11, 'tied')
    """

    _title: str
    statistic: float
    pvalue: float
    null: Any
    alternative: Any
    df: int | None = None
    null_distribution: Array | None = None

    def __repr__(self) -> str:
        simulated = self.null_distribution
        reference = ("df", self.df) if simulated is None else ("resamples", simulated.size)
        return _format_table(
            self._title, [("statistic", self.statistic), reference, ("pvalue", self.pvalue)]
        )


@documented
@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """Estimates and their standard errors, from `standard_errors` or `bootstrap`.

    It prints as a table, and is not meant to be built by hand.

    Attributes
    ----------
    names : list of str
        The parameters, such as "weight_0" or "mean_1[waiting]".
    estimate : ndarray of shape (n_parameters,)
        Their fitted values. Under the automatic penalty they are without shrinkage.
    covariance : ndarray of shape (n_parameters, n_parameters)
        The covariance of the estimates.
    standard_error : ndarray of shape (n_parameters,)
        The square roots of the diagonal of ``covariance``.
    replicates : ndarray of shape (n_resamples, n_parameters) or None
        The estimates on the resamples, from the bootstrap, with any correction of their bias.

    Examples
    --------
    >>> from skmix import PenalizedGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> from skmix.inference import standard_errors
    >>> errors = standard_errors(PenalizedGaussianMixture(random_state=0), load_acidity().data)
    >>> errors.names[2], errors.confidence_interval(0.95)[2].round(1)
    ('mean_0', array([4.2, 4.4]))
    """

    _title: str
    names: list[str]
    estimate: Array
    covariance: Array
    _domains: Array  # "share", "positive" or "real", for each parameter
    standard_error: Array
    replicates: Array | None = None
    _floored: tuple[str, ...] = ()  # the names of the parameters that a floor has set

    def confidence_interval(self, level: float = 0.95) -> Array:
        """Return a confidence interval for each parameter.

        From the bootstrap they are percentiles. Otherwise they are normal intervals on the
        logit scale for weights, and on the log scale for what must be positive.

        Parameters
        ----------
        level : float, default=0.95
            How often such an interval should cover the true value.

        Returns
        -------
        limits : ndarray of shape (n_parameters, 2)
            The lower and the upper limit of each interval.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(
                f"level is {level!r}. Give a number between 0 and 1, such as 0.95."
            )
        tails = np.array([1 - level, 1 + level]) / 2
        if self.replicates is not None:
            return np.quantile(self.replicates, tails, axis=0).T
        center, margins = (
            self.estimate[:, None],
            np.outer(self.standard_error, ndtri(tails)),
        )
        limits = center + margins
        rows = self._domains == "positive"
        limits[rows] = center[rows] * np.exp(np.clip(margins[rows] / center[rows], -50, 50))
        rows = (self._domains == "share") & (self.standard_error > 0)
        log_odds = logit(center[rows]) + margins[rows] / (center[rows] * (1 - center[rows]))
        limits[rows] = expit(np.clip(log_odds, -30, 30))
        return limits

    def __repr__(self) -> str:
        columns = (
            [f"{name}*" if name in self._floored else name for name in self.names],
            self.estimate,
            self.standard_error,
            *self.confidence_interval().T,
        )
        header = ("", "estimate", "std. error", "2.5%", "97.5%")
        table = _format_table(self._title, [header, *zip(*columns)])
        note = (
            "* A floor has set this parameter or an end of its interval, and not the data."
        )
        return f"{table}\n{note}" if self._floored else table


@documented
@dataclass(frozen=True, repr=False, eq=False)
class MixingDistribution:
    """The mixture of exponentials that `exponential_npmle` estimates. It prints as a table.

    Attributes
    ----------
    weights : ndarray of shape (n_atoms,)
        The components' weights.
    means : ndarray of shape (n_atoms,)
        Their means, in increasing order.
    log_likelihood : float
        The total over the rows.
    max_gradient : float
        No mixture of exponentials has a log-likelihood higher by more than this.

    Examples
    --------
    >>> from skmix.inference import exponential_npmle
    >>> exponential_npmle([0.5, 0.7, 1.0, 1.2, 20.0, 30.0, 45.0]).means.round(1)
    array([ 0.8, 29.2])
    """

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
        return _format_table(title, [("", "weight", "mean"), *rows])
