"""From what a method found to an estimator's attributes and warnings."""

from typing import Any

import numpy as np

from .._data.constant_columns import ConstantColumns
from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.passes import memberships, statistics
from .._engine.workers import Workers
from .._families.base import as_recorded
from .._methods.base import Method, Result
from .._methods.fit import Fit
from .._search.maxima import Maximum
from .._typing import Array


def fitted_values(
    method: Method, sample: Sample, result: Result, workers: Workers
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The chosen parameters and the other fitted attributes, named without "_"."""
    best, family, jacobian = result.best, result.family, sample.log_jacobian
    maxima = [best, *(maximum for maximum in result.maxima if maximum is not best)]
    heights, log_evidence = _likelihoods(method, sample, result, maxima, workers)
    parameters = [method.restore(family, m.params, sample.scaling) for m in maxima]
    records = [
        {
            **values,
            "objective": float(
                maximum.objective + (jacobian + result.offset) / sample.total
            ),
            "log_likelihood": float(height),
            "n_starts": maximum.n_starts,
            "spurious": bool(maximum.degeneracy.reason_unless_a_group),
            "reason": maximum.degeneracy.reason_unless_a_group,
            "selected": maximum is best,
            **maximum.details,
        }
        for maximum, values, height in zip(maxima, parameters, heights)
    ]
    return {name: value.copy() for name, value in parameters[0].items()}, {
        "converged": bool(best.converged),
        "n_iter": int(best.n_iter),
        "lower_bound": records[0]["objective"],
        "log_likelihood": records[0]["log_likelihood"],
        "log_evidence": log_evidence,
        "maxima": sorted(records, key=lambda record: -record["objective"]),
        "resolution": sample.scaling.resolution.copy(),
        **result.attributes,
    }


def _likelihoods(
    method: Method, sample: Sample, result: Result, maxima: list[Maximum], workers: Workers
) -> tuple[Array, float]:
    """The maxima's log-likelihoods and the first one's log evidence, in the data's units."""
    params = np.array([maximum.params for maximum in maxima])
    heights: Any = [maximum.log_likelihood for maximum in maxima]
    if None in heights or result.log_evidence is None:
        found = statistics(result.family, sample, params, workers)
        heights = found[:, -1]
    heights = as_recorded(result.family, sample, params, np.array(heights))
    log_evidence = result.log_evidence
    if log_evidence is None:
        family = method.fitted_family(sample.scaling, result.details)
        with np.errstate(all="ignore"):
            log_evidence = heights[0] + family.log_occam_factor(sample, found[0], params[0])
    return heights + sample.log_jacobian, float(log_evidence + sample.log_jacobian)


def rescored(fit: Fit, rows: Rows, left_out: bool) -> dict[str, Any]:
    """The attributes that hold a log-likelihood, where ``score`` sees more than the search.

    What is owed to a column that was ``left_out`` holds for every maximum and its objective.
    """
    assert fit.training is not None
    sums, training = fit.sums(rows, with_entropy=False), fit.training
    log_likelihood = fit.criterion("score", sums) * fit.criterion("total", sums)
    change = log_likelihood - training.log_likelihood
    if abs(change) < 1e-9 * training.total:  # the search's sum is free of the rows' order
        return {}
    return shifted(fit, change, change if left_out else 0.0)


def shifted(fit: Fit, change: float, common: float) -> dict[str, Any]:
    """Those attributes, if the fit's log-likelihood has gained ``change``.

    Of that, every maximum and its objective gain ``common``.
    """
    training = fit.training
    assert training is not None
    log_likelihood = training.log_likelihood + change
    maxima = [
        {
            **each,
            "log_likelihood": log_likelihood
            if each["selected"]
            else each["log_likelihood"] + common,
            "objective": each["objective"] + common / training.total,
        }
        for each in training.maxima
    ]
    return {
        "log_likelihood": log_likelihood,
        "log_evidence": fit.values["log_evidence"] + change,
        "lower_bound": training.objective + common / training.total,
        "maxima": maxima,
    }


def fitted_details(
    method: Method, sample: Sample, result: Result, workers: Workers
) -> dict[str, Any]:
    """What a fit keeps beside its attributes."""
    scaling, family = sample.scaling, method.for_memberships(result.family)
    entropy, table = memberships(
        family, sample, result.best.params, family.n_classes, workers
    )
    if table is not None:
        # The components go in the order in which they are shown, and then any noise.
        order = np.arange(family.n_classes)
        order[: family.n_components] = result.family.shown_order(
            result.best.params, scaling
        )
        table = table[np.ix_(order, order)]
    details = {
        # A column's centre is one of its values, and so lies on any rounding grid.
        "grid_point": scaling.origin,
        "grid_steps": np.where(scaling.residual > 0, 0.0, scaling.grid_steps),
        "total": sample.total,
        "entropy": entropy,
        "classification": table,
        "warnings": [],
        **sample.details,
        **result.details,
    }
    if len(point_masses := method.point_masses(sample, result)):
        details["point_masses"] = point_masses
    details |= _floor_details(method, sample, result)
    if gain := float(result.family.gain_from_grid(result.best.params)):
        details["gain_from_grid"] = gain * sample.total
    if scaling.slopes:
        details["dependent"] = list(scaling.slopes)
    if scaling.residual.any():
        constants = ConstantColumns.left_out_of(scaling, sample.total)
        if constants.columns.size:
            details["constant_columns"] = constants._asdict()
    return details


def _floor_details(method: Method, sample: Sample, result: Result) -> dict[str, Any]:
    """Return the details that say where a floor has set the fit; none if it has not.

    "floored" has a row of (component, column) for each such spread, and "floor_binds" is there
    if a floor holds a covariance matrix only along a combination of columns.
    """
    family, params = result.family, result.best.params
    floored = method.floored(family, sample, params)
    if family.fixed is not None:
        floored &= np.isnan(family.fixed)
    if not floored.any():
        binds = family.fixed is None and method.floor_binds(family, params)
        return {"floor_binds": True} if binds else {}
    order = family.shown_order(params, sample.scaling)
    components, features = family.variances(floored)[order].nonzero()
    return {"floored": np.column_stack([components, sample.scaling.kept[features]])}
