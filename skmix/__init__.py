"""Finite mixture estimators that do not collapse, stop early or depend on units."""

from ._penalized import PenalizedGaussianMixture

__version__ = "0.1.0"
