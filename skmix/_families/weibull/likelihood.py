"""The likelihood of one feature under Weibull components, with its moments and derivatives.

Everything is written in terms of the cumulative hazard z = (duration / scale) ** shape, which
is a standard exponential variable, and of its logarithm u. A duration is exact, censored, or
known to lie in an interval such as its rounding cell.

``shapes`` and ``scales`` have any leading axes, such as (n_runs, n_components), which are
written "..." below. Callers turn NumPy's warnings off.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ..._typing import Array
from .kernels import MAX_LOG_HAZARD

# One M-step changes a shape by at most this fraction. ``curvature_bound`` relies on it.
MAX_SHAPE_CHANGE = 0.5
# The Gauss-Legendre rule on (0, 1), for averages over the quantiles of an interval.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES, _NODE_WEIGHTS = (_NODES + 1) / 2, _NODE_WEIGHTS / 2


class Durations(NamedTuple):
    """What is known of the durations in one feature, counted from 0 even under truncation."""

    log_starts: Array  # (n_rows,): the log of the least that each duration can be
    exact: Array  # (n_rows,): 1 for an exact duration, and 0 for any other
    # The indices of the durations that ended within an interval. The rest have this shape.
    intervals: Array
    log_ends: Array
    # The log of the width by which an interval's probability is divided to give a density.
    log_units: Array


class HazardSums(NamedTuple):
    """The moments of one feature, as sums over the rows weighted by the responsibilities.

    A duration in an interval contributes its expected values there.
    """

    u: Array  # over the rows that are not censored; the other sums are over all rows
    z: Array
    zu: Array
    curvature: Array  # of ``curvature_bound``


def log_hazards(shapes: Array, scales: Array, log_durations: Array) -> Array:
    """Return u for each component and duration, shape (..., n_rows)."""
    u = log_durations - np.log(scales)[..., None]
    u *= shapes[..., None]
    return u


def hazards(u: Array) -> Array:
    """Return z, which is exp(u) for all but enormous ``u``, and is always finite."""
    if not (u > MAX_LOG_HAZARD).any():
        return np.exp(u)
    return np.exp(np.minimum(u, MAX_LOG_HAZARD)) * np.maximum(u - MAX_LOG_HAZARD + 1, 1)


def curvature_bound(u: Array, z: Array) -> Array:
    """Return a c for which z ** (1 + t) <= z + t z u + t ** 2 c whenever |t| <= 1 / 2.

    Comparing the power series shows that exp(y) - 1 - y <= y ** 2 (2 + exp |y|) / 6. With
    y = t u, that gives c = z u ** 2 (2 + exp(|u| / 2)) / 6.
    """
    bound = np.sqrt(z)
    bound *= np.maximum(z, 1.0)
    bound += 2 * z
    bound *= u
    bound *= u / 6
    return bound


class _Intervals(NamedTuple):
    """The hazards across intervals. Each field has the shape (..., n_intervals)."""

    u_start: Array
    u_end: Array
    z_start: Array
    z_gain: Array  # z at the end less z at the start
    log_z_gain: Array  # its logarithm, which stays finite where the gain underflows

    @classmethod
    def of(cls, shapes: Array, scales: Array, durations: Durations) -> "_Intervals":
        """Return the hazards of each component across the intervals of ``durations``."""
        log_starts, log_ends = durations.log_starts[durations.intervals], durations.log_ends
        u_start, u_end = (log_hazards(shapes, scales, x) for x in (log_starts, log_ends))
        # A cell of a huge value can be narrower than the spacing of floats.
        u_gain = shapes[..., None] * np.maximum(log_ends - log_starts, 1e-16)
        log_z_gain = u_end + np.log(-np.expm1(-u_gain))
        return cls(u_start, u_end, hazards(u_start), hazards(log_z_gain), log_z_gain)

    def gradient(self) -> tuple[Array, Array]:
        """Return the derivatives of the log-probabilities in a and b, as u becomes a + b u."""
        ratio = 1 / exprel(self.z_gain)
        by_b = ratio * (self.u_end + 1 / exprel(self.u_end - self.u_start))
        return ratio - self.z_start, by_b - self.z_start * self.u_start


def log_likelihoods(shapes: Array, scales: Array, durations: Durations) -> Array:
    """Return each row's log-likelihood in each component, untruncated; shape (..., n_rows).

    That is the log-density of an exact duration, the log-probability of surviving a censored
    one, and the log-probability of an interval over its width.
    """
    result = log_hazards(shapes, scales, durations.log_starts)
    z = hazards(result)
    result += np.log(shapes)[..., None]
    result -= durations.log_starts
    result *= durations.exact
    result -= z
    if durations.intervals.size:
        cells = _Intervals.of(shapes, scales, durations)
        # The probability of ending in the interval, for a duration that reaches its start.
        log_ending = np.where(
            cells.log_z_gain < -40, cells.log_z_gain, np.log(-np.expm1(-cells.z_gain))
        )
        result[..., durations.intervals] += log_ending - durations.log_units
    return result


def hazard_sums(
    shapes: Array, scales: Array, durations: Durations, responsibilities: Array
) -> HazardSums:
    """Return the moments of each component, each of shape (...).

    ``responsibilities`` has the shape (..., n_rows), and includes the rows' weights. Within an
    interval the expected u and curvature come from quadrature. They only set the length of a
    step, since the other two moments are chosen to make the gradient exact.
    """
    u = log_hazards(shapes, scales, durations.log_starts)
    z = hazards(u)
    terms = HazardSums(u * durations.exact, z, z * u, curvature_bound(u, z))
    if durations.intervals.size:
        cells = _Intervals.of(shapes, scales, durations)
        prob_ending = -np.expm1(-cells.z_gain)
        mean_u, curvature = np.zeros((2, *prob_ending.shape))
        for node, node_weight in zip(_NODES, _NODE_WEIGHTS):
            z_node = cells.z_start - np.log1p(-node * prob_ending)
            u_node = np.log(z_node).clip(cells.u_start, cells.u_end)
            mean_u += node_weight * u_node
            curvature += node_weight * curvature_bound(u_node, z_node)
        by_a, by_b = cells.gradient()
        for term, expected in zip(terms, (mean_u, 1 - by_a, 1 + mean_u - by_b, curvature)):
            term[..., durations.intervals] = expected
    return HazardSums(*(np.einsum("...i,...i", responsibilities, term) for term in terms))


def row_derivatives(
    shape: Array, scale: Array, durations: Durations, entry: float
) -> tuple[Array, Array]:
    """Return the derivatives of each row's log-likelihood in one component's shape and scale.

    The gradients have the shape (2, n_rows), and the Hessians (2, 2, n_rows). The rows are
    truncated below at ``entry``. The derivatives are first taken in a and b, where u becomes
    a + b u.
    """

    def direction(u: Array) -> Array:
        return np.array([np.ones(u.size), u])

    def outer(vectors: Array) -> Array:
        return vectors[:, None] * vectors

    u = log_hazards(shape, scale, durations.log_starts)
    z, exact = hazards(u), durations.exact
    gradients, hessians = (exact - z) * direction(u), -z * outer(direction(u))
    gradients[1] += exact
    hessians[1, 1] -= exact
    if durations.intervals.size:
        cells = _Intervals.of(shape, scale, durations)
        gradient = np.array(cells.gradient())
        # The density of u at each end of the interval, over the interval's probability.
        at_end = 1 / exprel(cells.z_gain) / -np.expm1(cells.u_start - cells.u_end)
        at_start = at_end - gradient[0]
        gradients[:, durations.intervals] = gradient
        hessians[..., durations.intervals] = (
            at_end * (1 - cells.z_start - cells.z_gain) * outer(direction(cells.u_end))
            - at_start * (1 - cells.z_start) * outer(direction(cells.u_start))
            - outer(gradient)
        )
    if entry:
        u_entry = log_hazards(shape, scale, np.log([entry]))
        gradients += hazards(u_entry) * direction(u_entry)
        hessians += hazards(u_entry) * outer(direction(u_entry))
    jacobian = np.array([[0, 1 / shape], [-shape / scale, 0]])
    hessian_of_a = np.array([[0, -1 / scale], [-1 / scale, shape / scale**2]])
    return jacobian @ gradients, (
        np.einsum("ia,abn,jb->ijn", jacobian, hessians, jacobian)
        + hessian_of_a[..., None] * gradients[0]
    )
