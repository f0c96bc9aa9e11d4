"""Match the components of one fit to those of another, whose labels they are to take."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._typing import Array
from .fixed import has_known_values
from .protocols import Parametric


def matching_orders(family: Parametric, refits: Array, reference: Array) -> Array:
    """For each run of a stack, which of its components answers to each of ``reference``.

    The assignment minimises the symmetric Kullback-Leibler divergence between Gaussians with
    the features' means and variances, plus the squared log ratio of the weights to break ties.
    """
    views, (weights_0, means_0, *_) = family.split(refits), family.split(reference)
    var, var_0 = family.variances(refits)[:, None], family.variances(reference)[:, None]
    squares = (views.means[:, None] - means_0[:, None]) ** 2
    costs = (var / var_0 + var_0 / var + squares * (1 / var + 1 / var_0)).sum(axis=-1) / 2
    costs += 0.01 * np.log(views.weights[:, None] / weights_0[:, None]) ** 2
    costs = np.fmin(costs, 1e90)  # the fits may be in units that are worlds apart
    known = has_known_values(
        family, family.fixed, family.n_components
    )  # such a component keeps its place
    costs += 1e100 * ((known | known[:, None]) & ~np.eye(known.size, dtype=bool))
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def align(family: Parametric, refits: Array, reference: Array) -> None:
    """Relabel the components of each refit, in place, to match those of ``reference``."""
    orders = matching_orders(family, refits, reference)
    for view in family.split(refits):
        view[:] = view[np.arange(len(refits))[:, None], orders]
