"""Fit exponentials to durations as they were recorded: the method of ``ExponentialMixture``.

The estimator's ``fit`` calls ``load``, ``search`` and ``add_diagnostics`` in turn.
``durations`` decides on rounding and zeros, and ``strategies`` finds the maxima.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_non_negative

from ..._data.gaps import any_missing
from ..._data.limits import Limits, checked_limits
from ..._data.recording import ON_THE_GRID
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.scaling import ColumnRules, Scaling
from ..._engine.distributed import is_lazy
from ..._engine.runs import EMOptions
from ..._engine.workers import SERIAL, Workers
from ..._families.base import Family
from ..._families.exponential.family import Exponential
from ..._families.exponential.incomplete import IncompleteExponential
from ..._families.exponential.recording import Cells
from ..._families.parameters import Values
from ..._typing import Array
from ..base import Method, Result
from .diagnostics import add_maximum_details
from .durations import (
    SHIFTS,
    RoundingFit,
    counts_without_zeros,
    fit_as_recorded,
    possible_cells,
    restore_zeros,
    trim,
)
from .strategies import find_maxima
from .wear_out import has_rising_hazard

_NEVER_ENDS = (
    "A component's mean is far beyond every duration: it stands for rows that never end, "
    "and only its weight is estimated. Use fewer components, or observe for longer."
)
_WEARS_OUT = (
    "No exponential mixture fits these durations: their hazard rises with time, as with "
    "wear-out, and that of such a mixture never does. If some durations were not recorded or "
    "were cut short, give truncation, detection_limits or censored. Otherwise fit "
    "PenalizedGaussianMixture to their logarithms."
)


@dataclass(frozen=True, kw_only=True)
class ExponentialMethod(Method):
    """The settings of an ``ExponentialMixture``, and the steps from durations to a maximum.

    A fit keeps two details. "cells" is the rounding ``Cells`` as an array of shape
    (3, n_columns), in the data's units. "zeros_left_out" says whether rows with an exact 0 were
    left out.
    """

    strategy: str
    n_trim: int
    rounding: str

    takes_dask = takes_censored = takes_missing = takes_limits = True

    @property
    def origin(self) -> Any:
        """The lower truncation, or else 0, in the data's units: a scalar or one per column.

        Exponentials are memoryless, so durations above a threshold simply count from there.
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
            raise ValueError(
                "Durations are positive, and so must detection_limits and truncation be. Got "
                f"{self.detection_limits!r} and {self.truncation!r}."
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

    def known_values(self, n_features: int) -> dict[str, Array]:
        """Return ``fixed`` by name, with NaN for what is free; refuse a mean of 0 or less."""
        values = super().known_values(n_features)
        if (values["means"] <= 0).any():
            raise ValueError(
                "The means of exponentials are positive, also in fixed['means']."
            )
        return values

    @property
    def column_rules(self) -> ColumnRules:
        """The rules for standardising: count from ``origin``, and keep dependent columns."""
        return ColumnRules(self.origin, drop_dependent=False, categories=False)

    def _with_limits_and_fixed(self, family: Exponential, scaling: Scaling) -> Exponential:
        """Return ``family``, extended to any gaps, limits and known parameters.

        The result is an ``IncompleteExponential`` if there are any, and otherwise ``family``.
        """
        if not (scaling.incomplete or self.fixed):
            return family
        limits = (scaling.limits or Limits.none(family.n_features)).shifted(-family.origin)
        return IncompleteExponential.like(
            family, limits, self.known_params(family, scaling)
        )

    def _family_for_sample(self, sample: Sample, cells: Cells) -> Exponential:
        """Return the family to fit to ``sample`` under ``cells``, with floors from its rows."""
        family = Exponential.for_sample(sample, self.n_components, cells)
        return self._with_limits_and_fixed(family, sample.scaling)

    def family(self, scaling: Scaling) -> Exponential:
        """Return the family for unrounded durations, with no floor on the means."""
        return self.fitted_family(scaling, {})

    def check_rows(self, X: Array) -> None:
        """Raise ValueError if ``X`` has a negative value. NaN is allowed."""
        check_non_negative(np.nan_to_num(X) if any_missing(X) else X, "ExponentialMixture")

    def load(self, rows: Rows, workers: Workers = SERIAL, names: Any = None) -> Sample:
        """Return the sample for validated rows; refuse ``n_trim`` for a Dask array."""
        if self.n_trim and is_lazy(rows.X):
            raise ValueError("n_trim needs all rows in memory. Trim the Dask array first.")
        return super().load(rows, workers, names)

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        """Return the standardised sample, with disguised zeros set to 0 and ``n_trim`` applied.

        Raise ValueError if a value is below the truncation, if trimming leaves too few rows, or
        if every row is censored.
        """
        sample = super().prepare(rows, workers)
        lows, steps = sample.scaling.bounds[:, 0], sample.scaling.resolution
        # A rounded value may stand for a cell that reaches above the threshold.
        reach = 0.999 * steps * (1 - SHIFTS.get(self.rounding, 0.0))
        if (lows + reach < self.origin * (1 - np.finfo(np.float32).eps)).any():
            least = lows.min()
            raise ValueError(
                f"X has the value {least:g}, but truncation={self.truncation} says that only "
                "values above that were recorded. Lower truncation, or remove such rows."
            )
        if restore_zeros(sample):
            sample = replace(sample, is_lossless=False)
        if self.n_trim and sample.total - self.n_trim < max(self.n_components, 2) - 1e-6:
            raise ValueError(f"n_trim={self.n_trim} leaves too few rows to fit. Lower it.")
        sample = self.trim(sample)
        if sample.censored is not None and sample.censored.all():
            raise ValueError(
                "Every row is censored, so the means cannot be estimated. censored should "
                "be True only where a duration had not ended."
            )
        return sample

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima and the chosen one, under the likeliest way of rounding.

        The strategy is run for each plausible way. Rows with an exact 0 may be left out; see
        ``fit_as_recorded``.
        """

        def fit_with(rows: Sample, cells: Cells) -> RoundingFit:
            family = self._family_for_sample(rows, cells)
            return RoundingFit(
                rows, family, *find_maxima(family, rows, self.strategy, options, rng)
            )

        steps_detected = isinstance(self.resolution, str)
        candidate_cells = possible_cells(
            sample, self.rounding, not steps_detected or self.rounding != "auto"
        )
        rows, family, maxima, best = fit_as_recorded(
            sample, candidate_cells, steps_detected, fit_with
        )
        cells = Cells(*np.zeros((3, sample.scaling.n_columns)))
        for all_columns, kept_columns in zip(
            cells, family.cells.scaled(sample.scaling.scale)
        ):
            all_columns[sample.scaling.kept] = kept_columns
        return Result(
            family,
            maxima,
            best,
            attributes={"resolution": cells.step},
            details={"cells": np.array(cells), "zeros_left_out": rows is not sample},
        )

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Add the paper's diagnostics to each maximum of ``result``, and notes, in place.

        The notes warn of zeros that were left out, of a mean far beyond every duration, and of
        a rising hazard.
        """
        rows = self.fitted_rows(sample, result.details)
        family = self._family_for_sample(rows, self.cells(rows.scaling, result.details))
        add_maximum_details(family, rows, result.maxima, workers)
        if rows is not sample:
            result.notes.append(
                f"{sample.total - rows.total:g} rows with an exact 0 were left out, since "
                "a component would collapse on them. If they are rounded durations, set "
                "resolution to the rounding step, and if they were too short to measure, set "
                "detection_limits."
            )
        weights, means = family.split(result.best.params)
        # The total time that a component's rows can have been observed for.
        exposure = np.maximum(weights * sample.total, 2)[
            :, None
        ] * sample.rows_transposed.max(axis=1)
        if ((means > exposure) & (exposure > 0)).any():
            result.notes.append(_NEVER_ENDS)
        if has_rising_hazard(rows, family.cells, self.n_trim > 0):
            result.notes.append(_WEARS_OUT)

    def restore(self, family: Family, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return the weights and means by name, in the data's units.

        The mean of a constant column also counts from the origin.
        """
        values, constant = super().restore(family, params, scaling), scaling.residual > 0
        if constant.any():
            durations = (scaling.origin - self.origin)[constant]
            values["means"][:, constant] = np.where(
                durations > 0, durations, scaling.residual[constant]
            )
        return values

    def cells(self, scaling: Scaling, values: Values) -> Cells:
        """Return the rounding cells in a fit's ``values``, in working coordinates.

        A mixture that was built from given parameters has none, and gets exact cells.
        """
        if "cells" not in values:
            return Cells.exact(scaling.kept.size)
        return Cells(*values["cells"].take(scaling.kept, axis=1) / scaling.scale)

    def fitted_family(self, scaling: Scaling, values: Values) -> Exponential:
        """Return the family with a fit's rounding cells and origin, and no floor."""
        n_features, origin = scaling.kept.size, (self.origin - scaling.origin)[scaling.kept]
        cells = self.cells(scaling, values)
        slack = np.where(cells.least < 0, ON_THE_GRID * cells.step - cells.least, 0.0)
        family = Exponential(
            int(self.n_components), n_features, cells, np.zeros(n_features), origin, slack
        )
        return self._with_limits_and_fixed(family, scaling)

    def resume(self, sample: Sample, values: Values) -> tuple[Exponential, Array]:
        """Return the family for refitting ``sample``, and a fit's standardised parameters."""
        family = self._family_for_sample(sample, self.cells(sample.scaling, values))
        return family, family.standardize(values, sample.scaling)

    def fitted_rows(self, sample: Sample, values: Values) -> Sample:
        """Return ``sample``, less its rows with an exact 0 if the fit left such rows out."""
        if values.get("zeros_left_out"):
            steps = values["cells"][0, sample.scaling.kept]
            return sample.with_counts(counts_without_zeros(sample, steps))
        return sample

    def test_options(self, n_init: int) -> EMOptions:
        """Return the EM options for each fit of a simulated test.

        Only the "screened" strategy stops its runs early.
        """
        if self.strategy == "screened":
            return super().test_options(n_init)
        return self.options()._replace(n_init=n_init)  # the strategy defines the test

    @property
    def n_trimmed(self) -> int:
        return self.n_trim

    def trim(self, sample: Sample) -> Sample:
        """Return ``sample`` without its ``n_trim`` smallest rows."""
        return trim(sample, self.n_trim)
