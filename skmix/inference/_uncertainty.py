"""How sure the estimates are: by the information matrix, or by the bootstrap."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._base import BaseMixture
from .._docs import documented
from .._engine.compiler import Array
from .._engine.parallel import SERIAL
from .._engine.sample import Sample
from .._families.derivatives import derivatives
from .._fitting import check_size, generator
from .._resampling import (
    as_rows,
    check_mixture,
    check_simulable,
    checked_workers,
    replicate,
)
from .._sklearn import check_arguments, count, one_of
from ._parameters import Parameters, align, list_parameters
from ._results import Uncertainty

_MOST_PARAMETERS = 5000
_USE_BOOTSTRAP = "Use skmix.inference.bootstrap instead."


@documented
def standard_errors(
    estimator: BaseMixture,
    X: ArrayLike,
    *,
    method: str = "sandwich",
    sample_weight: ArrayLike | None = None,
    censored: ArrayLike | None = None,
) -> Uncertainty:
    """Give large-sample standard errors from the derivatives of the log-likelihood.

    The theory fails if a constraint is active or the information matrix is singular, and
    these are refused. It also fails for a uniform's ends, which are held fixed, with a
    warning. `bootstrap` covers all three.

    Parameters
    ----------
    $estimator
    $data
    method : {"sandwich", "observed"}, default="sandwich"
        "observed" inverts the observed information J. "sandwich" is ``inv(J) V inv(J)``,
        with V the scores' scatter, and holds even if the model is wrong.
    $sample_weight
    $censored

    Returns
    -------
    result : object
        With ``names``, ``estimate``, ``standard_error``, ``covariance`` and
        ``confidence_interval(level=0.95)``, which has a line of two limits per parameter.

    Examples
    --------
    >>> from skmix import PenalizedGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> from skmix.inference import standard_errors
    >>> X = load_acidity().data
    >>> result = standard_errors(PenalizedGaussianMixture(random_state=0).fit(X), X)
    >>> result.names
    ['weight_0', 'weight_1', 'mean_0', 'mean_1', 'variance_0', 'variance_1']
    >>> result.standard_error.round(2)
    array([0.05, 0.05, 0.05, 0.11, 0.05, 0.08])
    """
    check_arguments("standard_errors", method=(method, [one_of("sandwich", "observed")]))
    estimator, sample, model, point = _restore(estimator, X, sample_weight, censored)
    parameters = list_parameters(estimator, model, point, sample.frame, ends=False)
    if getattr(estimator, "on_boundary_", False) or _is_held(model, sample, point):
        raise ValueError(
            "A constraint is active at this fit (C, or the floor that rounding sets), so "
            f"large-sample theory fails. {_USE_BOOTSTRAP}"
        )
    with np.errstate(all="ignore"):
        _, hessian, outer = derivatives(model, sample, point)
        units = 1 / np.sqrt(-hessian.diagonal())
        information = -hessian * np.outer(units, units)
    shares = point[: len(estimator._shares())]
    if (
        not np.isfinite(information).all()
        or np.linalg.eigvalsh(information)[0] < 1e-7
        or shares.min() * sample.total < 0.01
    ):
        raise ValueError(
            "The information matrix is singular: components coincide or are empty, or a "
            f"penalty holds the fit far from a maximum of the likelihood. {_USE_BOOTSTRAP}"
        )
    if _has_estimated_ends(estimator):
        warnings.warn(
            "A uniform's ends have no large-sample standard errors. They are held fixed, "
            f"which may understate the others. {_USE_BOOTSTRAP}",
            UserWarning,
            stacklevel=2,
        )
    covariance = np.linalg.inv(information) * np.outer(units, units)
    if method == "sandwich":
        covariance = covariance @ outer @ covariance
    # The last weight is 1 less the others.
    last = shares.size - 1
    expand = np.insert(
        np.eye(len(units)), last, -1.0 * (np.arange(len(units)) < last), axis=0
    )
    title = f"Standard errors by the {method} information"
    return _summarize(title, parameters, point, expand @ covariance @ expand.T)


@documented
def bootstrap(
    estimator: BaseMixture,
    X: ArrayLike,
    *,
    n_resamples: int = 999,
    kind: str = "nonparametric",
    sample_weight: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> Uncertainty:
    """Give standard errors and percentile intervals by refitting on resamples.

    Each refit starts from the estimate and keeps its penalty or constraint. Its components
    are then matched to the estimate's by optimal assignment. Refits that collapse are
    left out, with a warning if they are more than a twentieth.

    Parameters
    ----------
    $estimator
    $data
    n_resamples : int, default=999
        Number of resamples.
    kind : {"nonparametric", "parametric"}, default="nonparametric"
        Draw from the rows with replacement, or from the fitted mixture.
    $sample_weight
    $censored
    $parallel_parameters

    Returns
    -------
    result : object
        As from `standard_errors`, with ``replicates`` of shape (n_kept, n_parameters).

    Examples
    --------
    >>> from skmix import PenalizedGaussianMixture
    >>> from skmix.datasets import load_faithful
    >>> from skmix.inference import bootstrap
    >>> X = load_faithful().data[:, 1:]
    >>> model = PenalizedGaussianMixture(random_state=0).fit(X)
    >>> result = bootstrap(model, X, n_resamples=199, random_state=0)
    >>> result.names[2], result.confidence_interval(0.95)[2].round()
    ('mean_0', array([53., 56.]))
    """
    check_arguments(
        "bootstrap",
        n_resamples=(n_resamples, [count(2, 10**7)]),
        kind=(kind, [one_of("nonparametric", "parametric")]),
    )
    workers = checked_workers("bootstrap", n_jobs, random_state, verbose)
    rng = generator(random_state)
    estimator, sample, model, point = _restore(estimator, X, sample_weight, censored, rng)
    check_size(n_resamples, model.layout.n_components, point.size)
    if kind == "parametric":
        check_simulable(sample)
    # This leaves each refit within a hundredth of a standard error of its limit.
    effort = estimator._effort(SERIAL).at_most(1e-5 / sample.total, estimator.max_iter)
    job = (estimator, sample, model, point, effort, kind)
    points = np.array(
        [
            p
            for p in replicate(_refit, job, sample.n_rows, n_resamples, rng, workers)
            if p is not None
        ]
    )
    if len(points) < max(2, 0.95 * n_resamples):
        message = (
            f"A component collapsed in {n_resamples - len(points)} of {n_resamples} resamples, "
            "which are left out. Use fewer components, or PenalizedGaussianMixture."
        )
        if len(points) < 2:
            raise ValueError(message)
        warnings.warn(message, UserWarning, stacklevel=2)
    align(model, points, point)
    parameters = list_parameters(
        estimator, model, point, sample.frame, _has_estimated_ends(estimator)
    )
    covariance = np.cov(points[:, parameters.places], rowvar=False)
    title = f"{kind.capitalize()} bootstrap, {len(points)} resamples"
    return _summarize(title, parameters, point, covariance, parameters.values(points))


def _restore(
    estimator: BaseMixture, X: Any, sample_weight: Any, censored: Any, rng: Any = None
) -> tuple[BaseMixture, Sample, Any, Array]:
    """The fitted estimator, the prepared data, and the fit in the data's frame."""
    check_mixture(estimator, censored)
    X = as_rows(X)
    if not hasattr(estimator, "maxima_"):
        estimator = clone(estimator)
        if estimator.random_state is None and rng is not None:
            estimator.random_state = int(rng.integers(2**31))
        estimator._fit(X, sample_weight, censored)
    sample = estimator._fitted_sample(X, sample_weight, censored)
    model, point = estimator._resume(sample)
    if point.size > 2 * _MOST_PARAMETERS:
        raise ValueError(
            f"The covariance of more than {_MOST_PARAMETERS} parameters is beyond the "
            "limit. Use fewer features, or diagonal covariances."
        )
    value = sample.statistics(model, point)[-1] + sample.log_jacobian
    whole = not getattr(estimator, "_zeros_left_out", False)
    if whole and not abs(value - estimator.log_likelihood_) < 1e-3 * sample.total:
        warnings.warn(
            "The estimator was not fitted to these data, so the result may be meaningless. "
            "Pass the rows, weights and censoring that fit was given.",
            UserWarning,
            stacklevel=3,
        )
    return estimator, sample, model, point


def _has_estimated_ends(estimator: BaseMixture) -> bool:
    return getattr(estimator, "_support_kind", "known") != "known"


def _is_held(model: Any, sample: Sample, point: Array) -> bool:
    """Whether the M-step would go elsewhere without its floor and constraint."""
    free = model._replace(floor=1e-6 * model.floor)
    if getattr(model, "constraint", None) is not None:
        free = free.within_ratio(0.0)
    statistics, steps = sample.statistics(model, point), np.zeros((2, point.size))
    model.m_step(statistics, point, steps[0])
    free.m_step(statistics, point, steps[1])
    return not np.allclose(steps[0], steps[1], rtol=1e-5, atol=0)


def _refit(job: tuple[Any, ...], rng: np.random.Generator) -> Array | None:
    estimator, sample, model, point, effort, kind = job
    if kind == "parametric":
        resample = estimator._simulate(sample, rng)
    else:
        resample = sample.with_counts(
            rng.multinomial(round(sample.total), sample.counts / sample.total)
        )
    maximum = estimator._refit(resample, model, point, effort)
    return None if maximum.verdict.collapsed else maximum.point


def _summarize(
    title: str,
    parameters: Parameters,
    point: Array,
    covariance: Array,
    replicates: Any = None,
) -> Uncertainty:
    """The result in the data's units, from a covariance in working coordinates."""
    errors = parameters.units * np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    with np.errstate(over="ignore"):  # fourth powers of extreme units
        covariance = (
            (covariance + covariance.T) / 2 * parameters.units * parameters.units[:, None]
        )
    estimate = parameters.values(point)
    return Uncertainty(
        title,
        parameters.names,
        estimate,
        covariance,
        parameters.domains,
        errors,
        replicates,
    )
