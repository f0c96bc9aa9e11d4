"""Continue a fit with one more batch of rows, in constant memory, for ``partial_fit``.

EM runs on the batch together with synthetic rows that replace the earlier ones (see ``past``),
so that earlier rows can still change their component. A constant correction is added to the
statistics of every pass. It makes up the chance difference between the moments of the synthetic
and the earlier rows, which would otherwise accumulate over batches.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._data.columns import ColumnSummary, distinct, profile_column
from ..._data.recording import off_the_grid
from ..._data.repeats import NO_REPEATS
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.validation import check_weights, count_factor
from ..._engine.passes import statistics
from ..._engine.runs import EMOptions, Runs
from ..._engine.workers import Workers
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.matrices import outer, precisions_from, traces
from ..._families.gaussian.structures import standardize
from ..._families.parameters import join
from ..._families.prior import Prior, assess
from ..._search.evidence import PenalizedMaximum
from ..._search.maxima import NO_FINITE_START, Maximum, converge_runs, is_ok
from ..._typing import Array
from ..base import Result
from ..fit import Fit
from ..penalty import result_with_estimated_penalty, result_with_given_penalty
from . import scales
from .method import PenalizedMethod
from .past import Past, reconstruct_past

# The share of the earlier rows that cannot change component, which keeps the objective bounded.
_HELD_SHARE = 0.05
# A full search is made whenever the rows have grown by this factor, and for a batch whose
# log-likelihood is this many standard errors below that of the earlier rows.
_SEARCH_GROWTH_FACTOR, _SEARCH_STANDARD_ERRORS = 1.5, 4.0
_MIN_EVIDENCE_LEAD = 5.0  # in log evidence, for a full search to replace the fit


def check_partial_fit(method: PenalizedMethod, fit: Fit | None) -> None:
    """Raise ValueError if ``partial_fit`` cannot take these settings, or continue ``fit``.

    ``fit`` is None before the first batch.
    """
    for each in [method] if fit is None else [method, fit.method]:
        for name in ("detection_limits", "truncation", "fixed"):
            if getattr(each, name) is not None:
                raise ValueError(f"partial_fit does not take {name}. Use fit on all rows.")
    if not method.max_iter:
        raise ValueError("partial_fit does not take max_iter=0. Allow at least one step.")
    if fit is None:
        return
    if fit.training is None or math.isnan(fit.training.total):
        raise ValueError(
            "partial_fit cannot continue a model that has no record of its number of rows, as "
            "one from from_parameters. Call fit first, with warm_start=True to start from it."
        )
    for name in ("n_components", "covariance_type"):
        if (now := getattr(method, name)) != (then := getattr(fit.method, name)):
            raise ValueError(
                f"{name} was {then!r} in the last fit, and partial_fit cannot change it to "
                f"{now!r}. Set it back, or start again with fit."
            )


def continue_fit(
    method: PenalizedMethod,
    fit: Fit,
    batch: Rows,
    workers: Workers,
    rng: np.random.Generator,
) -> tuple[Sample, Rows, Result, float]:
    """Return the fit to the validated ``batch`` together with the rows that ``fit`` has seen.

    EM continues from ``fit``, with synthetic rows in place of the earlier ones. Now and then a
    full search is made too, and is taken if it is clearly better.

    Returns
    -------
    sample : Sample
        The synthetic rows and the batch, in standardised coordinates.
    rows : Rows
        The synthetic rows and then the batch, in the data's units, with weights as counts.
    result : Result
        The new maximum, whose components keep the labels that they had in ``fit``.
    log_likelihood_gap : float
        The earlier rows' log-likelihood minus that of the synthetic rows, both under ``fit``.
    """
    weights, factor, n_weighted = _as_counts(fit, batch)
    reweighting = factor / fit.values.get("weighting", (1.0,))[0]
    past = reconstruct_past(fit, rng).reweighted(reweighting)
    batch = Rows(batch.X, weights).observed()
    method = replace(method, previous=fit)
    rows = Rows(*(np.concatenate(pair) for pair in zip(past.synthetic[:2], batch[:2])))
    sample = _joined_sample(method, fit, rows, batch, workers)
    options = method.options(workers)
    result = _nearest_maximum(method, fit, sample, _Parts.of(sample, past, batch), options)
    if _needs_full_search(fit, past, batch):
        unstarted = replace(method, previous=None, means_init=None, weights_init=None)
        searched = replace(unstarted, precisions_init=None).search(sample, options, rng)
        if _is_better(method, sample, searched, result, past):
            result = searched
    assert fit.grid is not None and fit.log_likelihood is not None
    result.details["grid_point"] = fit.grid.point
    sums = fit.sums(past.synthetic, with_memberships=False)
    if (factor, n_weighted) != (1.0, round(sample.total)):
        result.details["weighting"] = factor, n_weighted
    log_likelihood_gap = reweighting * fit.log_likelihood - sums.log_likelihood
    return sample, rows, method.with_previous_labels(sample, result), log_likelihood_gap


def _as_counts(fit: Fit, batch: Rows) -> tuple[Array, float, int]:
    """Return the batch's weights as counts, as one fit to all rows so far would make them.

    The results are the counts, of shape (n_rows,); the factor that makes counts of all weights
    so far; and the number of rows so far that have a positive weight.
    """
    assert fit.training is not None
    factor, n_weighted = fit.values.get("weighting", (1.0, round(fit.training.total)))
    weights = check_weights(1.0 if batch.weights is None else batch.weights, len(batch.X))
    count_factor(weights.sum(), 0)  # refuses weights that are all zero
    n_weighted += int(np.count_nonzero(weights * ~np.isnan(batch.X).all(axis=1)))
    given_total = fit.training.total / factor + weights @ ~np.isnan(batch.X).all(axis=1)
    factor = count_factor(given_total * (1 + 1e-12), n_weighted)
    return factor * weights, factor, n_weighted


def _joined_sample(
    method: PenalizedMethod, fit: Fit, rows: Rows, batch: Rows, workers: Workers
) -> Sample:
    """Return the sample of ``rows``, which are the synthetic rows and then the ``batch``.

    The synthetic rows stand for those that ``fit`` has seen. A column keeps its detected
    rounding step for as long as the batches lie on that grid. A column that was constant gets
    its step now, and one with a point mass keeps its floor.
    """
    assert fit.grid is not None
    steps, point = fit.grid
    columns: dict[int, ColumnSummary] = {}
    if isinstance(method.resolution, str):
        steps = np.where(off_the_grid(batch.X, steps, point).any(axis=0), 0.0, steps)
        columns = _columns_with_repeats(fit, rows.X, len(batch.X))
        for f, column in columns.items():
            steps[f] = steps[f] or column.step
        method = replace(method, resolution=steps)
    sample = method.prepare(rows, workers)
    scaling = sample.scaling
    repeats = [
        columns[f].repeats.standardized(scaling.origin[f], scale)
        if f in columns and not steps[f]
        else NO_REPEATS
        for f, scale in zip(scaling.kept.tolist(), scaling.scale)
    ]
    scaling = replace(scaling, grid_point=scaling.standardize(point), repeats=repeats)
    return replace(sample, scaling=scaling)


def _columns_with_repeats(fit: Fit, X: Array, n_new: int) -> dict[int, ColumnSummary]:
    """Return a summary of each unrounded column in which a value repeats, by column index.

    ``X`` has the synthetic rows, and then ``n_new`` rows of the batch. A column has repeats if
    the batch has them, or if it was constant or had a point mass in ``fit``. Each row counts
    once here, since a synthetic row with a large weight is not a repeated value.
    """
    assert fit.grid is not None
    has_repeats = (np.diff(np.sort(X[len(X) - n_new :], axis=0), axis=0) == 0).any(axis=0)
    if fit.constants is not None:
        has_repeats[fit.constants.columns] = True
    if fit.point_masses is not None:
        has_repeats[fit.point_masses[:, 1].astype(int)] = True
    columns = {}
    for f in np.flatnonzero(has_repeats & (fit.grid.steps == 0)).tolist():
        values = X[~np.isnan(X[:, f]), f]
        columns[f] = profile_column(*distinct(values, np.ones(values.size)), None, True)
    return columns


class _Parts(NamedTuple):
    """The earlier rows' moments, and the two standardised samples that a stream's EM uses."""

    past: Past
    synthetic: Sample  # the synthetic rows, with the share of their weight that is not held
    reassignable: Sample  # ``synthetic`` and the batch together

    @classmethod
    def of(cls, sample: Sample, past: Past, batch: Rows) -> "_Parts":
        """Return the earlier rows' moments, their synthetic rows, and those with the batch.

        The two sets of rows are samples, standardised as ``sample`` is. The synthetic rows keep
        only the share of their weight that may change component.
        """
        X, weights = past.synthetic.X, (1 - _HELD_SHARE) * past.synthetic.weights
        reassignable = sample.with_data(
            np.vstack([X, batch.X]), np.append(weights, batch.weights)
        )
        return cls(past, sample.with_data(X, weights), reassignable)


@dataclass
class _StreamEStep:
    """The E-step of ``partial_fit``, over the batch and synthetic copies of earlier rows.

    A constant correction makes up the difference between the moments of the synthetic rows and
    those of the earlier rows.
    """

    family: Gaussian
    parts: _Parts
    previous_params: Array  # the parameters before the batch
    workers: Workers
    correction: Array = field(init=False)  # moments about the means of ``previous_params``

    def __post_init__(self) -> None:
        """Set ``correction`` to the earlier rows' moments minus those of the synthetic rows."""
        past, synthetic, _ = self.parts
        scatters = past.counts[:, None, None] * standardize(
            past.empirical, synthetic.scaling
        )
        past_moments = join(
            past.counts, 0 * self.family.split(self.previous_params).means, scatters
        )
        self.correction = (
            past_moments - statistics(self.family, synthetic, self.previous_params)[:-1]
        )

    def __call__(self, params: Array) -> Array:
        """Return the statistics of the earlier rows and the batch at one run's ``params``.

        They are the counts, the first and second moments about the means of ``params``, and the
        log-likelihood; shape (params.size + 1,). The correction, which is the earlier rows'
        moments less those of their synthetic copies, is moved to those means, and adds its
        complete-data log-likelihood.
        """
        family = self.family
        counts, sums, squares = family.split(self.correction)
        offsets = family.split(self.previous_params).means - family.split(params).means
        moved_sums = sums + counts[:, None] * offsets
        squares = (
            squares
            + outer(moved_sums, offsets, family.diagonal)
            + outer(offsets, sums, family.diagonal)
        )
        log_joint_at_means, _, uppers = family.split(family.factorize(params[None])[0])
        log_likelihood = (
            counts @ log_joint_at_means - traces(precisions_from(uppers), squares).sum() / 2
        )
        row_statistics = statistics(family, self.parts.reassignable, params, self.workers)
        return row_statistics + join(counts, moved_sums, squares, log_likelihood)


def _nearest_maximum(
    method: PenalizedMethod,
    fit: Fit,
    sample: Sample,
    parts: _Parts,
    options: EMOptions,
) -> Result:
    """Return the result of running EM from ``fit`` on the earlier rows and the new batch.

    A given penalty keeps the scale that it had in ``fit``. An estimated penalty is estimated
    once more, at the parameters of ``fit``, and then held while EM converges.
    """
    family, scaling = method.family(sample.scaling), sample.scaling
    plain = family.unrounded()  # the synthetic rows are not rounded
    previous_params = plain.standardize(fit.values, scaling)
    options = method.relaxed(sample, options)
    stream_e_step = _StreamEStep(plain, parts, previous_params, options.workers)

    def maximum(strength: float, scale: Array) -> Maximum:
        """Return the maximum that EM reaches from the previous fit under this penalty."""
        model = plain.penalized(strength, scale)
        converged = converge_runs(
            model, sample, Runs.start(previous_params), options, custom_e_step=stream_e_step
        )
        if not converged:
            raise ValueError(NO_FINITE_START)
        return converged[0]

    if not method.estimates_penalty:
        strength = method.strength(sample)
        scale = scales.standardized_scale(plain, scaling, fit.values["penalty_scale"])
        best = maximum(strength, scale)
        return result_with_given_penalty(
            Result(family, [best], best), sample, strength, scale
        )
    stack = previous_params[None]
    with np.errstate(all="ignore"):
        _, priors = plain.occam_factors(
            sample, stream_e_step(previous_params)[None], stack, plain.factorize(stack)
        )
    prior = Prior(*(each[0] for each in priors))
    prior = prior._replace(sizes=prior.predictive_sizes)
    best = maximum(float(prior.strength) / 2, prior.sizes[:, None, None] * prior.scale)
    (assessment,) = assess(family, sample, best.params[None], options.workers)
    best = replace(best, objective=assessment.log_evidence / sample.total)
    maxima = [PenalizedMaximum(**vars(best), prior=prior)]
    return result_with_estimated_penalty(family, method.structure, sample, maxima)


def _needs_full_search(fit: Fit, past: Past, batch: Rows) -> bool:
    """Return whether to search afresh, as well as continue ``fit`` with this batch.

    That is so if the batch takes the total count past a power of ``_SEARCH_GROWTH_FACTOR``, or
    if its log-likelihood is ``_SEARCH_STANDARD_ERRORS`` below what the earlier rows predict.
    """
    assert batch.weights is not None
    before, added = past.counts.sum(), batch.weights.sum()
    if int(math.log(before + added, _SEARCH_GROWTH_FACTOR)) > int(
        math.log(before, _SEARCH_GROWTH_FACTOR)
    ):
        return True
    X, weights, _ = past.synthetic
    past_scores = fit.score_samples(X)
    mean = np.average(past_scores, weights=weights)
    variance = np.average((past_scores - mean) ** 2, weights=weights)
    shortfall = batch.weights @ (mean - fit.score_samples(fit.impute_by_label(batch.X)))
    return bool(shortfall > _SEARCH_STANDARD_ERRORS * math.sqrt(variance * added))


def _is_better(
    method: PenalizedMethod, sample: Sample, searched: Result, result: Result, past: Past
) -> bool:
    """Return whether the fresh search's result, ``searched``, should replace ``result``.

    The answer is False if ``searched`` is spurious, and True if only ``result`` is. Otherwise
    ``searched`` needs a clear lead in log evidence. The lead grows with the weight of each
    synthetic row that stands for the earlier ones, since a component on a chance clump of those
    gains in proportion to it.
    """
    if not is_ok(searched.best) or not is_ok(result.best):
        return is_ok(searched.best)
    family = method.family(sample.scaling)
    new, old = assess(family, sample, np.array([searched.best.params, result.best.params]))
    weight = past.counts.sum() / len(past.synthetic.X)
    by_chance = weight * 2 * family.n_parameters / family.n_components
    return new.log_evidence > old.log_evidence + _MIN_EVIDENCE_LEAD + by_chance
