"""Gaussian mixtures for several classes, whose covariances share one estimated prior.

A small class, or a wide table, then gets about the pooled covariance of linear discriminant
analysis, and a large class its own. Each class's rows choose its number of components.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.passes import e_step
from .._families.degeneracy import MINIMUM_COUNT
from .._families.gaussian.family import Gaussian
from .._families.parameters import join
from .._search.maxima import is_ok
from .._typing import Array
from .gaussian import GaussianMethod

_MOST_COMPONENTS = 5  # in one class
_MOST_STEPS, _SETTLED = 30, 1e-4  # of EM for all classes together, and a gain per row
_FEWEST_MULTIPLES = 10  # so many distinct rows' counts have no common factor by chance


class _Class(NamedTuple):
    sample: Sample
    family: Gaussian
    params: Array


def without_class_weights(rows: Rows, codes: Array) -> tuple[Rows, list[Rows]]:
    """Return the table and each class's distinct rows, less any weighting of whole classes.

    A factor that all rows of a class share says how common the class is, and adds nothing to
    what is known of its shape. ``codes`` has each row's class, counting from 0.
    """
    weights = rows.weights
    if not _are_whole(weights):
        # These count no rows, so every class gets the same mean weight.
        class_means = np.bincount(codes, weights) / np.bincount(codes)
        weights = weights * (weights.mean() / class_means)[codes]
    rows = rows._replace(weights=weights)
    classes = [rows.take(codes == c).distinct() for c in range(codes.max() + 1)]
    factors = np.array([_common_factor(own.weights) for own in classes])
    return rows._replace(weights=weights / factors[codes]), [
        own._replace(weights=own.weights / factor) for own, factor in zip(classes, factors)
    ]


def _are_whole(weights: Array) -> bool:
    return bool(np.allclose(weights, np.rint(weights), rtol=1e-9, atol=0))


def _common_factor(counts: Array) -> float:
    """Return how many times over a class's rows were copied, from its distinct rows' counts."""
    if counts.size < _FEWEST_MULTIPLES or counts.max() > 2**53 or not _are_whole(counts):
        return 1.0
    return float(np.gcd.reduce(np.rint(counts).astype(np.int64)))


def fit_classes(
    method: GaussianMethod, sample: Sample, classes: list[Rows], rng: np.random.Generator
) -> list[dict[str, Array]]:
    """Each class's parameters by name. ``sample`` has the rows of all ``classes``."""
    single = replace(method, n_components=1).family(sample.scaling)
    everyone = single.from_labels(sample, np.zeros((1, sample.n_rows), np.int32))[0]
    fits = [
        _sized(method, _Class(_own_sample(sample, rows), single, everyone), rng)
        for rows in classes
    ]
    joint = replace(single, n_components=sum(fit.family.n_components for fit in fits))
    height = -np.inf
    for _ in range(_MOST_STEPS):
        fits, new_height = _step(joint, sample, fits)
        if abs(new_height - height) < _SETTLED * sample.total:
            break
        height = new_height
    return [fit.family.restore(fit.params, sample.scaling) for fit in fits]


def _own_sample(sample: Sample, rows: Rows) -> Sample:
    """Distinct rows, in order, in the coordinates of ``sample``."""
    return replace(sample.with_data(rows.X, rows.weights), ties=())


def _sized(method: GaussianMethod, single: _Class, rng: np.random.Generator) -> _Class:
    """The class with more components, for as long as each one raises the evidence."""
    best, sample, log_evidence = single, single.sample, -np.inf
    # Components of fewer rows than features fit the training rows, and mislead on new ones.
    most = min(sample.n_rows // (MINIMUM_COUNT + sample.n_features), _MOST_COMPONENTS)
    if most < 2 or not sample.measured.any(axis=1).all():
        return single
    for k in range(1, most + 1):
        sized = replace(method, n_components=k)
        result = sized.search(sample, sized.options(), rng)
        assert isinstance(result.family, Gaussian) and result.log_evidence is not None
        if k > 1 and not (is_ok(result.best) and result.log_evidence > log_evidence):
            break
        best = _Class(sample, result.family, result.best.params)
        log_evidence = result.log_evidence
    return best


def _step(
    joint: Gaussian, sample: Sample, fits: list[_Class]
) -> tuple[list[_Class], float]:
    """One step of EM under the prior that all components call for, and the log-likelihood."""

    def together(arrays: list[Array]) -> Array:
        parts = zip(*(fit.family.split(each) for fit, each in zip(fits, arrays)))
        return join(*map(np.concatenate, parts))[None]

    own = [
        e_step(fit.family, fit.sample, fit.family.factorize(fit.params[None]))[0]
        for fit in fits
    ]
    height = sum(each[-1] for each in own)
    statistics = np.append(together(own), height)[None]
    params = together([fit.params for fit in fits])
    factors = joint.factorize(params)
    _, prior = joint.occam_factors(sample, statistics, params, factors)
    scales = prior.wider_sizes[0, :, None, None] * prior.scale[0]
    model = joint.penalized(prior.strength[0] / 2, scales)
    parts = joint.split(model.next_params(statistics, params, factors, sample.total)[0])
    ends = np.cumsum([fit.family.n_components for fit in fits])[:-1]
    moved = zip(fits, *(np.split(part, ends) for part in parts))
    return [
        fit._replace(params=join(weights / weights.sum(), *rest))
        for fit, weights, *rest in moved
    ], float(height)
