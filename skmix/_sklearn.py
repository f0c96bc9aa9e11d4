"""The private parts of scikit-learn that skmix relies on, and the bounds built from them."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils._param_validation import (
    Interval,
    StrOptions,
    validate_parameter_constraints,
)

NON_NEGATIVE = Interval(Real, 0, None, closed="left")
RATIO = Interval(Real, 0, 1, closed="right")
MINORITY = Interval(Real, 0, 0.5, closed="right")


def count(minimum: int, maximum: int | None = None) -> Any:
    """Allows whole numbers from ``least`` to ``most``."""
    return Interval(
        Integral, minimum, maximum, closed="left" if maximum is None else "both"
    )


def between(minimum: float, maximum: float) -> Any:
    """Allows numbers from ``least`` to ``most``."""
    return Interval(Real, minimum, maximum, closed="both")


def one_of(*options: str) -> Any:
    """Allows these strings."""
    return StrOptions(set(options))


def check_arguments(caller: str, **arguments: tuple[Any, list[Any]]) -> None:
    """Refuse, by name, any ``(value, what is allowed)`` that does not match."""
    values = {name: value for name, (value, _) in arguments.items()}
    allowed = {name: options for name, (_, options) in arguments.items()}
    validate_parameter_constraints(allowed, values, caller)


N_JOBS = [None, count(1), Interval(Integral, None, -1, closed="right")]
RANDOM_STATE = ["random_state", np.random.Generator]
LIMITS_AND_FIXED_CONSTRAINTS: dict[str, list[Any]] = {
    "detection_limits": ["array-like", None],
    "fixed": [dict, None],
}
