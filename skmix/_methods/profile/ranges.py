"""The range of C over which Hathaway's constrained estimate is a given mode.

``ProfileMethod`` computes it for ``C_range_``, after choosing the mode. By Theorem 2.1(b) of
Yao (2010), that estimate maximises the profile p(k) over all ratios k of at least C.
"""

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

_MAX_SEARCHES = 4  # the most rounds in which to look for a fit that beats the mode
_SPIKES_PER_FINALIST = 6  # one of each size that ``multivariate_spike_starts`` makes
# The factor by which the lower end of the range is raised. With several features there are too
# many spikes to try them all, and the best of them can be expected to overtake the mode at a
# somewhat larger C than the best one found.
_SAFETY_FACTOR = 1.5


def range_of_C(
    curve: Curve, modes: Sequence[Maximum], best: Maximum
) -> tuple[float, float] | None:
    """Return the (low, high) range of bounds C under which no known fit beats ``best``.

    C is a lower bound on the smallest over the largest standard deviation. The known fits are
    ``modes`` and the curve's points. ``high`` is that ratio in ``best``. If nothing beats
    ``best``, ``low`` is where the grid begins, or ``high`` if that is less. None means that a
    higher fit has a ratio at least as large.
    """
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
    """Return the improved curve, and the range of bounds C under which ``best`` stays best.

    C is a lower bound on the smallest over the largest standard deviation. This is for several
    features. Each round searches at the lower end of the range so far, from starts with one
    very narrow component and then from ``draw_starts()``. What holds there holds for every
    larger C. A fit that beats ``best`` is added to the curve, and the round is repeated.
    Otherwise the range is returned as (low, high), with a safety margin on ``low`` if it is
    above the grid's start. The range is None if there is none, or if every round found a higher
    fit.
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
    """Return the highest maximum that ``starts`` lead to, collapsed only if all are."""
    return highest(maximize(family, sample, starts, options.without_moves(), not_collapsed))
