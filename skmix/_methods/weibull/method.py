"""Fit Weibulls to durations as they were recorded: the method of ``WeibullMixture``.

The estimator's ``fit`` calls ``load``, ``search`` and ``add_diagnostics`` in turn.
"""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils.validation import check_non_negative

from ..._data.limits import Limits
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.passes import statistics
from ..._engine.runs import EMOptions
from ..._engine.workers import Workers
from ..._families.parameters import Values
from ..._families.weibull.family import Weibull
from ..._families.weibull.step import MIN_SHAPE, ShapePenalty
from ..._search.maxima import best_of
from ..._search.search import maximize
from ..._typing import Array
from ..base import Result
from ..durations import DurationMethod, cells_in_data_units, check_some_ended
from ..rounding import SHIFTS, likeliest_rounding, possible_cells

_NEVER_ENDS = (
    "Less than one row of a component is expected to have ended: it stands for rows that "
    "outlast the observation, and only its weight is estimated. Use fewer components, or "
    "observe for longer."
)
_LEAST_SHAPE = (
    f"A component's shape is held at the least allowed, {MIN_SHAPE}, so it is no estimate. "
    "Its durations span more orders of magnitude than a Weibull's do. Remove outliers, or "
    "change n_components."
)


@dataclass(frozen=True, kw_only=True)
class WeibullMethod(DurationMethod):
    """The settings of a ``WeibullMixture``, and the steps from durations to a maximum.

    Besides "cells", a fit keeps the details "delay" and "zero_width", which are those fields of
    ``Weibull`` in the data's units, each of shape (n_columns,).
    """

    penalty: str | float

    def limits(self, n_features: int) -> Limits | None:
        """Return None, since a lower truncation is the ``origin``; refuse an upper one."""
        if super().limits(n_features):
            raise ValueError(
                f"WeibullMixture takes only a lower truncation, but got {self.truncation!r}. "
                "Give one number, or (low, None). If longer durations were cut short and not "
                "lost, mark them as censored."
            )
        return None

    def check_rows(self, X: Array) -> None:
        """Raise ValueError if ``X`` has a negative value."""
        check_non_negative(X, "WeibullMixture")

    def component_size(self, n_features: int) -> int:
        return 3 * n_features

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        """Return the standardised sample.

        Raise ValueError if a value is below the truncation, or if every row is censored.
        """
        sample = super().prepare(rows, workers)
        self.check_truncation(sample)
        check_some_ended(sample)
        return sample

    def family(self, scaling: Scaling) -> Weibull:
        """Return the family for unrounded durations, with no penalty."""
        return self.fitted_family(scaling, {})

    def fitted_family(self, scaling: Scaling, values: Values) -> Weibull:
        """Return the family with a fit's rounding and origin, and no penalty."""
        zeros, cells = np.zeros(scaling.n_columns), self.cells(scaling, values)

        def standardized(lengths: Array) -> Array:
            return lengths[scaling.kept] / scaling.scale

        return Weibull(
            int(self.n_components),
            scaling.kept.size,
            cells,
            truncation=standardized(self.origin + zeros),
            delay=standardized(values.get("delay", zeros)),
            zero_width=standardized(values.get("zero_width", zeros)),
            origin=(self.origin - scaling.origin)[scaling.kept],
            slack=cells.slack,
        )

    def _for_fitting(self, family: Weibull, sample: Sample) -> Weibull:
        """Return ``family`` with the penalty for ``sample``, and the fastest pass over it.

        The penalty is centred on the shape of the pooled durations. Groups that lie far apart
        make that small, so it is taken to be at least 1.
        """
        strength = sample.total**-0.5 if self.penalty == "auto" else float(self.penalty)
        centers = np.maximum(family.pooled_shapes(sample), 1.0)
        # A small sample gains too little from the compiled pass to be worth compiling it.
        is_compiled = sample.subsample is not sample and not (
            family.cells.step.any() or _n_exact_zeros(family, sample)
        )
        penalty = ShapePenalty(strength, centers)
        return replace(family, penalty=penalty, is_compiled=is_compiled)

    def _roundings(self, sample: Sample) -> list[str]:
        """Return the ways of rounding under which to fit ``sample``, the default first.

        Only the cells next to the origin can tell the ways apart. Unless they hold some rows,
        values are taken as rounded to the nearest.
        """
        if self.rounding != "auto":
            return [self.rounding]
        if not possible_cells(sample, "auto", declared=False)[0].step.any():
            return ["nearest"]
        has_zeros = (sample.rows_transposed[sample.scaling.step > 0] <= 0).any()
        return ["nearest", "floor"] if has_zeros else ["nearest", "floor", "ceil"]

    def _family_for_sample(self, sample: Sample, rounding: str) -> Weibull:
        """Return the penalised family to fit to ``sample`` under one way of ``rounding``.

        Every rounding step counts, since a component can be narrow however far it is from 0.
        """
        cells = possible_cells(sample, rounding, declared=True)[0]
        x = sample.rows_transposed
        shortest = x.min(axis=1, where=x > 0, initial=x.max() or 1.0)
        family = replace(
            self.family(sample.scaling),
            cells=cells,
            # ``possible_cells`` adds to the shift whatever it skips after the origin.
            delay=cells.shift - SHIFTS[rounding] * cells.step,
            zero_width=np.where(cells.step > 0, cells.zero_step, shortest),
        )
        return self._for_fitting(family, sample)

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima and the chosen one, under the likeliest way of rounding."""
        families = [self._family_for_sample(sample, way) for way in self._roundings(sample)]
        starts = self.starts(sample, options, rng)
        maxima = [maximize(family, sample, starts, options) for family in families]
        chosen = likeliest_rounding(sample, list(map(best_of, maxima)))
        family, scaling = families[chosen], sample.scaling
        cells = cells_in_data_units(family.cells, scaling)
        delay, zero_width = np.zeros((2, scaling.n_columns))
        delay[scaling.kept] = family.delay * scaling.scale
        zero_width[scaling.kept] = family.zero_width * scaling.scale
        return Result(
            family,
            maxima[chosen],
            best_of(maxima[chosen]),
            attributes={"resolution": cells.step, "penalty": family.penalty.strength},
            details={"cells": np.array(cells), "delay": delay, "zero_width": zero_width},
        )

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Add notes to ``result`` on exact zeros, and on parameters that are no estimates."""
        family, params = (
            self.fitted_family(sample.scaling, result.details),
            result.best.params,
        )
        if n_zeros := _n_exact_zeros(family, sample):
            result.notes.append(
                f"{n_zeros:g} row(s) have a duration of exactly 0, where a Weibull has no "
                "density, so it was taken as shorter than the shortest positive one. If the "
                "durations are rounded, set resolution to the step. If such units never "
                "started, remove them."
            )
        if sample.censored_weight:
            sums = statistics(family, sample.subsample, params)
            counts, n_ended = sums[: 2 * family.n_components].reshape(2, -1)
            if ((n_ended < 1) & (counts > 2)).any():
                result.notes.append(_NEVER_ENDS)
        if (family.split(params).shapes <= MIN_SHAPE).any():
            result.notes.append(_LEAST_SHAPE)

    def resume(self, sample: Sample, values: Values) -> tuple[Weibull, Array]:
        """Return the penalised family for ``sample``, and a fit's standardised parameters."""
        family = self._for_fitting(self.fitted_family(sample.scaling, values), sample)
        return family, family.standardize(values, sample.scaling)

    def on_boundary(self, values: Values) -> bool:
        """Return whether a shape is at the lower end of its range."""
        return bool(np.min(values["shapes"]) <= MIN_SHAPE)


def _n_exact_zeros(family: Weibull, sample: Sample) -> float:
    """Return the weight of the uncensored rows that have an unrounded, untruncated 0."""
    ended = sample.uncensored_counts
    exact = (family.cells.step == 0) & (family.truncation == 0)
    return float(ended[(sample.rows_transposed[exact] == 0).any(axis=0)].sum())
