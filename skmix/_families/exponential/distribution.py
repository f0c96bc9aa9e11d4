"""An exponential random variable of SciPy's that can be pickled, for ``to_distribution``.

SciPy's new-style random variables include no such exponential.
"""

from functools import cache
from typing import Any


def standard_exponential() -> Any:
    """Return a SciPy exponential with mean 1, which is pickled as a call of this function."""
    return _distribution_class()()


@cache
def _distribution_class() -> Any:
    """Return the class of SciPy exponentials that can be pickled, which is made only once."""
    from scipy.stats import expon, make_distribution

    distribution_class = make_distribution(expon)
    distribution_class.__reduce__ = lambda self: (standard_exponential, ())
    return distribution_class
