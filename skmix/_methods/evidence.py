"""Compare maxima of Gaussians, with or without noise, by their evidence."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.sample import Sample
from .._engine.passes import e_step
from .._engine.runs import EMOptions
from .._engine.search import NO_FINITE_START, ROUGH, Maximum, polish, search, sound
from .._engine.workers import SERIAL, Workers
from .._families.base import as_recorded
from .._families.gaussian.prior import Prior
from .._typing import Array

# What a method adds to the log evidence of a stack, given the family, sample and parameters.
Preference = Callable[[Any, Sample, Array], Array]


class Assessment(NamedTuple):
    """For each of a stack of parameters whose likelihood is finite."""

    valid: Array  # their places in the stack
    evidence: Array  # its logarithm, in working coordinates
    prior: Prior
    statistics: Array
    factors: Array


def assess(
    family: Any, sample: Sample, params: Array, workers: Workers = SERIAL
) -> Assessment:
    """Estimate the penalty and the evidence. On a subsample it is that of the rows drawn."""
    with np.errstate(all="ignore"):
        factors = family.factorize(params)
        statistics = e_step(family, sample, factors, workers)
        valid = np.flatnonzero(np.isfinite(statistics).all(axis=1))
        if not valid.size:
            raise ValueError(NO_FINITE_START)
        if valid.size < len(params):
            statistics, factors, params = statistics[valid], factors[valid], params[valid]
    evidence, prior = log_evidence(family, sample, statistics, params, factors)
    return Assessment(valid, evidence, prior, statistics, factors)


def log_evidence(
    family: Any, sample: Sample, statistics: Array, params: Array, factors: Array
) -> tuple[Array, Prior]:
    """The same for a stack of runs whose pass has been made."""
    with np.errstate(all="ignore"):
        log_factors, prior = family.occam_factors(sample, statistics, params, factors)
        heights = as_recorded(family, sample, params, statistics[:, -1])
    return heights / sample.rows_per_draw + log_factors, prior


def best_supported(
    family: Any,
    sample: Sample,
    maxima: Sequence[Maximum],
    preference: Preference | None = None,
) -> list[Maximum]:
    """Maxima of any objective, with the most evidence first."""
    if len(maxima) < 2:
        return list(maxima)
    params = np.array([maximum.params for maximum in maxima])
    found = assess(family, sample.subsample, params)
    merits = found.evidence
    if preference:
        merits = merits + preference(family, sample.subsample, params[found.valid])
    return [maxima[i] for i in found.valid[np.argsort(-merits, kind="stable")]]


def supported_maxima(
    family: Any,
    sample: Sample,
    starts: Array,
    options: EMOptions,
    preference: Preference | None = None,
) -> list[Maximum]:
    """The family's own maxima, with the most evidence first, and spurious ones last.

    The starts are those of ``with_best_starts``. Of a large sample, only the first maximum
    is taken on to all rows.
    """
    subsample = sample.subsample
    rough = options if subsample is sample else options.at_most(*ROUGH)
    found = search(family, subsample, starts, rough, sound, 1)
    maxima = best_supported(family, sample, found, preference)
    maxima.sort(key=lambda maximum: not sound(maximum))
    if subsample is sample:
        return maxima
    return polish(family, sample, maxima[:1], options) + [
        m for m in maxima[1:] if not sound(m)
    ]
