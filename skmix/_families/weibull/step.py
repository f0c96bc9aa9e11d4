"""The M-step of Weibull components, and the penalty on their shapes.

A Weibull has no sufficient statistics for its shape. So the step maximises a lower bound on the
expected log-likelihood, which touches it at the present parameters and needs only four sums.
The objective therefore never falls, and one pass over the rows serves for a whole step. The
notation is that of ``likelihood``.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..base import EMPTY
from .likelihood import MAX_SHAPE_CHANGE, HazardSums, curvature_bound

# The range of a shape. Below it a mean overflows, and at its top a component has collapsed.
MIN_SHAPE, MAX_SHAPE = 0.05, 1e6
# The range of a standardised scale. A component of censored rows has no finite best scale.
MIN_SCALE, MAX_SCALE = 1e-100, 1e70
# The most u at a truncation. Beyond it, the hazard since then is lost in rounding error.
MAX_LOG_HAZARD_AT_ENTRY = 20.0


class ShapePenalty(NamedTuple):
    """The term -strength x (r - log r - 1) for each shape, where r = shape / center.

    It falls linearly as a shape grows, while the likelihood of a spike rises only as the
    shape's logarithm, so their sum is bounded. A shape has no unit.
    """

    strength: float = 0.0
    centers: Array | float = 1.0  # the shape that costs nothing, one for each feature

    def value(self, shapes: Array) -> Array:
        """Return the penalty of each run, for shapes of (n_runs, n_components, n_features)."""
        ratios = shapes / self.centers
        return -self.strength * (ratios - np.log(ratios) - 1).sum(axis=(-2, -1))


class ComponentStep(NamedTuple):
    """The next shapes and scales, and the total objective's gradient in the present ones."""

    shapes: Array
    scales: Array
    by_shape: Array
    by_scale: Array


def since_entry(sums: HazardSums, counts: Array, u_entry: Array) -> HazardSums:
    """Return ``sums`` less the hazard that ``counts`` rows had met before the truncation.

    ``u_entry`` is u at the truncation. The curvature may be reduced only if that is positive,
    since the bound's excess then grows with u.
    """
    z_entry = np.exp(u_entry)
    curvature = np.where(u_entry > 0, curvature_bound(u_entry, z_entry), 0.0)
    return HazardSums(
        sums.u,
        sums.z - counts * z_entry,
        sums.zu - counts * z_entry * u_entry,
        np.maximum(sums.curvature - counts * curvature, 0.0),
    )


def step_components(
    shapes: Array,
    scales: Array,
    n_ended: Array,
    sums: HazardSums,
    penalty: ShapePenalty,
    entry: Array,
) -> ComponentStep:
    """Return shapes and scales that raise the penalised, expected log-likelihood.

    Let u become a + b u, so that b = 1 + t multiplies the shape. The log-likelihood is then
    ``n_ended (a + log b) + b sums.u - exp(a) sum(z ** b)``, and ``curvature_bound`` bounds the
    last sum by ``sums.z (1 + t mean + t ** 2 curvature)``. With the best a put in, and
    log(1 + y) bounded by y, the best b is the root of a quadratic.

    The arrays have the shape (n_runs, n_components, n_features), or broadcast to it.
    ``n_ended`` counts the rows that are not censored, and ``entry`` is the truncation, or 0.
    """
    log_coefficient = n_ended + penalty.strength
    slope = sums.u - penalty.strength * shapes / penalty.centers
    events, exposure = np.maximum(n_ended, EMPTY), np.maximum(sums.z, EMPTY)
    mean, curvature = sums.zu / exposure, sums.curvature / exposure
    # The factor b solves quadratic b ** 2 - linear b - log_coefficient = 0.
    quadratic = 2 * events * curvature
    linear = slope - events * mean + quadratic
    root = np.hypot(linear, 2 * np.sqrt(quadratic * log_coefficient))
    factors = np.where(
        linear > 0, (root + linear) / (2 * quadratic), 2 * log_coefficient / (root - linear)
    ).clip(1 - MAX_SHAPE_CHANGE, 1 + MAX_SHAPE_CHANGE)

    def best_scales(new_shapes: Array) -> tuple[Array, Array]:
        """Return the best allowed scales for these shapes, and a mask of those at no bound."""
        t = new_shapes / shapes - 1
        ratios = exposure * (1 + t * mean + t**2 * curvature) / events
        best = scales * ratios ** (1 / new_shapes)
        least = entry * np.exp((1 - MAX_LOG_HAZARD_AT_ENTRY) / new_shapes)
        allowed = best.clip(np.maximum(least, MIN_SCALE), MAX_SCALE)
        return allowed, allowed == best

    new_shapes = (shapes * factors).clip(MIN_SHAPE, MAX_SHAPE)
    new_scales, is_free = best_scales(new_shapes)
    # Without the best scale a new shape may do harm, and without events there is none to find.
    if not (moves := is_free & (n_ended > EMPTY)).all():
        new_shapes = np.where(moves, new_shapes, shapes.clip(MIN_SHAPE, MAX_SHAPE))
        new_scales, is_free = best_scales(new_shapes)
    by_shape = (log_coefficient + slope - sums.zu) / shapes
    by_scale = (sums.z - n_ended) * shapes / scales
    # A parameter that is held at a bound has no gradient along that bound.
    return ComponentStep(
        new_shapes, new_scales, by_shape * (new_shapes != shapes), by_scale * is_free
    )
