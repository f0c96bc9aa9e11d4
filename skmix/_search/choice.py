"""Searches that choose among maxima by the evidence, for a family that has a prior.

The methods call these once they have their starts, which are a stack of shape
(n_starts, size). docs/evidence.md defines the evidence.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._data.sample import Sample
from .._engine.runs import EMOptions
from .._families.prior import HasPrior, assess
from .._typing import Array
from .evidence import Evidence, PenalizedMaximum, Preference
from .maxima import Maximum, is_regular, roughly
from .schedule import Schedule
from .search import converge, explore, maximize, on_all_rows


def _evidence_objective(
    family: HasPrior,
    sample: Sample,
    options: EMOptions,
    preference: Preference | None = None,
) -> Evidence:
    """Return the objective that ranks runs by their log evidence, for a search.

    Its tolerance is looser where steps are costly. ``preference`` gives any bonus that is added
    to each run's log evidence.
    """
    return Evidence(
        family, Schedule(family, sample, options.n_init).relaxed(options), preference
    )


def penalized_maxima(
    family: HasPrior, sample: Sample, starts: Array, options: EMOptions
) -> list[PenalizedMaximum]:
    """Return the maxima that ``starts`` lead to, each under its estimated penalty.

    The first is the one to choose: they are sorted by status, and then by falling evidence.
    """
    objective = _evidence_objective(family, sample, options)
    runs = objective.refill_empty_components(explore(objective, sample, starts))
    return cast(list[PenalizedMaximum], converge(objective, sample, runs))


def with_best_starts(
    family: HasPrior,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    preference: Preference | None = None,
) -> Array:
    """Return ``starts`` with the best results of a search by evidence put in front.

    The results, at most a quarter as many as the starts but at least one, displace the last
    starts, so the shape stays (n_starts, size). They serve as starts for any objective. With
    one component, or two of one feature, ``starts`` is returned unchanged.
    """
    k = family.n_components
    if k == 1 or (k == 2 and family.n_features == 1):  # plain starts find every maximum
        return starts
    objective = _evidence_objective(family, sample, options, preference)
    runs = objective.refill_empty_components(explore(objective, sample, starts))
    best = [run.params for run in runs[: max(1, len(starts) // 4)]]
    return np.vstack([best, starts[: len(starts) - len(best)]])


def best_supported(
    family: HasPrior,
    sample: Sample,
    maxima: Sequence[Maximum],
    preference: Preference | None = None,
) -> list[Maximum]:
    """Return ``maxima``, of any objective, sorted by falling log evidence.

    ``preference`` gives any bonus that is added to each one's log evidence. The evidence is
    computed on the subsample. Of two or more maxima, any whose likelihood is not finite there
    is left out.
    """
    if len(maxima) < 2:
        return list(maxima)
    params = np.array([maximum.params for maximum in maxima])
    gains = preference(sample.subsample, params) if preference else np.zeros(len(params))
    assessments = assess(family, sample.subsample, params)
    assessments.sort(key=lambda each: -(each.log_evidence + gains[each.place]))
    return [maxima[each.place] for each in assessments]


def supported_maxima(
    family: HasPrior,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    preference: Preference | None = None,
) -> list[Maximum]:
    """Return maxima of the family's objective by falling evidence, degenerate ones last.

    ``starts`` should have the most promising first, as ``with_best_starts`` puts them, since
    the first is never dropped. Only the first maximum is sure to be run to convergence, and on
    all rows. For a sample that is larger than its subsample, the other maxima are left out
    unless they are degenerate.
    """
    subsample = sample.subsample
    rough = roughly(sample, options)
    candidates = maximize(family, subsample, starts, rough.without_moves(), is_regular, 1)
    maxima = best_supported(family, sample, candidates, preference)
    maxima.sort(key=lambda maximum: not is_regular(maximum))
    if subsample is sample:
        if not maxima[0].converged and is_regular(maxima[0]):
            maxima[:1] = on_all_rows(family, sample, maxima[0], options)
        return maxima
    spurious = [maximum for maximum in maxima[1:] if not is_regular(maximum)]
    return on_all_rows(family, sample, maxima[0], options) + spurious
