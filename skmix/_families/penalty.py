"""The scale S of the penalty of Chen, Tan and Zhang (2008), and the default penalised fit."""

import math
from collections.abc import Iterable

import numpy as np

from .._engine.compiler import Array
from .._engine.runs import Effort
from .._engine.sample import Sample
from .._engine.search import Maximum, best_of, polish, search
from .._engine.spurious import HANDFUL
from .._engine.starts import whiten
from .gaussian import Gaussian

# The gain in log-likelihood at which a fallback overrules an estimator's own answer.
FAR_LIKELIER = 10.0


def within_scale(
    model: Gaussian, sample: Sample, starts: Array, effort: Effort
) -> tuple[Array, Array]:
    """The covariance of the best fit in which all components share one, and that fit."""
    # The scale hardly moves the estimate, and less so the more rows there are. It must
    # not follow tol and max_iter, which would change the objective.
    tied, summary = model._replace(tied=True, penalty=0.0), sample.summary
    exact, rough = (Effort(effort.n_init, tol, 300, effort.workers) for tol in (1e-9, 1e-4))
    starts = starts[: (len(starts) + 2) // 3]
    best = best_of(search(tied, summary, starts, exact if summary is sample else rough))
    if summary is not sample:
        best = polish(tied, sample, [best], rough.at_most(0.0, 4))[0]
    return _usable(model, sample, model.layout.split(best.point)[2][0]), best.point


def sample_scale(model: Gaussian, sample: Sample, effort: Effort) -> Array:
    """The covariance of all rows."""
    single = model._replace(layout=model.layout._replace(n_components=1), penalty=0.0)
    start = single.from_labels(
        sample.summary, np.zeros((1, sample.summary.n_rows), np.int32)
    )
    point = start[0].copy()
    single.m_step(sample.statistics(single, start[0], effort.workers), start[0], point)
    return _usable(model, sample, single.layout.split(point)[2][0])


def interquartile_scale(model: Gaussian, sample: Sample) -> Array:
    """The covariance of the central half of the rows."""
    rows, counts = sample.summary.rows, sample.summary.counts
    if len(rows) == 1:
        lower, upper = 0.25, 0.75
    else:
        order = np.argsort((whiten(rows, counts) ** 2).sum(axis=0), kind="stable")
        rows, counts, lower, upper = rows[:, order], counts[order], 0.0, 0.5
    last = np.cumsum(counts) - 1  # the rank of each row's last repeat
    central = (last >= lower * last[-1] - 1e-6) & (
        last - counts + 1 <= upper * last[-1] + 1e-6
    )
    rows, shares = rows[:, central], counts[central] / counts[central].sum()
    centred = rows - (rows @ shares)[:, None]
    scale = (
        (centred**2 @ shares)[None]
        if model.layout.diagonal
        else centred * shares @ centred.T
    )
    return _usable(model, sample, shaped(model, scale))


def shaped(model: Gaussian, scale: Array) -> Array:
    """A scale, given as a matrix or as a line of variances, as the model holds it."""
    variances = scale[0] if len(scale) == 1 else scale.diagonal()
    if model.layout.diagonal:
        return np.full(
            (1, variances.size), variances.mean() if model.spherical else variances
        )
    return np.diag(variances) if len(scale) == 1 else np.ascontiguousarray(scale)


def _usable(model: Gaussian, sample: Sample, scale: Array) -> Array:
    """``scale``, unless it is singular and so would hold no variance up."""
    variances = model.layout.variances(scale)
    flat = variances <= 4 * sample.frame.tiny**2
    if not flat.any():
        if model.layout.diagonal:
            return scale.copy()
        correlations = scale / np.sqrt(np.outer(variances, variances))
        if np.linalg.eigvalsh(correlations)[0] > 1e-10:
            return scale.copy()
    # A standardised column has a spread of about 1.
    spreads = np.where(sample.frame.constant, model.floor, 1.0)
    return shaped(model, np.where(flat, spreads, variances)[None])


def dominates(model: Gaussian, sample: Sample, maximum: Maximum) -> bool:
    """Whether two thirds of a variance of a sizeable, sound component are the penalty's."""
    if maximum.verdict.reason or sample.n_rows <= model.layout.n_components:
        return False
    weights, _, covariances, _ = model.layout.split(maximum.point)
    counts, variances = sample.total * weights[:, None], model.layout.variances(covariances)
    added = (
        2
        * model.penalty
        * model.layout.variances(model.scale)
        / (counts + 2 * model.penalty)
    )
    return bool(((added > 2 / 3 * variances) & (counts > 2 * HANDFUL)).any())


def default_penalized(
    model: Gaussian, sample: Sample, starts: Array, effort: Effort
) -> Maximum:
    """The fit with the default penalty, but the plain log-likelihood as its objective."""
    scale, starts[-1] = within_scale(model, sample, starts, effort)
    penalized = model._replace(penalty=1 / math.sqrt(sample.total), scale=scale)
    best = best_of(search(penalized, sample, starts, effort))
    best.objective = sample.statistics(model, best.point, effort.workers)[-1] / sample.total
    return best


def rescue(
    model: Gaussian,
    sample: Sample,
    sound: Maximum | None,
    spikes: Iterable[Maximum],
    effort: Effort,
    rng: np.random.Generator,
) -> Maximum | None:
    """The default penalised fit, if an estimator with no penalty is in need of it.

    That is when it has no ``sound`` maximum, or when a few rows stand apart, so that a
    component either collapses on them or stretches to reach them.
    """
    if sound and not any(spike.verdict.apart for spike in spikes):
        return None
    best = default_penalized(model, sample, model.starts(sample, effort, rng), effort)
    return (
        None
        if sound and (best.objective - sound.objective) * sample.total < FAR_LIKELIER
        else best
    )
