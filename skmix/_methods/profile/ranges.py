"""The range of C over which the constrained estimate is a given mode (Theorem 2.1(b))."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._data.sample import Sample
from ..._engine.runs import EMOptions
from ..._families.gaussian.family import Gaussian
from ..._search.maxima import Maximum, highest, not_collapsed
from ..._search.objective import Likelihood
from ..._search.search import maximize
from ..._typing import Array
from .curve import Curve, with_rough_constraint
from .spikes import multivariate_spike_starts

_MAX_SEARCHES = 4
_SPIKES_PER_FINALIST = 6  # one of each size
# With several features there are too many spikes to try them all. The best of them can be
# expected to overtake the mode somewhat sooner than the best one found.
_SAFETY_FACTOR = 1.5


def range_of_C(
    curve: Curve, modes: Sequence[Maximum], best: Maximum
) -> tuple[float, float] | None:
    """The C for which no known fit with k of at least C beats ``best``."""
    family = curve.problem.family
    ratio = family.spread_ratio(best.params)
    level = best.objective + max(1e-7, curve.problem.options.tol)
    rivals = [(family.spread_ratio(m.params), m.objective, m.params) for m in modes]
    rivals += zip(curve.grid, curve.objectives, curve.params)
    higher = [rival for rival in rivals if rival[1] > level]
    if not higher:
        return min(float(curve.grid[0]), ratio), ratio
    low, _, start = max(higher, key=lambda rival: rival[0])
    if low >= ratio:
        return None
    return float(curve.crossing(level, low, start, ratio)), ratio


def verified_range_of_C(
    curve: Curve,
    modes: Sequence[Maximum],
    best: Maximum,
    draw_starts: Callable[[], Array],
    rng: np.random.Generator,
) -> tuple[Curve, tuple[float, float] | None]:
    """For several features, a range at whose lower end a new search finds nothing higher.

    What holds there holds for every larger C. The curve gains what the searches find.
    """
    family, sample, options = curve.problem
    rivals = list(modes)
    for _ in range(_MAX_SEARCHES):
        if not (C_range := range_of_C(curve, rivals, best)):
            break
        low, high = C_range
        constrained = with_rough_constraint(family, low)
        level = best.objective + max(1e-6, 10 * options.tol)
        schedule = Likelihood(constrained, options).schedule(sample)
        n_spikes = _SPIKES_PER_FINALIST * schedule.n_finalists
        spikes = multivariate_spike_starts(family, sample, best.params, low, n_spikes, rng)
        rival = _highest_from(constrained, sample, spikes, options)
        if rival.objective <= level:
            new_starts = draw_starts()
            rival = _highest_from(
                constrained,
                sample,
                new_starts[: schedule.n_starts(len(new_starts))],
                options,
            )
        if rival.objective <= level:
            overtaken = low > curve.grid[0]
            return curve, (
                min(low * _SAFETY_FACTOR, (low * high) ** 0.5) if overtaken else low,
                high,
            )
        curve = curve.improved_from(rival.params)
        rivals.append(rival)
    return curve, None


def _highest_from(
    family: Gaussian, sample: Sample, starts: Array, options: EMOptions
) -> Maximum:
    return highest(maximize(family, sample, starts, options.without_moves(), not_collapsed))
