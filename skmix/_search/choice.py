"""Searches that choose by the evidence, for a family that has a prior."""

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
    return Evidence(
        family, Schedule(family, sample, options.n_init).relaxed(options), preference
    )


def penalized_maxima(
    family: HasPrior, sample: Sample, starts: Array, options: EMOptions
) -> list[PenalizedMaximum]:
    """Maxima under the penalty that the data call for. The first is the one to choose."""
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
    """For any objective: what that search makes of the starts, in place of the last ones."""
    k = family.n_components
    if k == 1 or (k == 2 and family.n_features == 1):  # the plain starts find all there is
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
    """Maxima of any objective, with the most evidence first."""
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
    """The family's own maxima, with the most evidence first, and spurious ones last.

    The starts are those of ``with_best_starts``. Only the first maximum is sure to be taken
    to its end, and of a large sample to all rows.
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
