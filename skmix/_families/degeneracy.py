"""The library's one definition of a spurious component.

A component is spurious if it is far narrower than the rest, and rests on too few rows
or on one repeated value. Each family measures these in its own way.
"""

from typing import Any

COLLAPSED = "a component has collapsed to no spread"
REPEATED = "a component rests on one repeated value"

# A component is far narrower than the rest below this ratio of standard deviations.
NARROW = 0.25
# For one feature, fewer rows than this are too few.
MINIMUM_COUNT = 5
# A component rests on a value if more than this share of its rows have it.
MOSTLY = 2 / 3
# With fewer rows than this a component is empty, and where it lies does not matter.
NO_ROWS = 1e-3


def is_far_narrower(ratio: float) -> bool:
    """Whether this ratio, of a component's spread to that of the rest, is suspect."""
    return ratio < NARROW


def is_too_few(count: Any, minimum_count: float = MINIMUM_COUNT) -> Any:
    """Whether so many rows are too few to vouch for a narrow component."""
    return count < minimum_count - 1e-6


def spurious_reason(
    ratio: float, count: float, minimum_count: float, repeated: bool
) -> str:
    """Why a component of ``count`` rows is spurious, or "" if it is not."""
    if not is_far_narrower(ratio):
        return ""
    if repeated:
        return REPEATED
    if not is_too_few(count, minimum_count):
        return ""
    if count < 2 * MINIMUM_COUNT:
        return f"a narrow component rests on only {count:.1f} rows"
    return f"a narrow component rests on {count:.0f} rows, too few for a table of this size"
