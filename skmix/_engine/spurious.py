"""The library's one definition of a spurious component."""

from typing import NamedTuple

# A component is far narrower than the rest below this ratio of standard deviations.
NARROW = 0.25
# For one feature, fewer rows than this are a handful.
HANDFUL = 5


class Verdict(NamedTuple):
    """Whether a maximum is spurious, and why."""

    reason: str = ""
    collapsed: bool = False  # only a numerical floor gives the component any spread
    apart: bool = False  # no other component could account for its rows

    @property
    def rank(self) -> int:
        """0 for a maximum worth choosing, then 1 and 2 for worse and worse ones.

        Passing over a spike on rows that stand apart would only stretch another component
        to reach them.
        """
        if self.collapsed:
            return 2
        return int(bool(self.reason) and not self.apart)


SOUND = Verdict()
COLLAPSED = "a component has collapsed to no spread"
REPEATED = "a component rests on one repeated value"


def spurious_reason(ratio: float, count: float, handful: float, repeated: bool) -> str:
    """Why a component is spurious, or "" if it is not.

    ``ratio`` is its spread over that of the rest, and ``count`` the rows that it holds.
    """
    if ratio >= NARROW:
        return ""
    if repeated:
        return REPEATED
    if count < handful - 1e-6:
        return f"a narrow component rests on only {count:.1f} rows"
    return ""
