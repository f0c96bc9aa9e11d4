"""An exponential among SciPy's random variables, which has none that can be pickled."""

from functools import cache
from typing import Any


def standard_exponential() -> Any:
    """The random variable with mean 1. Its pickle is a call of this function."""
    return _distribution_class()()


@cache
def _distribution_class() -> Any:
    from scipy.stats import expon, make_distribution

    distribution_class = make_distribution(expon)
    distribution_class.__reduce__ = lambda self: (standard_exponential, ())
    return distribution_class
