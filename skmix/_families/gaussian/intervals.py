"""The standard normal truncated to an interval, computed accurately far into the tails.

``RecordedGaussian`` and its passes use this for rounded, censored and truncated values.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._compiled.compiler import helper, kernel
from ..._typing import Array

_SQRT_2PI, _SQRT_2 = math.sqrt(2 * math.pi), math.sqrt(2)
_MAX_ABS_BOUND = 1e150  # replaces an infinite bound, and has a finite square


@helper
def _mills_ratio(x: float) -> float:
    """Return Mills's ratio, the normal's upper tail probability over its density, for x >= 0.

    From 30 on, where the tail nears underflow, Laplace's continued fraction is used.
    """
    if x < 30:
        return math.erfc(x / _SQRT_2) / 2 * _SQRT_2PI * math.exp(x * x / 2)
    fraction = x
    for level in range(8, 0, -1):
        fraction = x + level / fraction
    return 1 / fraction


@helper
def normal_interval(low: float, high: float) -> tuple[float, float, float]:
    """Return a standard normal's log probability, mean and variance within an interval.

    Either bound may be infinite.
    """
    low, high, sign = (
        min(max(low, -_MAX_ABS_BOUND), _MAX_ABS_BOUND),
        min(max(high, -_MAX_ABS_BOUND), _MAX_ABS_BOUND),
        1.0,
    )
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    # The density at ``high`` over that at ``low``; at most 1 after the mirroring above.
    density_ratio = math.exp((low - high) * (low + high) / 2)
    if low > 0:
        scaled_mass = _mills_ratio(low) - density_ratio * _mills_ratio(high)
        log_mass, density_at_low = (
            math.log(scaled_mass / _SQRT_2PI) - low * low / 2,
            1 / scaled_mass,
        )
    else:
        mass = (math.erf(high / _SQRT_2) - math.erf(low / _SQRT_2)) / 2
        log_mass, density_at_low = (
            math.log(mass),
            math.exp(-low * low / 2) / _SQRT_2PI / mass,
        )
    mean = density_at_low * (1 - density_ratio)
    variance = 1 + density_at_low * (low - high * density_ratio) - mean * mean
    return log_mass, sign * mean, min(max(variance, 0.0), 1.0)


@kernel
def _each_interval(lows: Array, highs: Array, out: Array) -> None:
    """Write each interval's log probability, mean and variance to ``out``, (3, n_intervals)."""
    for i in range(lows.size):
        out[0, i], out[1, i], out[2, i] = normal_interval(lows[i], highs[i])


def normal_intervals(lows: Array, highs: Array) -> Array:
    """Return a standard normal's log probability, mean and variance within each interval.

    ``lows`` and ``highs`` have the same shape, and the result has the shape (3, *lows.shape).
    """
    out = np.empty((3, lows.size))
    _each_interval(lows.flatten(), highs.flatten(), out)
    return out.reshape(3, *lows.shape)


def _mirror_to_lower_tail(lows: Array, highs: Array) -> tuple[Array, Array, Array]:
    """Return the signs that mirror intervals into the lower tail, and log Phi at their bounds.

    The normal distribution function Phi is accurate in that tail. The three results, each
    shaped like ``lows``, are the signs (1 or -1), log Phi at the mirrored interval's upper
    bound, and log Phi at its lower bound.
    """
    signs = np.where(lows > -highs, -1.0, 1.0)
    log_cdf_low, log_cdf_high = log_ndtr(np.sort([signs * lows, signs * highs], axis=0))
    return signs, log_cdf_high, log_cdf_low


def log_masses(lows: Array, highs: Array) -> Array:
    """Return each interval's log probability under a standard normal, compiling nothing."""
    _, log_cdf_high, log_cdf_low = _mirror_to_lower_tail(lows, highs)
    return log_cdf_high + np.log(-np.expm1(log_cdf_low - log_cdf_high))


def draw_within(lows: Array, highs: Array, rng: np.random.Generator) -> Array:
    """Return one draw of a standard normal truncated to each interval, shaped like ``lows``."""
    signs, log_cdf_high, log_cdf_low = _mirror_to_lower_tail(lows, highs)
    uniforms = rng.random(lows.shape)
    return (
        signs
        * ndtri_exp(
            log_cdf_high + np.log1p(uniforms * np.expm1(log_cdf_low - log_cdf_high))
        )
    ).clip(lows, highs)
