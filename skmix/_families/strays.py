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

    @property
    def level(self) -> float:
        """The log-density within the box, which holds one part in d + 1."""
        sides = self.upper - self.lower
        return math.log(_MASS / (sides.size + 1)) - float(np.log(sides).sum())

    def log_density(self, X: Array) -> Array:
        half = (self.upper - self.lower) / 2
        logs = np.log(np.maximum(np.abs(X - (self.lower + half)), half)) - np.log(half)
        return self.level - (half.size + 1) * logs.max(axis=1)
