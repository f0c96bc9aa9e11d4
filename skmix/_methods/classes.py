"""Gaussian mixtures for several classes, whose covariances share one estimated prior.

``MixtureClassifier`` calls ``fit_classes`` when it is given no estimator. Under the shared
prior a small class, or any class of a wide table, gets about the pooled covariance of linear
discriminant analysis, and a large class gets the covariance of its rows. Each class's number of
components is chosen by the evidence of its rows alone.

A mixed table is fitted in the same way. Its levels keep their own prior, which is centred on
the whole table's shares. It must have no count columns, which the default never gives it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.passes import e_step
from .._families.degeneracy import MINIMUM_COUNT
from .._families.gaussian.family import Gaussian
from .._families.mixed.family import MixedType
from .._families.parameters import join
from .._search.maxima import is_ok
from .._typing import Array
from .base import Result
from .gaussian import GaussianMethod

_MAX_COMPONENTS_PER_CLASS = 5
# EM for all classes together stops after this many steps, or at a smaller change than this in
# the log-likelihood per row.
_MAX_JOINT_STEPS, _TOL_PER_ROW = 30, 1e-4
# The counts of this many distinct rows are unlikely to have a common factor by chance.
_MIN_ROWS_FOR_A_COMMON_FACTOR = 10


class _ClassFit(NamedTuple):
    """One class's rows and mixture, in the standardised coordinates that all classes share."""

    sample: Sample
    family: Gaussian | MixedType
    params: Array


def without_class_weights(rows: Rows, codes: Array) -> tuple[Rows, list[Rows]]:
    """Return the rows, and each class's distinct rows, with class-wide weights divided out.

    A factor that all rows of a class share says how common the class is, and adds nothing to
    what is known of its shape. ``codes`` has each row's class, counting from 0, and the shape
    (n_rows,). The first result is ``rows`` with new weights; the second has one entry per
    class.
    """
    weights = rows.weights
    if not _are_integers(weights):
        # Fractional weights are not counts of rows, so every class gets the same mean weight.
        class_means = np.bincount(codes, weights) / np.bincount(codes)
        weights = weights * (weights.mean() / class_means)[codes]
    rows = rows._replace(weights=weights)
    classes = [rows.take(codes == c).distinct() for c in range(codes.max() + 1)]
    factors = np.array([_common_factor(members.weights) for members in classes])
    return rows._replace(weights=weights / factors[codes]), [
        members._replace(weights=members.weights / factor)
        for members, factor in zip(classes, factors)
    ]


def _are_integers(weights: Array) -> bool:
    return bool(np.allclose(weights, np.rint(weights), rtol=1e-9, atol=0))


def _common_factor(counts: Array) -> float:
    """Return the greatest common divisor of a class's counts: how often it was copied.

    ``counts`` has one entry per distinct row. The result is 1 if they are too few to tell, or
    are not all integers that a float holds exactly.
    """
    if (
        counts.size < _MIN_ROWS_FOR_A_COMMON_FACTOR
        or counts.max() > 2**53
        or not _are_integers(counts)
    ):
        return 1.0
    return float(np.gcd.reduce(np.rint(counts).astype(np.int64)))


def fit_classes(
    method: GaussianMethod, sample: Sample, classes: list[Rows], rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Return each class's fitted parameters by name, in the data's units.

    ``classes`` has each class's distinct rows, and ``sample`` has the rows of all classes. Each
    class first gets its number of components. EM then runs on all classes together, under one
    prior for the covariances.
    """
    single = replace(method, n_components=1).family(sample.scaling)
    pooled_params = single.from_labels(sample, np.zeros((1, sample.n_rows), np.int32))[0]
    fits = [
        _choose_n_components(
            method, _ClassFit(_class_sample(sample, rows), single, pooled_params), rng
        )
        for rows in classes
    ]
    n_components = sum(fit.family.n_components for fit in fits)
    joint = replace(method, n_components=n_components).family(sample.scaling)
    log_likelihood = -np.inf
    for _ in range(_MAX_JOINT_STEPS):
        fits, new_log_likelihood = _joint_em_step(joint, sample, fits)
        if abs(new_log_likelihood - log_likelihood) < _TOL_PER_ROW * sample.total:
            break
        log_likelihood = new_log_likelihood
    return [fit.family.restore(fit.params, sample.scaling) for fit in fits]


def _class_sample(sample: Sample, rows: Rows) -> Sample:
    """Return one class's distinct, sorted ``rows`` as a sample in the scaling of ``sample``."""
    return replace(sample.with_data(rows.X, rows.weights), ties=())


def _choose_n_components(
    method: GaussianMethod, single: _ClassFit, rng: np.random.Generator
) -> _ClassFit:
    """Return one class's fit, with components added for as long as each raises the evidence.

    ``single`` is the class with one component. It is returned unchanged if the class has too
    few rows for two components, or too few measured values in some Gaussian column.
    """
    best, sample, log_evidence = single, single.sample, -np.inf
    # Components of fewer rows than features fit the training rows, and mislead on new ones.
    # Rows of levels alone are bound to repeat, so there the repeats count too.
    n_gaussian = sample.numeric.n_features
    n_rows = sample.n_rows if n_gaussian else round(sample.total)
    max_components = min(
        n_rows // (MINIMUM_COUNT + n_gaussian), sample.n_rows, _MAX_COMPONENTS_PER_CLASS
    )
    # A class often has only a few amounts in a zero-inflated column. Fitted on its own it would
    # collapse onto them, and with so many gaps the joint steps would not widen it again.
    min_values = MINIMUM_COUNT if sample.scaling.n_discrete else 1
    if max_components < 2 or (sample.measured[:n_gaussian].sum(axis=1) < min_values).any():
        return single
    for n_components in range(1, max_components + 1):
        candidate = replace(method, n_components=n_components)
        result = candidate.search(sample, candidate.options(), rng)
        assert isinstance(result.family, Gaussian | MixedType)
        new_log_evidence = _log_evidence(result, sample)
        if n_components > 1 and not (
            is_ok(result.best) and new_log_evidence > log_evidence
        ):
            break
        best = _ClassFit(sample, result.family, result.best.params)
        log_evidence = new_log_evidence
    return best


def _log_evidence(result: Result, sample: Sample) -> float:
    """Return the log evidence of the maximum that a search of ``sample`` chose.

    The search has it already, unless there was no Gaussian penalty to estimate.
    """
    if result.log_evidence is not None:
        return result.log_evidence
    family, params = result.family, result.best.params
    statistics = e_step(family, sample, family.factorize(params[None]))[0]
    return float(statistics[-1] + family.log_occam_factor(sample, statistics, params))


def _joint_em_step(
    joint: Gaussian | MixedType, sample: Sample, fits: list[_ClassFit]
) -> tuple[list[_ClassFit], float]:
    """Return the fits after one EM step for all classes, and the log-likelihood before it.

    ``joint`` is a family with the components of all classes, and ``sample`` has the rows of all
    classes. Each class's E-step sees only its rows. The M-step uses one prior, which is
    estimated from all components. The log-likelihood is summed over the classes, in
    standardised coordinates.
    """

    def concatenated(arrays: list[Array]) -> Array:
        """Return the classes' params, or moments, as a stack of one run of ``joint``."""
        fields = zip(*(fit.family.split(each) for fit, each in zip(fits, arrays)))
        return join(*map(np.concatenate, fields))[None]

    class_statistics = [
        e_step(fit.family, fit.sample, fit.family.factorize(fit.params[None]))[0]
        for fit in fits
    ]
    log_likelihood = sum(each[-1] for each in class_statistics)
    statistics = np.append(concatenated(class_statistics), log_likelihood)[None]
    params = concatenated([fit.params for fit in fits])
    factors = joint.factorize(params)
    model = joint
    if sample.numeric.n_features:
        _, prior = joint.occam_factors(sample, statistics, params, factors)
        scales = prior.predictive_sizes[0, :, None, None] * prior.scale[0]
        model = joint.penalized(prior.strength[0] / 2, scales)
    fields = joint.split(model.next_params(statistics, params, factors, sample.total)[0])
    boundaries = np.cumsum([fit.family.n_components for fit in fits])[:-1]
    updated = zip(fits, *(np.split(field, boundaries) for field in fields))
    return [
        fit._replace(params=join(weights / weights.sum(), *rest))
        for fit, weights, *rest in updated
    ], float(log_likelihood)
