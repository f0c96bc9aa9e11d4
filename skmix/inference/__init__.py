"""Tests, standard errors and the nonparametric estimate, for fitted mixtures."""

from ._homogeneity import exponential_homogeneity_test
from ._npmle import exponential_npmle
from ._results import LikelihoodRatioTest, MixingDistribution, Uncertainty
from ._tests import equal_variance_test, order_test
from ._uncertainty import bootstrap, standard_errors

__all__ = [
    "LikelihoodRatioTest",
    "MixingDistribution",
    "Uncertainty",
    "bootstrap",
    "equal_variance_test",
    "exponential_homogeneity_test",
    "exponential_npmle",
    "order_test",
    "standard_errors",
]
