"""Choose among the modes of the profile likelihood, or give Hathaway's constrained estimate.

``ProfileGaussianMixture.fit`` calls ``ProfileMethod.search``. As in Yao (2010), k is the ratio
of spreads: the smallest standard deviation over the largest. ``curve`` computes the profile
p(k), ``peaks`` reads the modes off it, and ``ranges`` gives ``C_range_``.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._data.validation import checked
from ..._engine.passes import log_likelihood
from ..._engine.runs import EMOptions, Runs
from ..._families.degeneracy import REPEATED
from ..._families.gaussian.family import Gaussian
from ..._families.parameters import Values
from ..._search.choice import best_supported, with_best_starts
from ..._search.maxima import (
    Maximum,
    converge_runs,
    distinct_maxima,
    highest,
    is_regular,
    not_collapsed,
    roughly,
    run_each,
)
from ..._search.schedule import Schedule
from ..._search.search import maximize, on_all_rows
from ..._search.starts import varied_starts
from ..._typing import Array
from ..base import Result, check_size
from ..fallback import penalized_fallback
from ..gaussian import GaussianMethod
from .curve import Curve, trace, trace_from_mode
from .peaks import modes_on_curve
from .ranges import range_of_C, verified_range_of_C
from .spikes import Spikes

_MAX_GRID_POINTS = 100_000  # the longest ``k_grid``, since each point takes several runs
# Up to this number of rows times parameters, every start is run to convergence.
_MAX_COST_TO_RUN_ALL_STARTS = 100_000
# The range of C is checked only up to this cost of a constrained M-step, which is n_components
# ** 2 x n_features ** 3.
_MAX_COST_FOR_C_RANGE = 10**6
_N_POLISHED = 3  # how many modes of a subsample are taken on to all rows
_NO_MODE = (
    "The profile likelihood has no interior mode that describes these data, so the fit is "
    "that of PenalizedGaussianMixture. Use fewer components, remove outliers, or set C."
)


@dataclass(frozen=True, kw_only=True)
class ProfileMethod(GaussianMethod):
    """The settings of a ``ProfileGaussianMixture``, and the steps from a sample to a mode."""

    k_grid: Any
    selection: str
    C: float | None

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the chosen mode of the profile likelihood, or a fit constrained by ``C``.

        Both concern the smallest standard deviation over the largest, for which any ``C`` is a
        lower bound. Each maximum gets that ratio as the detail "k".
        """
        family = self.family(sample.scaling)
        if self.C is None:
            options = (
                self.relaxed(sample, options) if self.selection == "evidence" else options
            )
            result = self._choose_mode(family, sample, options, rng)
        else:
            result = _constrained_estimate(
                family, sample, self.C, self.starts(sample, options, rng), options, rng
            )
        for maximum in (result.best, *result.maxima):
            maximum.details["k"] = family.spread_ratio(maximum.params)
        result.attributes["k"] = result.best.details["k"]
        return result

    def on_boundary(self, values: Values) -> bool:
        """Return whether the fit is held by the bound ``C``, or is a penalised fallback.

        ``C`` bounds the smallest over the largest standard deviation. The fallback is taken
        when the likelihood has no usable interior mode.
        """
        return bool(values.get("on_boundary", False))

    def resume(self, sample: Sample, values: Values) -> tuple[Gaussian, Array]:
        """Return the family for refits, under any constraint, and the standardised fit."""
        family = self.family(sample.scaling)
        # Where the profile had no mode, resamples keep to the ratio of the penalised fit.
        min_ratio = self.C or (values["k"] if self.on_boundary(values) else 0.0)
        return family.within_ratio(min_ratio), family.standardize(values, sample.scaling)

    def _choose_mode(
        self, family: Gaussian, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the profile likelihood's interior modes, and the one ``selection`` chooses.

        The profile is traced on the subsample, and the best modes are taken on to all rows. If
        no mode describes the data, the penalised fit is chosen, with a note. The result's
        attributes are "k_grid", "profile" (total log-likelihoods in the data's units),
        "on_boundary" and "C_range".
        """
        subsample, grid = sample.subsample, self._grid(sample.n_features)
        rough_options = (
            options
            if family.has_compiled_loop and subsample is sample
            else roughly(sample, options)
        )
        curve, maxima = self._trace(family, subsample, grid, rough_options, rng)
        modes = [maximum for maximum in maxima if _is_interior(family, sample, maximum)]
        candidates = self._candidates(curve, modes, sample, options)
        best = self._select(family, sample, candidates)
        if best and subsample is sample and not best.converged:
            modes = [mode for mode in modes if mode is not best]
            modes += on_all_rows(family, sample, best, options)
            candidates = self._candidates(curve, modes, sample, options)
            best = self._select(family, sample, candidates)
        n_components, n_features = self.n_components, sample.n_features
        C_range = (
            range_of_C(curve, modes, best)
            if best and n_components**2 * n_features**3 <= _MAX_COST_FOR_C_RANGE
            else None
        )
        if best and C_range and n_features > 1 and n_components > 1:
            more_starts = options._replace(n_init=2 * options.n_init)
            draw_starts = partial(varied_starts, family, subsample, more_starts, rng)
            curve, C_range = verified_range_of_C(curve, modes, best, draw_starts, rng)
        if best and subsample is not sample:
            others = [mode for mode in candidates if mode is not best]
            polished = [
                on_all_rows(family, sample, m, options)
                for m in [best, *others][:_N_POLISHED]
            ]
            modes = distinct_maxima(itertools.chain(*polished), options.tol)
            candidates = [mode for mode in modes if self._is_eligible(mode, family, grid)]
            best = self._select(family, sample, candidates)

        if penalized := penalized_fallback(family, sample, best, maxima, options, rng):
            best, C_range = penalized, None
        assert best is not None
        log_likelihoods = sample.total * curve.objectives
        if subsample is not sample:
            log_likelihoods = log_likelihood(family, sample, curve.params, options.workers)
        if C_range:
            ratio = family.spread_ratio(best.params)
            C_range = (min(C_range[0], ratio), ratio)
        attributes = {
            "k_grid": grid,
            "profile": log_likelihoods + sample.log_jacobian,
            "on_boundary": penalized is not None,
            "C_range": C_range,
        }
        return Result(family, modes, best, [_NO_MODE] if penalized else [], attributes)

    def _trace(
        self,
        family: Gaussian,
        sample: Sample,
        grid: Array,
        options: EMOptions,
        rng: np.random.Generator,
    ) -> tuple[Curve, list[Maximum]]:
        """Return a small sample's profile likelihood, and the unconstrained maxima found.

        The profile is the best fit at each value in ``grid`` of the smallest over the largest
        standard deviation. The maxima come from the usual starts and from the curve's peaks.
        Where passes are costly, the curve is only traced from the highest maximum.
        """
        schedule = Schedule(family, sample, options.n_init)
        check_size(grid.size * (schedule.n_starts(options.n_init) // 5 + 1), 1, family.size)
        starts = with_best_starts(
            family, sample, self.starts(sample, options, rng), options
        )
        # The curve has only the highest fit at each k, and other maxima lie beneath it.
        shared_starts, unconstrained = (
            starts[:3],
            _unconstrained_maxima(family, sample, starts, options),
        )
        if schedule.n_finalists < 3:
            return trace_from_mode(
                family, sample, grid, highest(unconstrained), options
            ), unconstrained
        is_simple = sample.n_features == 1 and self.n_components <= 2
        if not is_simple:  # spikes fit in so many places that they can hide every mode
            shared_starts = np.vstack(
                [shared_starts, [maximum.params for maximum in unconstrained[:3]]]
            )
        curve = trace(family, sample, grid, shared_starts, options, rng)
        from_peaks = converge_runs(
            family, sample, Runs.start(curve.params[curve.peaks()]), options
        )
        below_curve = (
            list(filter(is_regular, unconstrained)) if is_simple else unconstrained
        )
        return curve, distinct_maxima(from_peaks + below_curve, options.tol)

    def _grid(self, n_features: int) -> Array:
        """Return the increasing ratios of spreads at which to compute the profile likelihood.

        Each is a smallest over a largest standard deviation, in (0, 1]. One component has only
        the ratio 1. An invalid ``k_grid`` raises ValueError.
        """
        if isinstance(self.k_grid, str):
            steps = np.linspace(0, 1, 50 if n_features == 1 else 12)
            grid = (0.1 + 0.9 * steps) ** 3
        else:
            size = (
                self.k_grid if isinstance(self.k_grid, Integral) else np.size(self.k_grid)
            )
            if int(size) > _MAX_GRID_POINTS:
                raise ValueError(
                    f"k_grid has {size} points, above the limit of {_MAX_GRID_POINTS}. A "
                    "few hundred are enough, since each mode is polished off the grid."
                )
            if isinstance(self.k_grid, Integral):
                grid = np.linspace(1e-4, 1, int(size))
            else:
                grid = np.unique(checked(self.k_grid, "k_grid", (int(size),)))
        if grid[0] < 1e-100 or grid[-1] > 1:
            raise ValueError("k_grid holds ratios of spreads. Give values in (0, 1].")
        return grid if self.n_components > 1 else np.ones(1)

    def _candidates(
        self, curve: Curve, modes: list[Maximum], sample: Sample, options: EMOptions
    ) -> list[Maximum]:
        """Return those of the subsample's ``modes`` that ``selection`` may choose.

        "likelihood" keeps the modes that are peaks or flat steps of the profile likelihood
        ``curve``, best first. The other rules keep those that are not spurious.
        """
        if self.selection == "likelihood":
            return modes_on_curve(curve, modes, sample, options.workers)
        return list(filter(is_regular, modes))

    def _is_eligible(self, mode: Maximum, family: Gaussian, grid: Array) -> bool:
        """Return whether a candidate that was taken on to all rows may still be chosen."""
        if self.selection != "likelihood":
            return is_regular(mode)
        on_grid = family.n_components == 1 or family.spread_ratio(mode.params) >= grid[0]
        return on_grid and not_collapsed(mode)

    def _select(
        self, family: Gaussian, sample: Sample, candidates: list[Maximum]
    ) -> Maximum | None:
        """Return the candidate that ``selection`` prefers, or None if there are none.

        "area" maximises the log-likelihood plus the log of the smallest over the largest
        standard deviation, and "evidence" the log evidence. "likelihood" takes the first, so
        its candidates must be in order of rank.
        """

        def log_area(mode: Maximum) -> float:
            ratio = family.spread_ratio(mode.params)
            return sample.total * mode.objective + math.log(ratio)

        if self.selection == "area":
            return max(candidates, key=log_area, default=None)
        if self.selection == "evidence":
            candidates = best_supported(family, sample, candidates)
        return next(iter(candidates), None)


def _unconstrained_maxima(
    family: Gaussian, sample: Sample, starts: Array, options: EMOptions
) -> list[Maximum]:
    """Return the distinct maxima of the plain likelihood that ``starts`` lead to.

    Where runs are cheap, every start is run to convergence.
    """
    if family.size * sample.n_rows > _MAX_COST_TO_RUN_ALL_STARTS:
        return maximize(family, sample, starts, options.without_moves(), n_favoured=1)
    return run_each(family, sample, starts, options)


def _constrained_estimate(
    family: Gaussian,
    sample: Sample,
    C: float,
    starts: Array,
    options: EMOptions,
    rng: np.random.Generator,
) -> Result:
    """Return the highest maximum whose smallest over largest standard deviation is >= ``C``.

    This is Hathaway's estimate, and the constraint is equation (2) of Yao (2010). The attribute
    "on_boundary" says whether it binds, and the attributes of the profile are None.
    """
    starts = with_best_starts(family, sample, starts, options)
    several = family.n_components > 1
    if sample.n_features == 1 and several:
        spikes = Spikes.find(family, sample.subsample, options.serial(), rng)
        ratios = np.geomspace(C, 1, 2 + min(int(-math.log(C)), 8))[:-1]
        starts = np.vstack([starts, *map(spikes.starts, ratios)])
    family = family.within_ratio(C)
    maxima = maximize(family, sample, starts, options.without_moves(), not_collapsed)
    best = highest(maxima)
    binds = several and family.spread_ratio(best.params) < C * 1.00001
    attributes = {"k_grid": None, "profile": None, "on_boundary": binds, "C_range": None}
    return Result(family, maxima, best, attributes=attributes)


def _is_interior(family: Gaussian, sample: Sample, maximum: Maximum) -> bool:
    """Return whether a maximum is an interior mode of the likelihood.

    It is not if a component is empty, has collapsed or rests on one repeated value, or if the
    maximum is spurious and has a variance at the floor.
    """
    weights = family.weights(maximum.params)
    floored = (family.variances(maximum.params) <= 1.001 * family.floor).any()
    spike = maximum.degeneracy.reason == REPEATED or (maximum.degeneracy.reason and floored)
    return not_collapsed(maximum) and not spike and weights.min() * sample.total > 0.01
