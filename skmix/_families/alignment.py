"""Match the components of one fit to those of another, whose labels they are to take."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._typing import Array
from .fixed import anchored
from .protocols import Parametric


def matching_orders(family: Parametric, refits: Array, reference: Array) -> Array:
    """For each run of a stack, which of its components answers to each of ``reference``.

    The assignment minimises the symmetric Kullback-Leibler divergence between Gaussians with
    the features' means and variances, plus the squared log ratio of the weights to break ties.
    """
    parts, (weights_0, means_0, *_) = family.split(refits), family.split(reference)
    v, v_0 = family.variances(refits)[:, None], family.variances(reference)[:, None]
    squares = (parts.means[:, None] - means_0[:, None]) ** 2
    costs = (v / v_0 + v_0 / v + squares * (1 / v + 1 / v_0)).sum(axis=-1) / 2
    costs += 0.01 * np.log(parts.weights[:, None] / weights_0[:, None]) ** 2
    costs = np.fmin(costs, 1e90)  # the fits may be in units that are worlds apart
    known = anchored(
        family, family.fixed, family.n_components
    )  # such a component keeps its place
    costs += 1e100 * ((known | known[:, None]) & ~np.eye(known.size, dtype=bool))
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def align(family: Parametric, refits: Array, reference: Array) -> None:
    """Relabel the components of each refit, in place, to match those of ``reference``."""
    orders = matching_orders(family, refits, reference)
    for part in family.split(refits):
        part[:] = part[np.arange(len(refits))[:, None], orders]
