"""A Weibull random variable of SciPy's that can be pickled, for ``to_distribution``.

Pickles name ``standard_weibull``, which must therefore stay where it is.
"""

from functools import cache
from typing import Any


def standard_weibull(shape: float) -> Any:
    """Return a SciPy Weibull with scale 1, which is pickled as a call of this function."""
    return _distribution_class()(c=shape)


@cache
def _distribution_class() -> Any:
    """Return the class of SciPy Weibulls that can be pickled, which is made only once."""
    from scipy.stats import make_distribution, weibull_min

    distribution_class = make_distribution(weibull_min)
    distribution_class.__reduce__ = lambda self: (standard_weibull, (self.c,))
    return distribution_class
