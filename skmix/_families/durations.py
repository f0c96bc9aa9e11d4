"""How durations were recorded: with zeros, rounded, trimmed or censored."""

import numpy as np

from .._engine.compiler import Array
from .._engine.runs import Effort
from .._engine.sample import Sample
from .._engine.search import Maximum, intact
from .._engine.spurious import HANDFUL
from .exponential import Exponential, exponential_model, find_maxima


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
    return sample.counts * sample.rows[(steps == 0) & ~sample.frame.constant].all(axis=0)


def fit_as_recorded(
    sample: Sample,
    n_components: int,
    strategy: str,
    detected: bool,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[Sample, Exponential, list[Maximum], Maximum]:
    """The rows that were fitted, the model, its maxima and the best of them.

    A rounding step that was ``detected``, and not given, counts only if it has made a
    handful of zeros. Otherwise it is small beside every mean.
    """
    steps, zeros = sample.frame.step, zero_counts(sample)
    many = zeros >= HANDFUL - 1e-6
    steps = np.where(many, steps, 0.0) if detected else steps

    def fit(rows: Sample) -> tuple[Sample, Exponential, list[Maximum], Maximum]:
        """Take values as floored, unless rounding to the nearest is clearly likelier."""
        fits = []
        for zero_steps in (steps, steps / 2) if steps.any() else (steps,):
            model = exponential_model(rows, n_components, np.array([steps, zero_steps]))
            fits.append((rows, model, *find_maxima(model, rows, strategy, effort, rng)))
        gain = (fits[-1][3].objective - fits[0][3].objective) * rows.total
        return fits[-1 if gain > 2 else 0]

    # No density gives an exact 0 any chance, so such rows say nothing of the means.
    exact = (steps == 0) & ~sample.frame.constant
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


def simulate(sample: Sample, rows: Array, cells: Array, rng: np.random.Generator) -> Sample:
    """Record new durations as those of ``sample`` were: censored, then rounded.

    ``cells`` has the rounding steps, and the widths of the cells of 0.
    """
    flags: Array = np.empty((len(rows), 0))
    if len(sample.columns) > sample.n_features:
        if sample.n_features > 1:
            raise ValueError(
                "Censoring can be simulated for one feature only. Use a nonparametric "
                "bootstrap, or an information criterion."
            )
        limits = _censoring_times(sample, len(rows), rng)[:, None]
        rows, flags = np.minimum(rows, limits), rows > limits
    step, zero_step = cells
    if step.any():
        grid = np.floor((rows + step - zero_step) / np.where(step, step, 1) + 1e-9) * step
        rows = np.where(step, grid, rows)
    return sample.like(np.hstack([rows, flags]))


def _censoring_times(sample: Sample, size: int, rng: np.random.Generator) -> Array:
    """Draws from the Kaplan-Meier estimate of when observation stops."""
    at_risk = sample.counts[::-1].cumsum()[::-1]
    hazards = sample.columns[-1, : sample.n_rows] * sample.counts / at_risk
    stopped = 1 - np.cumprod(1 - hazards)
    return np.append(sample.rows[0], np.inf)[
        stopped.searchsorted(rng.random(size), "right")
    ]
