"""Finite mixture estimators that do not collapse, stop early or depend on units."""

from ._exponential import ExponentialMixture
from ._invariant import InvariantGaussianMixture
from ._noise import NoiseUniformMixture
from ._penalized import PenalizedGaussianMixture
from ._profile import ProfileGaussianMixture

__all__ = [
    "ExponentialMixture",
    "InvariantGaussianMixture",
    "NoiseUniformMixture",
    "PenalizedGaussianMixture",
    "ProfileGaussianMixture",
]
__version__ = "0.1.0"
