"""An exponential among SciPy's random variables, which has none that can be pickled."""

from functools import cache
from typing import Any


def standard_exponential() -> Any:
    """The random variable with mean 1. Its pickle is a call of this function."""
    return _kind()()


@cache
def _kind() -> Any:
    from scipy.stats import expon, make_distribution

    kind = make_distribution(expon)
    kind.__reduce__ = lambda self: (standard_exponential, ())
    return kind
