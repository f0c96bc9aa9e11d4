"""Parameters that are known. ``fixed`` is laid out like ``params``, with NaN for the free."""

from typing import Any, Protocol

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._typing import Array


class Layout(Protocol):
    """What these functions need of a family; see ``protocols.Parametric``."""

    def split(self, params: Array) -> Any: ...

    def variances(self, params: Array) -> Array: ...


# So many starts in turn match components to the known ones by likeness, and then one by chance.
_MATCHED_PER_RANDOM_START = 3


def hold(family: Layout, fixed: Array, params: Array) -> Array:
    """A stack with the known values written in. The free weights share what is left."""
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
    """How many of the weights and means would be free, were they not known."""
    weights, means = family.split(fixed)[:2]
    return min(int(np.isfinite(weights).sum()), weights.size - 1) + int(
        np.isfinite(means).sum()
    )


def has_known_values(family: Layout, fixed: Array | None, n_components: int) -> Array:
    """Which components have anything known, and so keep their place in the order."""
    if fixed is None:
        return np.zeros(n_components, bool)
    known = [np.isfinite(part).reshape(n_components, -1) for part in family.split(fixed)]
    return np.asarray(np.hstack(known).any(axis=1))


def matched(family: Layout, fixed: Array, starts: Array, rng: np.random.Generator) -> Array:
    """Starts whose components are put in the places of the known ones that they resemble."""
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
