"""The nonparametric maximum likelihood estimate of a mixture of exponentials."""

from __future__ import annotations

import warnings

from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._data.rows import Rows
from .._docs import documented
from .._estimators.exponential import ExponentialMixture
from .._methods.exponential.npmle import npmle
from .._shell.access import load_sample, vector_as_column
from ._results import MixingDistribution


@documented
def exponential_npmle(
    x: ArrayLike, sample_weight: ArrayLike | None = None, censored: ArrayLike | None = None
) -> MixingDistribution:
    """Find the likeliest mixture of exponentials with any number of components.

    Zeros would make the likelihood unbounded. If there are any, the means are kept at or
    above the smallest positive value, with a warning.

    Parameters
    ----------
    x : array-like of shape (n_samples,) or (n_samples, 1)
        The durations.
    $sample_weight
    censored : array-like of bool of shape (n_samples,), default=None
        True where a duration had not ended. An atom far beyond every duration then stands
        for rows that never end.

    Returns
    -------
    result : MixingDistribution
        With ``weights`` and ``means`` of shape (n_atoms,), ``log_likelihood``, and
        ``max_gradient``: no mixture has a log-likelihood higher by more than this.

    Examples
    --------
    >>> from skmix.inference import exponential_npmle
    >>> result = exponential_npmle([0.5, 0.7, 1.0, 1.2, 20.0, 30.0, 45.0])
    >>> result.means.size, result.max_gradient < 1e-6
    (2, True)
    """
    sample = load_sample(
        ExponentialMixture(1, resolution=0),
        Rows(vector_as_column(x), sample_weight, censored),
    )
    durations = sample.rows_transposed[0]
    if sample.n_features != 1 or durations[-1] == 0:
        raise ValueError(
            "x must be one column of durations, not all 0. Pass such a column."
        )
    if durations[0] == 0:
        warnings.warn(
            "x has zeros, so the means are kept at or above its smallest positive value. "
            "To avoid this, replace the zeros by half the rounding step.",
            UserWarning,
            stacklevel=2,
        )
    atoms = npmle(sample)
    if not atoms.converged:
        warnings.warn(
            f"The log-likelihood may be {atoms.max_gradient:.2g} below its maximum. Remove "
            "durations that are many orders of magnitude from the rest.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return MixingDistribution(
        atoms.weights, atoms.means, atoms.log_likelihood, atoms.max_gradient
    )
