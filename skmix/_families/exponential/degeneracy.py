"""Apply the definition of a spurious component to exponentials.

The search calls this, through ``Exponential.check_degeneracy``, on each maximum that it
reaches. A component is narrow if its mean is small, so a rare long duration is never spurious.
"""

import numpy as np
from scipy.special import softmax

from ..._data.cells import Cells
from ..._data.sample import Sample
from ..._engine.model import REGULAR, Degeneracy
from ..._typing import Array
from ..degeneracy import (
    COLLAPSED,
    MAX_EMPTY_COUNT,
    MIN_REPEATED_SHARE,
    MINIMUM_COUNT,
    spurious_reason,
)


def check_degeneracy(
    sample: Sample, counts: Array, means: Array, floor: Array, cells: Cells
) -> Degeneracy:
    """Return what is wrong with a maximum's first spurious component, or ``REGULAR``.

    A collapse is reported first. Otherwise a component is spurious if its mean is far below the
    weighted mean of the others in some feature, and it has too few rows or rests on one
    repeated value.

    Parameters
    ----------
    counts : ndarray of shape (n_components,)
        The expected number of rows in each component.
    means : ndarray of shape (n_components, n_features)
        In standardised coordinates.
    floor : ndarray of shape (n_features,)
        The least mean that the M-step allows.
    """
    if has_collapsed(sample, counts, means <= floor, cells):
        return Degeneracy(COLLAPSED, collapsed=True)
    for j, count in enumerate(counts.tolist()):
        repeated = rests_on_a_repeated_value(sample, j, counts, means)
        if (repeated or MAX_EMPTY_COUNT < count < MINIMUM_COUNT) and len(counts) > 1:
            others = np.arange(len(counts)) != j
            ratio = (
                means[j] * counts[others].sum() / (counts[others] @ means[others])
            ).min()
            if reason := spurious_reason(ratio, count, MINIMUM_COUNT, repeated):
                return Degeneracy(reason)
    return REGULAR


def has_collapsed(sample: Sample, counts: Array, at_floor: Array, cells: Cells) -> bool:
    """Return whether a non-empty component has a mean at a purely numerical floor.

    The floor of a rounded or constant column does not count. ``counts`` has the shape
    (n_components,), and the mask ``at_floor`` (n_components, n_features).
    """
    if not at_floor.any():
        return False
    at_numerical_floor = at_floor & (cells.step == 0) & ~sample.scaling.constant
    return bool(at_numerical_floor[counts > MAX_EMPTY_COUNT].any())


def rests_on_a_repeated_value(sample: Sample, j: int, counts: Array, means: Array) -> bool:
    """Return whether most rows of component ``j`` share one positive, unrounded value.

    Each column is judged alone. ``counts`` has the shape (n_components,), and ``means``, in
    standardised coordinates, (n_components, n_features).
    """
    if MIN_REPEATED_SHARE * counts[j] >= sample.max_tie_count:
        return False
    for f, (values, tie_counts) in enumerate(sample.ties):
        if tie_counts.size and not sample.scaling.step[f]:
            log_joint = np.log(counts / means[:, f])[:, None] - values / means[:, f, None]
            component_counts = tie_counts * softmax(log_joint, axis=0)[j] * (values > 0)
            if component_counts.max() > max(MIN_REPEATED_SHARE * counts[j], 1.5):
                return True
    return False
