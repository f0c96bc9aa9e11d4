"""Undo the switching of labels among refits."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._families.base import Family
from .._families.fixed import anchored
from .._typing import Array


def align(family: Family, refits: Array, reference: Array) -> None:
    """Relabel the components of each refit, in place, to match those of ``reference``.

    The assignment minimises the symmetric Kullback-Leibler divergence between Gaussians with
    the features' means and variances, plus the squared log ratio of the weights to break ties.
    """
    parts, (weights_0, means_0, *_) = family.split(refits), family.split(reference)
    v, v_0 = family.variances(refits)[:, None], family.variances(reference)[:, None]
    squares = (parts.means[:, None] - means_0[:, None]) ** 2
    costs = (v / v_0 + v_0 / v + squares * (1 / v + 1 / v_0)).sum(axis=-1) / 2
    costs += 0.01 * np.log(parts.weights[:, None] / weights_0[:, None]) ** 2
    known = anchored(family, family.fixed)  # such a component keeps its place
    costs += 1e100 * ((known | known[:, None]) & ~np.eye(known.size, dtype=bool))
    orders = np.array([linear_sum_assignment(cost)[1] for cost in costs])
    for part in parts:
        part[:] = part[np.arange(len(refits))[:, None], orders]
