"""What the methods for durations share: the origin, the checks, and the record of rounding.

``ExponentialMethod`` and ``WeibullMethod`` subclass ``DurationMethod``.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._data.cells import Cells
from .._data.limits import Limits, checked_limits
from .._data.sample import Sample
from .._data.scaling import ColumnRules, Scaling
from .._families.parameters import Values
from .base import Method
from .rounding import SHIFTS


@dataclass(frozen=True, kw_only=True)
class DurationMethod(Method):
    """A method for durations that may be rounded, censored, and truncated from below.

    A fit keeps the detail "cells", which is the rounding ``Cells`` as an array of shape
    (3, n_columns), in the data's units.
    """

    rounding: str

    takes_censored = True

    @property
    def origin(self) -> Any:
        """The lower truncation, or else 0, in the data's units: a scalar or one per column.

        The sample holds the durations counted from there.
        """
        low = (
            self.truncation
            if np.isscalar(self.truncation) or self.truncation is None
            else self.truncation[0]
        )
        return np.fmax(np.array(low, float), 0.0)

    def limits(self, n_features: int) -> Limits | None:
        """Return the detection limits and upper truncation in the data's units, or None.

        None means that there are neither. A lower truncation is left to ``origin``.
        """
        if self.detection_limits is None and isinstance(self.truncation, Real | None):
            return None
        limits = checked_limits(self.detection_limits, self.truncation, n_features)
        thresholds = np.array(
            [limits.low, limits.high, limits.most, np.where(limits.least, limits.least, 1)]
        )
        if (np.isfinite(thresholds) & (thresholds <= 0)).any():
            given = {
                "detection_limits": self.detection_limits,
                "truncation": self.truncation,
            }
            given = {name: value for name, value in given.items() if value is not None}
            raise ValueError(
                f"Durations are positive, so {' and '.join(given)} must be too. Got "
                f"{' and '.join(map(repr, given.values()))}. Give None where there is no limit."
            )
        limits = limits._replace(least=np.full(n_features, -np.inf))  # see ``origin``
        return limits if limits.any() else None

    def declared_limits(self, n_features: int) -> Limits | None:
        """Return ``limits`` together with any lower truncation, or None if there are none."""
        limits = self.limits(n_features)
        if not self.origin.any():
            return limits
        least = np.where(self.origin > 0, self.origin, np.full(n_features, -np.inf))
        return (limits or Limits.none(n_features))._replace(least=least)

    @property
    def column_rules(self) -> ColumnRules:
        """The rules for standardising: count from ``origin``, and keep dependent columns."""
        return ColumnRules(self.origin, drop_dependent=False, categories=False)

    def check_truncation(self, sample: Sample) -> None:
        """Raise ValueError if ``sample`` has a value below the lower truncation."""
        lows, steps = sample.scaling.bounds[:, 0], sample.scaling.resolution
        # A rounded value may stand for a cell that reaches above the threshold.
        reach = 0.999 * steps * (1 - SHIFTS.get(self.rounding, 0.0))
        if (lows + reach < self.origin * (1 - np.finfo(np.float32).eps)).any():
            least = lows.min()
            raise ValueError(
                f"X has the value {least:g}, but truncation={self.truncation} says that only "
                "values above that were recorded. Lower truncation, or remove such rows."
            )

    def cells(self, scaling: Scaling, values: Values) -> Cells:
        """Return the rounding cells in a fit's ``values``, in working coordinates.

        A mixture that was built from given parameters has none, and gets exact cells.
        """
        if "cells" not in values:
            return Cells.exact(scaling.kept.size)
        return Cells(*values["cells"].take(scaling.kept, axis=1) / scaling.scale)


def cells_in_data_units(cells: Cells, scaling: Scaling) -> Cells:
    """Return standardised ``cells`` in the data's units; a left-out column is exact."""
    restored = np.zeros((3, scaling.n_columns))
    restored[:, scaling.kept] = cells.scaled(scaling.scale)
    return Cells(*restored)


def check_some_ended(sample: Sample) -> None:
    """Raise ValueError if every row of ``sample`` is censored."""
    if sample.censored is not None and sample.censored.all():
        raise ValueError(
            "Every row is censored, so the means cannot be estimated. censored should "
            "be True only where a duration had not ended."
        )
