"""The library's one definition of a spurious component.

A component is spurious if it is far narrower than the others, and rests on too few rows or on
one repeated value. Each family measures these quantities in its ``check_degeneracy``, which the
search calls on maxima, and judges them by the thresholds here.
"""

from typing import Any

# Reasons that ``Degeneracy.reason`` can give.
COLLAPSED = "a component has collapsed to no spread"
REPEATED = "a component rests on one repeated value"

# A component is far narrower than the rest below this ratio of standard deviations.
NARROW_STD_RATIO = 0.25
# For one feature, a narrow component needs at least this many rows.
MINIMUM_COUNT = 5
# A component rests on a value if more than this share of its rows have it.
MIN_REPEATED_SHARE = 2 / 3
# With fewer rows than this a component is empty, and where it lies does not matter.
MAX_EMPTY_COUNT = 1e-3


def is_far_narrower(ratio: float) -> bool:
    """Return whether this ratio of a component's spread to the others' is suspiciously low."""
    return ratio < NARROW_STD_RATIO


def is_too_few(count: Any, minimum_count: float = MINIMUM_COUNT) -> Any:
    """Return whether ``count`` rows are too few to support a narrow component.

    ``count`` may be an array. One that falls short only by rounding error is enough.
    """
    return count < minimum_count - 1e-6


def spurious_reason(
    ratio: float, count: float, minimum_count: float, repeated: bool
) -> str:
    """Return a phrase that says why a component is spurious, or "" if it is not.

    ``ratio`` is the component's standard deviation over that of the others. It holds ``count``
    rows, and needs ``minimum_count`` if it is narrow. ``repeated`` says whether it rests on one
    repeated value.
    """
    if not is_far_narrower(ratio):
        return ""
    if repeated:
        return REPEATED
    if not is_too_few(count, minimum_count):
        return ""
    if count < 2 * MINIMUM_COUNT:
        return f"a narrow component rests on only {count:.1f} rows"
    return f"a narrow component rests on {count:.0f} rows, too few for a table of this size"
