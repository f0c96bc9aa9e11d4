"""Finite mixture estimators that do not collapse, stop early or depend on units."""

from . import datasets, inference, plotting
from ._estimators.classifier import MixtureClassifier
from ._estimators.detector import MixtureOutlierDetector
from ._estimators.exponential import ExponentialMixture
from ._estimators.invariant import InvariantGaussianMixture
from ._estimators.mixed import MixedTypeMixture
from ._estimators.noise import NoiseUniformMixture
from ._estimators.penalized import PenalizedGaussianMixture
from ._estimators.profile import ProfileGaussianMixture
from ._estimators.selector import MixtureSelector
from ._estimators.student import StudentMixture
from ._estimators.weibull import WeibullMixture

__all__ = [
    "ExponentialMixture",
    "InvariantGaussianMixture",
    "MixedTypeMixture",
    "MixtureClassifier",
    "MixtureOutlierDetector",
    "MixtureSelector",
    "NoiseUniformMixture",
    "PenalizedGaussianMixture",
    "ProfileGaussianMixture",
    "StudentMixture",
    "WeibullMixture",
    "datasets",
    "inference",
    "plotting",
]
__version__ = "0.2.0"
