"""Parameters that the user has fixed at known values.

``fixed`` is laid out like one run's ``params``, with NaN for each free parameter. These
functions write the known values into the starts and into the result of each M-step.
"""

from typing import Any, Protocol

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._typing import Array


class Layout(Protocol):
    """What these functions need of a family; see ``protocols.Parametric``."""

    def split(self, params: Array) -> Any: ...

    def variances(self, params: Array) -> Array: ...


# After this many starts that are matched to the known components, one is permuted at random.
_MATCHED_PER_RANDOM_START = 3


def hold(family: Layout, fixed: Array, params: Array) -> Array:
    """Return a copy of the stack ``params``, (n_runs, size), with the known values written in.

    The free weights are rescaled to share what the known weights leave of 1.
    """
    held, known_weights = (
        np.where(np.isnan(fixed), params, fixed),
        family.split(fixed).weights,
    )
    weights, free = family.split(held).weights, np.isnan(known_weights)
    if free.any():
        free_share = 1 - known_weights[~free].sum()
        weights[:, free] *= free_share / weights[:, free].sum(axis=1, keepdims=True)
    return held


def n_fixed(family: Layout, fixed: Array) -> int:
    """Return the number of free parameters that the known weights and means remove.

    At most n_components - 1 weights count, since the weights sum to 1.
    """
    weights, means = family.split(fixed)[:2]
    return min(int(np.isfinite(weights).sum()), weights.size - 1) + int(
        np.isfinite(means).sum()
    )


def has_known_values(family: Layout, fixed: Array | None, n_components: int) -> Array:
    """Return a mask, of shape (n_components,), of the components with any known parameter.

    Such components keep their position when the others are sorted or relabelled.
    """
    if fixed is None:
        return np.zeros(n_components, bool)
    known = [np.isfinite(part).reshape(n_components, -1) for part in family.split(fixed)]
    return np.asarray(np.hstack(known).any(axis=1))


def matched(family: Layout, fixed: Array, starts: Array, rng: np.random.Generator) -> Array:
    """Return a copy of ``starts``, (n_starts, size), reordered and with the known values set.

    Each start's components are assigned to the known ones that they resemble most in mean,
    variance and weight. Every fourth start is permuted at random instead.
    """
    starts, (weights, means, *_) = starts.copy(), family.split(fixed)
    for index, start in enumerate(starts):
        views, variances = family.split(start), family.variances(start)
        costs = np.nansum((means[:, None] - views.means) ** 2 / variances, axis=-1)
        costs += np.nansum(
            np.log(family.variances(fixed)[:, None] / variances) ** 2, axis=-1
        )
        costs += np.nan_to_num(np.log(weights[:, None] / views.weights) ** 2)
        at_random = index % (_MATCHED_PER_RANDOM_START + 1) == _MATCHED_PER_RANDOM_START
        order = (
            rng.permutation(len(costs)) if at_random else linear_sum_assignment(costs)[1]
        )
        for view in views:
            view[:] = view[order]
    return hold(family, fixed, starts)
