"""A faint density with heavy tails, for new rows that lie where a fit expects none."""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array

# Its total. A score that takes the higher of this and a fitted density is thus the log of
# something that integrates to 1 within this much, and no fit can gain more by it per row.
_MASS = 1e-4


class Strays(NamedTuple):
    """Flat within a box, and falling as the distance to the power d + 1 outside it."""

    lower: Array
    upper: Array

    def levels(self, gaps: Array) -> Array:
        """The log-density of rows with these gaps in the box, which holds 1 part in d + 1."""
        seen = ~gaps
        return (
            math.log(_MASS)
            - np.log1p(seen.sum(axis=-1))
            - seen @ np.log(self.upper - self.lower)
        )

    def log_density(self, X: Array) -> Array:
        half, gaps = (self.upper - self.lower) / 2, np.isnan(X)
        logs = np.log(np.fmax(np.abs(X - (self.lower + half)), half)) - np.log(half)
        return self.levels(gaps) - ((~gaps).sum(axis=1) + 1) * logs.max(axis=1)
