"""Fit exponentials to durations as they were recorded: the method of ``ExponentialMixture``.

The estimator's ``fit`` calls ``load``, ``search`` and ``add_diagnostics`` in turn.
``zeros`` decides which rows to leave out, and ``strategies`` finds the maxima.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_non_negative

from ..._data.cells import Cells
from ..._data.gaps import any_missing
from ..._data.limits import Limits
from ..._data.recording import ON_THE_GRID
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.distributed import is_lazy
from ..._engine.runs import EMOptions
from ..._engine.workers import SERIAL, Workers
from ..._families.base import Family
from ..._families.exponential.family import Exponential
from ..._families.exponential.incomplete import IncompleteExponential
from ..._families.parameters import Values
from ..._typing import Array
from ..base import Result
from ..durations import DurationMethod, cells_in_data_units, check_some_ended
from ..rounding import SHIFTS, possible_cells
from .diagnostics import add_maximum_details
from .strategies import find_maxima
from .wear_out import has_rising_hazard
from .zeros import (
    RoundingFit,
    counts_without_zeros,
    fit_as_recorded,
    restore_zeros,
    trim,
)

_NEVER_ENDS = (
    "A component's mean is far beyond every duration: it stands for rows that never end, "
    "and only its weight is estimated. Use fewer components, or observe for longer."
)
_WEARS_OUT = (
    "No exponential mixture fits these durations: their hazard rises with time, as with "
    "wear-out, and that of such a mixture never does. If some durations were not recorded or "
    "were cut short, give truncation, detection_limits or censored. Otherwise use "
    "WeibullMixture, which takes censored rows too."
)


@dataclass(frozen=True, kw_only=True)
class ExponentialMethod(DurationMethod):
    """The settings of an ``ExponentialMixture``, and the steps from durations to a maximum.

    A fit keeps two details. "cells" is the rounding ``Cells`` as an array of shape
    (3, n_columns), in the data's units. "zeros_left_out" says whether rows with an exact 0 were
    left out.
    """

    strategy: str
    n_trim: int

    takes_dask = takes_missing = takes_limits = True

    def known_values(self, n_features: int) -> dict[str, Array]:
        """Return ``fixed`` by name, with NaN for what is free; refuse a mean of 0 or less."""
        values = super().known_values(n_features)
        if (values["means"] <= 0).any():
            raise ValueError(
                "The means of exponentials are positive, also in fixed['means']."
            )
        return values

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
        self.check_truncation(sample)
        if restore_zeros(sample):
            sample = replace(sample, is_lossless=False)
        if self.n_trim and sample.total - self.n_trim < max(self.n_components, 2) - 1e-6:
            raise ValueError(f"n_trim={self.n_trim} leaves too few rows to fit. Lower it.")
        sample = self.trim(sample)
        check_some_ended(sample)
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
        cells = cells_in_data_units(family.cells, sample.scaling)
        return Result(
            family,
            maxima,
            best,
            attributes={"resolution": cells.step},
            details={"cells": np.array(cells), "zeros_left_out": rows is not sample},
        )

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Add the paper's diagnostics to each maximum of ``result``, and notes, in place.

        The notes warn of zeros that were left out, of a mean far beyond every duration, of a
        rising hazard, and of censored rows that count from before the first rounding cell.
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
        if sample.censored_weight and self.rounding in SHIFTS:
            # ``possible_cells`` adds to the shift whatever it skips after the origin.
            step, _, shift = result.details["cells"]
            delays = shift - SHIFTS[self.rounding] * step
            if (delays > ON_THE_GRID * step).any():
                entries = ", ".join(f"{entry:.10g}" for entry in self.origin + delays)
                result.notes.append(
                    "The durations seem to have been rounded before they were truncated, so "
                    "censored rows count for too long and the means are too high. Raise the "
                    f"lower truncation to {entries}, where the first recorded cell begins."
                )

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

    def fitted_family(self, scaling: Scaling, values: Values) -> Exponential:
        """Return the family with a fit's rounding cells and origin, and no floor."""
        n_features, origin = scaling.kept.size, (self.origin - scaling.origin)[scaling.kept]
        cells = self.cells(scaling, values)
        family = Exponential(
            int(self.n_components),
            n_features,
            cells,
            np.zeros(n_features),
            origin,
            cells.slack,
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
