"""What a method must decide about durations: their zeros, their rounding, and trimming."""

from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._engine.runs import EMOptions
from ..._engine.search import Maximum, intact
from ..._families.degeneracy import HANDFUL
from ..._families.exponential.family import Exponential
from ..._families.exponential.recording import Cells
from ..._typing import Array
from .strategies import find_maxima


class Attempt(NamedTuple):
    """The maxima under one reading of how the durations were recorded."""

    rows: Sample
    family: Exponential
    maxima: list[Maximum]
    best: Maximum


def zero_counts(sample: Sample) -> Array:
    """How many zeros each column has."""
    return np.array([sample.counts[x == 0].sum() for x in sample.rows])


def restore_zeros(sample: Sample) -> None:
    """Set stand-ins for 0 to 0, in place: a repeated least value far below the next.

    They come from adding a small number to avoid zeros, or from rounding error when a
    threshold is subtracted.
    """
    np.maximum(sample.rows, 0.0, out=sample.rows)
    for x, (values, counts) in zip(sample.rows, sample.ties):
        if counts.max(initial=0) >= HANDFUL and 0 < (least := x.min()) >= values.min() * (
            1 - 1e-9
        ):
            at_least = x == least
            repeated = sample.counts[at_least].sum() >= HANDFUL
            if repeated and 20 * least < x.min(where=~at_least, initial=np.inf) < np.inf:
                x[at_least] = 0.0


def without_zeros(sample: Sample, steps: Array) -> Array:
    """The counts, less those of rows with a 0 in a varying column that is not rounded."""
    return sample.counts * sample.rows[(steps == 0) & ~sample.scaling.constant].all(axis=0)


def fit_as_recorded(
    sample: Sample,
    n_components: int,
    strategy: str,
    detected: bool,
    options: EMOptions,
    rng: np.random.Generator,
) -> Attempt:
    """Fit the durations under the likeliest reading of their zeros.

    A rounding step that was ``detected``, and not given, counts only if it has made a
    handful of zeros. Otherwise it is small beside every mean.
    """
    steps, zeros = sample.scaling.step, zero_counts(sample)
    many = zeros >= HANDFUL - 1e-6
    steps = np.where(many, steps, 0.0) if detected else steps

    def fit(rows: Sample) -> Attempt:
        """Take values as floored, unless rounding to the nearest is clearly likelier."""
        fits = []
        for zero_steps in (steps, steps / 2) if steps.any() else (steps,):
            family = Exponential.for_sample(rows, n_components, Cells(steps, zero_steps))
            fits.append(
                Attempt(rows, family, *find_maxima(family, rows, strategy, options, rng))
            )
        gain = (fits[-1].best.objective - fits[0].best.objective) * rows.total
        return fits[-1 if gain > 2 else 0]

    # No density gives an exact 0 any chance, so such rows say nothing of the means.
    exact = (steps == 0) & ~sample.scaling.constant
    if not zeros[exact].any():
        return fit(sample)
    positive = without_zeros(sample, steps)
    if positive.sum() < 2:
        return fit(sample)
    if not (detected and many[exact].any()):
        _, _, maxima, best = at_face_value = fit(sample)
        if all(map(intact, maxima if many[exact].any() else [best])):
            return at_face_value
    return fit(sample.with_counts(positive))


def trim(sample: Sample, n_trim: int) -> Sample:
    """The sample without its smallest observations; rows are sized by their sums."""
    if not n_trim:
        return sample
    order = np.argsort(sample.rows.sum(axis=0), kind="stable")
    counts = sample.counts.copy()
    counts[order] = np.clip(counts[order].cumsum() - n_trim, 0.0, counts[order])
    return sample.with_counts(np.where(counts > 1e-9, counts, 0.0))
