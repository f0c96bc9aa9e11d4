"""The sums over rows that describe how well a mixture fits, and the criteria made of them.

``Fit.checked_sums`` computes the sums, and ``Fit.criterion`` and the summary turn them into
AIC, BIC and ICL.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

_MAX_CLASSES_IN_A_TABLE = 100


class RowSums(NamedTuple):
    """Weighted sums over a block of rows. The sums of several blocks add up field by field."""

    log_likelihood: float
    entropy: float  # of the membership probabilities
    table: Any  # the ``classification_table``, or 0 if there is none
    observed_weight: float  # of the rows in which anything is observed
    given_weight: float  # of all rows
    n_weighted: int  # the number of rows whose weight is above 0


def add_sums(parts: Iterable[RowSums]) -> RowSums:
    """Return the field-by-field total of several blocks' sums, added in the order given."""
    return RowSums._make(map(sum, zip(*parts)))


def membership_entropy(resp: Array, weights: Array) -> float:
    """Return the entropy of each row's responsibilities, summed with the rows' weights.

    ``resp`` has shape (n_classes, n_rows), and ``weights`` has shape (n_rows,).
    """
    return float(-np.einsum("ji,ji->i", resp, np.log(resp + 1e-300)) @ weights)


def classification_table(resp: Array, weights: Array) -> Any:
    """Return the total probability of each class (column) among the rows of each label (row).

    ``resp`` has shape (n_classes, n_rows), and ``weights`` has shape (n_rows,). A row's label
    is its likeliest class. The result has shape (n_classes, n_classes), or is the number 0 if
    there are too many classes for a table.
    """
    if len(resp) > _MAX_CLASSES_IN_A_TABLE:
        return 0.0
    # The slight tilt gives a tie to the first class.
    tilted = resp - 1e-14 * np.arange(len(resp))[:, None]
    is_label = np.equal(tilted, tilted.max(axis=0), out=tilted)
    is_label *= weights
    return is_label @ resp.T


def information_criteria(
    log_likelihood: float, entropy: float, total: float, n_parameters: float
) -> dict[str, float]:
    """Return the "aic", "bic" and "icl" by name, for rows of weight ``total``; lower is better.

    ``log_likelihood`` and ``entropy`` are sums over the rows. ICL is BIC plus twice the
    entropy.
    """
    deviance = -2 * float(log_likelihood)
    bic = deviance + n_parameters * math.log(total)
    return {"aic": deviance + 2 * n_parameters, "bic": bic, "icl": bic + 2 * float(entropy)}
