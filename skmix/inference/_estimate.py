"""A fit beside its data in standardised coordinates, as standard errors and the bootstrap need.

``prepare_estimate`` leads there from an estimator, and ``to_uncertainty`` leads back to the
data's units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.passes import log_likelihood
from .._engine.runs import EMOptions
from .._families.base import Family, as_recorded
from .._families.parameters import Parameter
from .._methods.fit import Fit
from .._reports.fit_warnings import warn_caller
from .._shell.access import (
    check_mixture,
    criteria,
    fit_quietly,
    frozen_fit,
    is_fitted,
    load_sample,
    vector_as_column,
)
from .._shell.base import BaseMixture
from .._shell.selector_base import winner_of
from .._typing import Array
from ._results import Uncertainty

# Bounds the size of the covariance of the estimates. ``params`` may be twice as long, since it
# holds both triangles of each covariance matrix.
MAX_PARAMETERS = 5000
# Given parameters count as the estimate if a refit changes the log-likelihood by less.
_MAX_REFIT_GAIN = 0.5


class Estimate(NamedTuple):
    """A fit together with its data, in the standardised coordinates of those data."""

    fit: Fit
    sample: Sample  # without any rows that the fit left out
    family: Family  # with the fit's penalty or constraint
    params: Array  # of shape (family.size,)
    options: EMOptions  # for a refit

    def parameters(self) -> list[Parameter]:
        """Return the parameters that were estimated, which excludes those that are ``fixed``.

        Columns that the fit left out have no parameters.
        """
        return [each for each in self.all_parameters() if self.is_free(each)]

    def is_free(self, parameter: Parameter) -> bool:
        """Return True if the parameter was estimated, and not given in ``fixed``."""
        fixed = self.family.fixed
        return fixed is None or bool(np.isnan(fixed[parameter.place]))

    def all_parameters(self) -> list[Parameter]:
        """Return the name, place and unit of every parameter, fixed or not, weights first."""
        scaling = self.sample.scaling
        names = self.fit.feature_names or range(scaling.n_columns)
        labels = [str(names[f]) for f in scaling.kept] if scaling.n_columns > 1 else []
        return self.family.parameters(scaling, labels)


def prepare_estimate(estimator: Any, rows: Rows, rng: Any = None) -> Estimate:
    """Return the estimator's fit together with the data, in standardised coordinates.

    A selector stands for its winner. An unfitted estimator is cloned and fitted, with a seed
    from ``rng`` if it has none. Under the automatic penalty, the result is the nearby maximum
    without shrinkage. Warn if the parameters are not the estimate for these rows, and raise
    ValueError if there are too many parameters or all are fixed.
    """
    rows = rows.with_X(vector_as_column(rows.X))
    estimator = winner_of(estimator, rows)
    check_mixture(estimator, rows)
    if not is_fitted(estimator):
        estimator = clone(estimator)
        if estimator.random_state is None and rng is not None:
            estimator.random_state = int(rng.integers(2**31))
        warn_caller(fit_quietly(estimator, rows))
    fit, full_sample = frozen_fit(estimator), load_sample(estimator, rows)
    sample = fit.fitted_rows(full_sample)
    family, params = fit.resume(sample)
    if params.size > 2 * MAX_PARAMETERS:
        raise ValueError(
            f"The covariance of more than {MAX_PARAMETERS} parameters is beyond the "
            "limit. Use fewer features, or diagonal covariances."
        )
    # This leaves each refit within a hundredth of a standard error of its limit.
    options = fit.method.options().at_most(1e-5 / sample.total, fit.method.max_iter)
    estimate = Estimate(fit, sample, family, params, options)
    if not estimate.parameters():
        raise ValueError("Every parameter is fixed, so none has an error. Leave some NaN.")
    if caution := _mismatch_warning(
        estimate, full_sample, lambda: _total_log_likelihood(estimator, rows)
    ):
        warn_caller([UserWarning(caution)])
    return _unshrunk(estimate) if is_shrunk(fit) else estimate


def is_shrunk(fit: Fit) -> bool:
    """Return True if the fit was made on data under the automatic penalty, which shrinks it."""
    return fit.method.estimates_penalty and fit.log_likelihood is not None


def _unshrunk(estimate: Estimate) -> Estimate:
    """Return the estimate moved to the nearby maximum under a light penalty.

    The intervals are about that maximum, because shrinkage has a bias that neither the
    derivatives nor resampling can detect.
    """
    fit, sample, family, params, options = estimate
    params = fit.refit(sample, family, params, options).params
    values = fit.method.restore(family, params, sample.scaling)
    fit = replace(fit, values={**fit.values, **values})
    return Estimate(fit, sample, family, params, options)


def _total_log_likelihood(estimator: BaseMixture, rows: Rows) -> float:
    """Return the rows' total log-likelihood, including any columns that the fit left out."""
    values = criteria(estimator, ["score", "total"], rows)
    return values["score"] * values["total"]


def _mismatch_warning(
    estimate: Estimate, full_sample: Sample, score_all_columns: Callable[[], float]
) -> str:
    """Return a warning's text if the parameters are not the estimate for these data, else "".

    Given parameters pass if a refit hardly changes their log-likelihood. Fitted ones pass if
    these data reproduce the training log-likelihood. ``full_sample`` includes any rows that the
    fit left out. ``score_all_columns`` returns the total log-likelihood with any left-out
    columns, and is called only if the total without them does not match.
    """
    fit, sample, family, params, options = estimate
    at_params = log_likelihood(family, full_sample, params)
    if fit.log_likelihood is None:
        refitted = fit.refit(sample, family, params, options).params
        if abs(log_likelihood(family, full_sample, refitted) - at_params) < _MAX_REFIT_GAIN:
            return ""
        return (
            "The given parameters are not the estimate for these data, so the result, which "
            "is for those parameters, may be meaningless. Call fit first to estimate them."
        )
    in_data_units: Any = (
        as_recorded(family, full_sample, params, at_params) + full_sample.log_jacobian
    )
    tolerance = 1e-3 * full_sample.total
    if (
        abs(in_data_units - fit.log_likelihood) < tolerance
        or abs(score_all_columns() - fit.log_likelihood) < tolerance
    ):
        return ""
    return (
        "The estimator was not fitted to these data, so the result may be meaningless. "
        "Pass the rows, weights and censoring that fit was given."
    )


def to_uncertainty(
    title: str,
    parameters: list[Parameter],
    params: Array,
    covariance: Array,
    replicates: Array | None = None,
) -> Uncertainty:
    """Return the ``Uncertainty`` of ``parameters`` in the data's units, from standardised ones.

    Parameters
    ----------
    title : str
        The heading of the printed table.
    parameters : list of Parameter
        The n_reported parameters to report, each with its place in ``params``.
    params : ndarray of shape (n_params,)
        The estimate.
    covariance : ndarray of shape (n_reported, n_reported)
        The covariance of the reported parameters alone.
    replicates : ndarray of shape (n_resamples, n_params), default=None
        The bootstrap's refits, or None for large-sample errors.
    """
    names, domains, places, units, offsets, _ = map(np.array, zip(*parameters))
    errors = units * np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    with np.errstate(over="ignore"):  # fourth powers of extreme units
        covariance = (covariance + covariance.T) / 2 * units * units[:, None]
    return Uncertainty(
        title,
        names=names.tolist(),
        estimate=offsets + units * params[places],
        covariance=covariance,
        _domains=domains,
        standard_error=errors,
        replicates=None if replicates is None else offsets + units * replicates[:, places],
    )
