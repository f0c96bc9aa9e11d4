"""Match the components of refits to those of a reference fit, to undo label switching.

The bootstrap does this for its replicates, and the penalised method to keep earlier labels.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._typing import Array
from .fixed import has_known_values
from .protocols import Parametric


def matching_orders(family: Parametric, refits: Array, reference: Array) -> Array:
    """Return the permutation of each refit's components that best matches ``reference``.

    ``refits`` has the shape (n_runs, size), and ``reference`` the shape (size,). In the result,
    of shape (n_runs, n_components), entry [r, j] is the component of refit r that corresponds
    to component j of the reference.

    The assignment minimises the symmetric Kullback-Leibler divergence between Gaussians with
    the features' means and variances, plus the squared log ratio of the weights to break ties.
    """
    means, var = (moment[:, None] for moment in family.embedded_components(refits))
    means_0, var_0 = (moment[:, None] for moment in family.embedded_components(reference))
    squares = (means - means_0) ** 2
    costs = (var / var_0 + var_0 / var + squares * (1 / var + 1 / var_0)).sum(axis=-1) / 2
    weights, weights_0 = family.split(refits).weights, family.split(reference).weights
    costs += 0.01 * np.log(weights[:, None] / weights_0[:, None]) ** 2
    costs = np.fmin(costs, 1e90)  # fits on very different scales can overflow
    # A component with a known parameter may only be matched to itself.
    known = has_known_values(family, family.fixed, family.n_components)
    costs += 1e100 * ((known | known[:, None]) & ~np.eye(known.size, dtype=bool))
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def align(family: Parametric, refits: Array, reference: Array) -> None:
    """Reorder the components of each run of ``refits`` in place, to match ``reference``."""
    orders = matching_orders(family, refits, reference)
    for view in family.split(refits):
        view[:] = view[np.arange(len(refits))[:, None], orders]
