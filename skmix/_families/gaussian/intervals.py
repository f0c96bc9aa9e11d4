"""A standard normal within an interval, accurately however far out that lies."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._compiled.compiler import helper, kernel
from ..._typing import Array

_SQRT_2PI, _SQRT_2 = math.sqrt(2 * math.pi), math.sqrt(2)
_MAX_ABS_BOUND = 1e150  # stands for infinity, and has a square


@helper
def _mills_ratio(x: float) -> float:
    """The upper tail over the density, for x of at least 0."""
    if x < 30:
        return math.erfc(x / _SQRT_2) / 2 * _SQRT_2PI * math.exp(x * x / 2)
    fraction = x
    for level in range(8, 0, -1):
        fraction = x + level / fraction
    return 1 / fraction


@helper
def normal_interval(low: float, high: float) -> tuple[float, float, float]:
    """The log of the interval's probability, and the mean and variance within it."""
    low, high, sign = (
        min(max(low, -_MAX_ABS_BOUND), _MAX_ABS_BOUND),
        min(max(high, -_MAX_ABS_BOUND), _MAX_ABS_BOUND),
        1.0,
    )
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    density_ratio = math.exp(
        (low - high) * (low + high) / 2
    )  # of the density, from low to high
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
    for i in range(lows.size):
        out[0, i], out[1, i], out[2, i] = normal_interval(lows[i], highs[i])


def normal_intervals(lows: Array, highs: Array) -> Array:
    """``normal_interval`` for arrays; its three results lie along the first axis."""
    out = np.empty((3, lows.size))
    _each_interval(lows.flatten(), highs.flatten(), out)
    return out.reshape(3, *lows.shape)


def _mirror_to_lower_tail(lows: Array, highs: Array) -> tuple[Array, Array, Array]:
    """The signs that mirror intervals into the accurate tail, and log Phi at their two ends."""
    signs = np.where(lows > -highs, -1.0, 1.0)
    log_cdf_low, log_cdf_high = log_ndtr(np.sort([signs * lows, signs * highs], axis=0))
    return signs, log_cdf_high, log_cdf_low


def log_masses(lows: Array, highs: Array) -> Array:
    """The first result of ``normal_intervals``, with nothing compiled."""
    _, log_cdf_high, log_cdf_low = _mirror_to_lower_tail(lows, highs)
    return log_cdf_high + np.log(-np.expm1(log_cdf_low - log_cdf_high))


def draw_within(lows: Array, highs: Array, rng: np.random.Generator) -> Array:
    """One draw from each interval."""
    signs, log_cdf_high, log_cdf_low = _mirror_to_lower_tail(lows, highs)
    uniforms = rng.random(lows.shape)
    return (
        signs
        * ndtri_exp(
            log_cdf_high + np.log1p(uniforms * np.expm1(log_cdf_low - log_cdf_high))
        )
    ).clip(lows, highs)
