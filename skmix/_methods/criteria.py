"""The sums over rows that describe how well a mixture fits, and the criteria made of them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

_MAX_CLASSES_IN_A_TABLE = 100


class RowSums(NamedTuple):
    """Weighted sums over some rows. Those of several blocks of rows add up."""

    log_likelihood: float
    entropy: float  # of the membership probabilities
    table: Any  # the ``classification_table``, or 0 if there is none
    observed_weight: float  # of the rows in which anything is observed
    given_weight: float  # of all rows
    n_weighted: int  # the number of rows whose weight is above 0


def add_sums(parts: Iterable[RowSums]) -> RowSums:
    """Return the sums of all these blocks of rows together, added in their order."""
    return RowSums._make(map(sum, zip(*parts)))


def membership_entropy(resp: Array, weights: Array) -> float:
    """Return the weighted total entropy of ``resp``, which has shape (n_classes, n_rows)."""
    return float(-np.einsum("ji,ji->i", resp, np.log(resp + 1e-300)) @ weights)


def classification_table(resp: Array, weights: Array) -> Any:
    """Return the total probability of each class (column) among the rows of each label (row).

    ``resp`` has shape (n_classes, n_rows). Return 0 if there are too many classes for a table.
    """
    if len(resp) > _MAX_CLASSES_IN_A_TABLE:
        return 0.0
    # The slight tilt gives a tie to the first class.
    tilted = resp - 1e-14 * np.arange(len(resp))[:, None]
    return (tilted == tilted.max(axis=0)) * weights @ resp.T


def information_criteria(
    log_likelihood: float, entropy: float, total: float, n_parameters: float
) -> dict[str, float]:
    """AIC, BIC and ICL for ``total`` rows."""
    deviance = -2 * float(log_likelihood)
    bic = deviance + n_parameters * math.log(total)
    return {"aic": deviance + 2 * n_parameters, "bic": bic, "icl": bic + 2 * float(entropy)}
