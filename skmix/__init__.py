"""Finite mixture estimators that do not collapse, stop early or depend on units."""

from . import datasets, inference, plotting
from ._exponential import ExponentialMixture
from ._invariant import InvariantGaussianMixture
from ._noise import NoiseUniformMixture
from ._penalized import PenalizedGaussianMixture
from ._profile import ProfileGaussianMixture
from ._selector import MixtureSelector

__all__ = [
    "ExponentialMixture",
    "InvariantGaussianMixture",
    "MixtureSelector",
    "NoiseUniformMixture",
    "PenalizedGaussianMixture",
    "ProfileGaussianMixture",
    "datasets",
    "inference",
    "plotting",
]
__version__ = "0.1.0"
