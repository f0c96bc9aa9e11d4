"""The caution that another maximum fits almost as well, and describes other groups."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._methods.fit import Fit, Training
from .._typing import Array
from .columns import ColumnProfile

# A second maximum gets a caution if its total objective is within the first of these gaps of
# the fit's, and it is a different answer: a weight differs by more than the second gap, or a
# mean, a probability or a rate by more than the third, in standard deviations of one row.
_MAX_OBJECTIVE_GAP, _MIN_WEIGHT_GAP, _MIN_MEAN_GAP = 3.0, 0.1, 0.5


def second_maximum_caution(
    fit: Fit, training: Training, columns: Sequence[ColumnProfile]
) -> Iterator[str]:
    """Yield one caution if another maximum is almost as high as the fit and clearly different.

    Spurious maxima do not count. Of several such maxima, only the first is described.
    """
    for maximum in training.maxima:
        gap = (maximum["objective"] - training.objective) * training.total
        if maximum["spurious"] or not abs(gap) < _MAX_OBJECTIVE_GAP:
            continue
        if maximum["means"].shape != fit.values["means"].shape:
            continue
        # The same groups may come in another order, so they are paired off first.
        differs = _components_differ(fit, maximum, columns)
        if differs[linear_sum_assignment(differs)].any():
            weights = ", ".join(f"{weight:.2f}" for weight in maximum["weights"])
            yield (
                f"A second maximum is almost as high, with log-likelihood "
                f"{maximum['log_likelihood']:.2f} and weights {weights}. See maxima_."
            )
            return


def _components_differ(
    fit: Fit, maximum: Mapping[str, Any], columns: Sequence[ColumnProfile]
) -> Array:
    """Return whether each component of the fit clearly differs from each of another maximum.

    The result has the shape (n_components, n_components), with the fit's components along the
    first axis. A mean that is no estimate is ignored.
    """
    values = fit.values
    differs = np.abs(values["weights"][:, None] - maximum["weights"]) > _MIN_WEIGHT_GAP
    tolerances = np.full(values["means"].shape, np.inf)
    for column in columns:
        if column.feature is not None:
            assert column.spreads is not None and column.has_estimate is not None
            tolerances[:, column.feature] = np.where(
                column.has_estimate, _MIN_MEAN_GAP * column.spreads, np.inf
            )
    for j, means in enumerate(values["means"]):
        differs[j] |= (np.abs(maximum["means"] - means) > tolerances[j]).any(axis=1)
    if fit.schema and fit.schema.n_discrete:
        others = _stabilized(maximum)
        for j, own in enumerate(_stabilized(values)):
            differs[j] |= (np.abs(others - own) > _MIN_MEAN_GAP).any(axis=1)
    return differs


def _stabilized(values: Mapping[str, Any]) -> Array:
    """Return all probabilities and rates on scales where one row has a variance of about 1.

    Those are 2 arcsin(sqrt(p)) and 2 sqrt(rate). The shape is (n_components, n_parameters).
    """
    probabilities = [
        *values["probabilities"].values(),
        *values["zero_probabilities"].values(),
    ]
    return 2 * np.column_stack(
        [
            *(np.arcsin(np.sqrt(np.clip(p, 0, 1))) for p in probabilities),
            *map(np.sqrt, values["rates"].values()),
        ]
    )
