"""Standard errors and intervals for a fitted mixture, by the information matrix or bootstrap.

Both public functions put the fit and its data into standardised coordinates with
``prepare_estimate``, and return to the data's units with ``to_uncertainty``.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.rows import Rows
from .._data.sample import Sample
from .._docs import documented
from .._engine.resampling import check_simulable, generator, replicate
from .._engine.runs import em_step
from .._engine.workers import Workers
from .._estimators.selector import MixtureSelector
from .._families.alignment import align
from .._families.base import Family
from .._families.derivatives import derivatives
from .._methods.base import FLOOR_TOLERANCE_FACTOR, check_size
from .._reports.fit_warnings import warn_caller
from .._shell.base import BaseMixture
from .._sklearn import check_arguments, count, one_of
from .._typing import Array
from ._arguments import checked_workers
from ._estimate import Estimate, is_shrunk, prepare_estimate, to_uncertainty
from ._results import Uncertainty

_MAX_NAMED_PARAMETERS = 5  # in one warning
_USE_BOOTSTRAP = "Use skmix.inference.bootstrap instead."


@documented
def standard_errors(
    estimator: BaseMixture | MixtureSelector,
    X: ArrayLike,
    *,
    method: str = "sandwich",
    sample_weight: ArrayLike | None = None,
    censored: ArrayLike | None = None,
) -> Uncertainty:
    """Return large-sample standard errors from the derivatives of the log-likelihood.

    The theory fails if a constraint is active or the information matrix is singular, and
    these are refused. It also fails for a uniform's ends, which are held fixed, with a
    warning. `bootstrap` covers all three, and also missing values, detection limits and
    truncation, which are refused here but for an exponential's lower bound. Parameters that
    are ``fixed`` are left out.

    The automatic penalty of `PenalizedGaussianMixture` shrinks the covariances toward each
    other, and an interval around them would miss an unusual one. So the result's estimate is
    the nearby maximum without that shrinkage, and differs from the fitted attributes.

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
    result : Uncertainty
        With ``names``, ``estimate``, ``standard_error``, ``covariance`` and
        ``confidence_interval(level=0.95)``, which has two limits for each parameter.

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
    estimate = prepare_estimate(estimator, Rows(X, sample_weight, censored))
    fit, sample, family, params, _ = estimate
    parameters = estimate.parameters()
    if fit.on_boundary or _constraint_is_active(family, sample, params):
        raise ValueError(
            "A constraint is active at this fit (C, or the floor that rounding sets), so "
            f"large-sample theory fails. {_USE_BOOTSTRAP}"
        )
    regular = [parameter for parameter in estimate.all_parameters() if parameter.regular]
    weights = family.weights(params)
    free = np.array(list(map(estimate.is_free, regular)))
    jacobian = _free_parameter_jacobian(free, weights.size)
    # ``derivatives`` has no entry for the last weight, so drop that row.
    basis = np.delete(jacobian, weights.size - 1, axis=0)
    with np.errstate(all="ignore"):
        hessian, score_scatter = (
            basis.T @ each @ basis for each in derivatives(family, sample, params)[1:]
        )
        scales = 1 / np.sqrt(-hessian.diagonal())
        information = -hessian * np.outer(scales, scales)
    if (
        not np.isfinite(information).all()
        or np.linalg.eigvalsh(information)[0] < 1e-7
        or weights.min() * sample.total < 0.01
    ):
        raise ValueError(
            "The information matrix is singular: components coincide or are empty, or a "
            f"penalty holds the fit far from a maximum of the likelihood. {_USE_BOOTSTRAP}"
        )
    if not all(parameter.regular for parameter in parameters):
        warnings.warn(
            "A uniform's ends have no large-sample standard errors. They are held fixed, "
            f"which may understate the others. {_USE_BOOTSTRAP}",
            UserWarning,
            stacklevel=2,
        )
    covariance = np.linalg.inv(information) * np.outer(scales, scales)
    if method == "sandwich":
        covariance = covariance @ score_scatter @ covariance
    title, jacobian = f"Standard errors by the {method} information", jacobian[free]
    regular = [parameter for parameter in parameters if parameter.regular]
    return to_uncertainty(
        title, regular, estimate.params, jacobian @ covariance @ jacobian.T
    )


def _free_parameter_jacobian(free: Array, n_weights: int) -> Array:
    """Return the Jacobian of all parameters with respect to the independent ones.

    ``free`` is a mask of shape (n_parameters,) whose first ``n_weights`` entries are for the
    weights. The independent parameters are the free ones except the last free weight, which
    makes the weights sum to 1. The result has shape (n_parameters, n_independent), with a row
    of zeros for each fixed parameter.
    """
    jacobian, free_weights = np.eye(free.size), np.flatnonzero(free[:n_weights])
    jacobian[free_weights[-1:, None], free_weights] = -1.0
    return jacobian[:, np.setdiff1d(np.flatnonzero(free), free_weights[-1:])]


@documented
def bootstrap(
    estimator: BaseMixture | MixtureSelector,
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
    """Return standard errors and percentile intervals by refitting on resamples.

    Each refit starts from the estimate and keeps its penalty or constraint. Its components
    are then matched to the estimate's by optimal assignment. Refits that collapse are
    left out, with a warning if they are more than a twentieth. A variance that a floor has set,
    as in a column of 0 and 1, is marked in the result and named in a warning.

    Under the automatic penalty the estimate and the refits are unshrunk, as in
    `standard_errors`. The replicates of each variance are then multiplied by a constant that
    corrects their bias, without which a small group's interval would lie too low.

    A uniform's estimated ends always come from parametric resamples, and their replicates
    are reflected about the estimate, since an estimated interval is shorter than the true one.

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
    result : Uncertainty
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
    estimate = prepare_estimate(estimator, Rows(X, sample_weight, censored), rng)
    fit, sample, family, params, _ = estimate
    check_size(n_resamples, family.n_components, params.size)
    parameters = estimate.parameters()
    endpoints = [each.place for each in parameters if not each.regular]
    if kind == "parametric" or endpoints:
        check_simulable(sample)
    replicates = _replicates(estimate, kind, n_resamples, rng, workers)
    if len(replicates) < 0.95 * n_resamples:
        warnings.warn(
            _collapse_message(len(replicates), n_resamples), UserWarning, stacklevel=2
        )
    if endpoints and kind != "parametric":
        # A resample of the rows contains the sample's extreme value more often than not, so a
        # uniform's endpoints need parametric resamples.
        parametric = _replicates(estimate, "parametric", n_resamples, rng, workers)
        replicates[:, endpoints] = np.resize(
            parametric[:, endpoints], (len(replicates), len(endpoints))
        )
    floored = _floored_names(estimate, replicates)
    params, replicates = family.as_reported(params), family.as_reported(replicates)
    if floored:
        warn_caller([UserWarning(_floor_warning(floored))])
    if is_shrunk(fit):
        # A variance is biased low by the factor by which its refits fall below it. The refits
        # thus carry that bias twice, so remove it twice.
        variances = [each.place for each in parameters if each.domain == "positive"]
        log_biases = np.log(replicates[:, variances] / params[variances]).mean(axis=0)
        replicates[:, variances] *= np.exp(-2 * log_biases)
    covariance = np.atleast_2d(np.cov(replicates[:, [each.place for each in parameters]].T))
    # Reflect the endpoints about the estimate (the basic bootstrap): an estimated endpoint
    # falls short of the true one as a refit's falls short of the estimate.
    replicates[:, endpoints] = 2 * params[endpoints] - replicates[:, endpoints]
    title = f"{kind.capitalize()} bootstrap, {len(replicates)} resamples"
    if not floored and family.fixed is None and fit.method.floor_binds(family, params):
        title += "; a floor holds a covariance along a combination of columns"
    result = to_uncertainty(title, parameters, params, covariance, replicates)
    return replace(result, _floored=tuple(floored))


def _floored_names(estimate: Estimate, replicates: Array) -> list[str]:
    """Return the names of the parameters whose estimate or 95% interval a floor has set."""
    fit, sample, family, params, _ = estimate
    floors = family.floors(replicates)
    at_the_floor = (floors > 0) & (replicates <= FLOOR_TOLERANCE_FACTOR * floors)
    floored = fit.method.floored(family, sample, params) | (
        at_the_floor.mean(axis=0) > 0.025
    )
    return [each.name for each in estimate.parameters() if floored[each.place]]


def _floor_warning(names: list[str]) -> str:
    """Return the text of the warning about these floored parameters."""
    more = (
        f" and {len(names) - _MAX_NAMED_PARAMETERS} more"
        if len(names) > _MAX_NAMED_PARAMETERS
        else ""
    )
    return (
        f"A floor has set {', '.join(names[:_MAX_NAMED_PARAMETERS])}{more}, in the fit or "
        "in many resamples, because the rows vary by less than their rounding or reg_covar "
        "allows. Such an interval describes the floor, so do not report it. The result "
        "marks each with *."
    )


def _replicates(
    estimate: Estimate,
    kind: str,
    n_resamples: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Array:
    """Return the params refitted on resamples, of shape (n_kept, n_params).

    They are in standardised coordinates, with their components matched to the estimate's.
    ``kind`` is "parametric" or "nonparametric". Refits that collapse are left out, and a
    ValueError is raised if fewer than two remain.
    """
    refits = replicate(
        _refit, (estimate, kind), estimate.sample.n_rows, n_resamples, rng, workers
    )
    replicates = np.array([refit for refit in refits if refit is not None])
    if len(replicates) < 2:
        raise ValueError(_collapse_message(len(replicates), n_resamples))
    align(estimate.family, replicates, estimate.params)
    return replicates


def _collapse_message(n_kept: int, n_resamples: int) -> str:
    """Return the text of the warning or error that says how many refits collapsed."""
    return (
        f"A component collapsed in {n_resamples - n_kept} of {n_resamples} resamples, "
        "which are left out. Use fewer components, or PenalizedGaussianMixture."
    )


def _constraint_is_active(family: Family, sample: Sample, params: Array) -> bool:
    """Return True if an EM step from ``params`` is changed by a floor or a constraint."""
    constrained, unconstrained = (
        em_step(f, sample, params[None]).params for f in (family, family.unconstrained())
    )
    return not np.allclose(constrained, unconstrained, rtol=1e-5, atol=0)


def _refit(job: tuple[Estimate, str], rng: np.random.Generator) -> Array | None:
    """Return the params refitted on one resample, or None if a component collapsed.

    ``job`` holds the estimate, from which the refit starts, and the kind of resample:
    "parametric" draws from the fit, and "nonparametric" from the rows. The result is in
    standardised coordinates.
    """
    (fit, sample, family, params, options), kind = job
    if kind == "parametric":
        resample = fit.simulate(sample, rng)
    else:
        counts = rng.multinomial(round(sample.total), sample.counts / sample.total)
        resample = sample.with_counts(counts)
    maximum = fit.refit(resample, family, params, options)
    return None if maximum.degeneracy.collapsed else maximum.params
