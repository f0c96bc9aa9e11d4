"""How much a search can afford, given what one pass over its rows costs."""

import math
from typing import NamedTuple

from ..._engine.runs import DEFAULT_TOL, EMOptions

# These are counts of arithmetic operations, for each start that ``n_init`` asks for.
_CHEAP_PASS = 2e5  # up to this, every start is run in the model itself
_FOR_PASSES = 2e6  # beyond, so much is spent on one pass of each start that is kept,
_FOR_VIEWS = 1e6  # and so much on one step of k-means in each view
_MOST_NUMBERS = 5e6  # in all the starts of a cheap search
# A costly run stops when it has this share of the log-likelihood's sampling error left to gain.
_SLACK = 0.2


class Effort(NamedTuple):
    """If a search is ``costly``, its starts are first compared in a simpler model."""

    costly: bool
    n_views: int  # the starts that are compared there
    n_starts: int  # those that are run in the model itself
    slack: float  # a gain in log-likelihood that is not worth a pass
    lean: bool = False  # whether even the fewest starts are over the budget

    def relaxed(self, options: EMOptions, total: float) -> EMOptions:
        """The options with that slack, unless a tolerance below the default asks for none."""
        if options.tol < DEFAULT_TOL:
            return options
        return options.at_most(self.slack / total, options.max_iter)


def effort_for(n_rows: int, k: int, d: int, diagonal: bool, n_init: int) -> Effort:
    """For Gaussians. A small ``n_init`` cuts the starts, but not how well each is run."""
    entries = d if diagonal else d * d
    work, scale = n_rows * k * (entries * (not diagonal) + 6 * d + 20), max(n_init, 20)
    if d == 1 or (work <= _CHEAP_PASS * scale and n_init * k * entries <= _MOST_NUMBERS):
        return Effort(False, n_init, n_init, 0.0)
    n_views = max(1, min(n_init // 4, int(_FOR_VIEWS * scale / (10 * k**3 * min(d, k)))))
    affordable = int(_FOR_PASSES * scale / work)
    n_starts = max(1, min(n_views, max(2, affordable), int(_MOST_NUMBERS / (k * entries))))
    slack = _SLACK * math.sqrt(k * (d + entries / (2 - diagonal)) / 2)
    return Effort(True, n_views, n_starts, slack, lean=affordable < 2)
