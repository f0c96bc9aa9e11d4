"""The only module that imports private parts of scikit-learn: its parameter validation.

The constraints defined here go into each estimator's ``_parameter_constraints``, and into the
calls of ``check_arguments`` with which public functions check their arguments.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils._param_validation import (
    Interval,
    StrOptions,
    validate_parameter_constraints,
)

NON_NEGATIVE = Interval(Real, 0, None, closed="left")
RATIO = Interval(Real, 0, 1, closed="right")  # (0, 1]
NOISE_PRIOR_BETA = Interval(Real, 0, 0.5, closed="right")  # (0, 0.5]


def count(minimum: int, maximum: int | None = None) -> Any:
    """Return a constraint that allows integers from ``minimum`` to ``maximum``, inclusive.

    A ``maximum`` of None sets no upper limit.
    """
    return Interval(
        Integral, minimum, maximum, closed="left" if maximum is None else "both"
    )


def between(minimum: float, maximum: float) -> Any:
    """Return a constraint that allows numbers from ``minimum`` to ``maximum``, inclusive."""
    return Interval(Real, minimum, maximum, closed="both")


def one_of(*options: str) -> Any:
    """Return a constraint that allows only the given strings."""
    return StrOptions(set(options))


def check_arguments(caller: str, **arguments: tuple[Any, list[Any]]) -> None:
    """Raise scikit-learn's ``InvalidParameterError`` if an argument breaks its constraints.

    Each keyword is an argument's name, and has the pair (value, list of constraints). The value
    must meet at least one constraint. The message names the argument and the function
    ``caller``.
    """
    values = {name: value for name, (value, _) in arguments.items()}
    allowed = {name: options for name, (_, options) in arguments.items()}
    validate_parameter_constraints(allowed, values, caller)


# The constraints on parameters that several estimators and functions have.
N_JOBS = [None, count(1), Interval(Integral, None, -1, closed="right")]
RANDOM_STATE = ["random_state", np.random.Generator]
LIMITS_AND_FIXED_CONSTRAINTS: dict[str, list[Any]] = {
    "detection_limits": ["array-like", None],
    "fixed": [dict, None],
}
