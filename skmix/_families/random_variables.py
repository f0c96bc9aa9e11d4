"""SciPy's random variables, in forms that can be pickled. The first use imports scipy.stats.

The classes that ``make_distribution`` builds have no name to be found by. SciPy's ``Normal``
does pickle, but it is loaded as the standard normal, whatever its parameters were. So each
variable here is pickled as a call of the function that made it. Pickles name these functions,
which must therefore stay where they are.
"""

from functools import cache
from typing import Any


def normal(mean: float, standard_deviation: float) -> Any:
    """Return a normal random variable."""
    return _normal_class()(mu=mean, sigma=standard_deviation)


def standard_student(df: float) -> Any:
    """Return Student's t with ``df`` degrees of freedom, location 0 and scale 1."""
    return _student_class()(df=df)


@cache
def _normal_class() -> Any:
    """Return a subclass of SciPy's ``Normal`` that keeps its parameters when it is pickled."""
    from scipy import stats

    class Normal(stats.Normal):
        def __reduce__(self) -> Any:
            return normal, (self.mu, self.sigma)

    return Normal


@cache
def _student_class() -> Any:
    """Return a SciPy random-variable class for Student's t whose instances can be pickled."""
    from scipy.stats import make_distribution, t

    student_class = make_distribution(t)
    student_class.__reduce__ = lambda self: (standard_student, (self.df,))
    return student_class
