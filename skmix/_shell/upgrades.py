"""Migrations that work out what a model pickled in an earlier format lacks.

The estimators' ``_upgrade_to_format_*`` methods call these functions while a pickle is loaded.

Before format 7, the information criteria of a fit under the automatic penalty had extra terms,
and its BIC stood for the evidence. The evidence needs the data, so such a model gets -BIC / 2.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.constant_columns import ConstantColumns
from .._data.scaling import Scaling
from .._methods.base import FLOOR_TOLERANCE_FACTOR
from .._methods.criteria import information_criteria
from .._methods.fit import Fit
from .._typing import Array


def _small_sample_term(counts: Array) -> float:
    """Return the small-sample term that the count of parameters included before format 7.

    It is the sum of 6 / max(n_j - 3, 1) over the components' numbers of rows n_j, which are
    ``counts``, shape (n_components,). A count of NaN adds nothing.
    """
    return float(np.nansum(6 / np.maximum(counts - 3, 1)))


def upgrade_details(details: dict[str, Any], state: dict[str, Any]) -> None:
    """Bring a fit's ``details`` and ``state``, its ``__dict__``, to format 7 in place.

    The count of parameters loses its small-sample term and moves to ``n_parameters_``. The
    criteria's other extra terms are dropped, and the details that format 7 added get defaults.
    """
    if "n_parameters" in details:
        extra = _small_sample_term(state["weights_"] * details["total"])
        state["n_parameters_"] = details.pop("n_parameters") - extra
    for name in ("n_unshrunk", "surcharge", "pile_excess"):
        details.pop(name, None)
    if "maxima_" in state:
        details["classification"] = None
    if "resolution_" in state:
        details.setdefault("grid_steps", state["resolution_"].copy())


def treat_limited_columns_as_exact(details: dict[str, Any], fit: Fit) -> None:
    """Set the grid step in ``details`` to 0 for each column that has limits, in place.

    Before format 7, a fit kept detection limits and truncation where they were given, and did
    not move them to the edges of rounding cells. A step of 0 preserves that.
    """
    if fit.grid is not None:
        details["grid_steps"] = np.where(fit.limits.limited, 0.0, fit.grid.steps)


def new_attributes(fit: Fit) -> dict[str, Any]:
    """Return the attributes that a fit gains or corrects in format 7, named without "_".

    A model built from given parameters gets only "n_parameters". A fitted one also gets
    "log_likelihood" and "maxima" for the values as recorded, "log_evidence" as -BIC / 2, and
    "penalty_sizes" if it has a penalty's scale. The sizes are NaN if they were estimated.
    """
    values, training, n_parameters = fit.values, fit.training, fit.n_parameters
    if training is None:
        return {"n_parameters": n_parameters}

    def as_recorded(record: Any) -> float:
        """Return the log-likelihood of the maximum ``record``, corrected for rounding."""
        fit_at_maximum = replace(fit, values={**values, **record})
        log_grid_total = (
            fit_at_maximum.family.unrounded().log_grid_total(
                fit_at_maximum.params, *fit.grid
            )
            if fit.grid
            else 0.0
        )
        return float(
            record["log_likelihood"] - np.nan_to_num(training.total * log_grid_total)
        )

    log_likelihood = as_recorded(values)
    attributes = {
        "n_parameters": n_parameters,
        "log_likelihood": log_likelihood,
        "log_evidence": log_likelihood - n_parameters / 2 * math.log(training.total),
        "maxima": [
            {**maximum, "log_likelihood": as_recorded(maximum)}
            for maximum in training.maxima
        ],
    }
    if "penalty_scale" in values:  # estimated sizes were not kept
        unknown = fit.method.estimates_penalty and values["penalty"] > 0
        attributes["penalty_sizes"] = np.full(
            fit.family.n_components, np.nan if unknown else 1.0
        )
    return attributes


def upgrade_candidate_record(record: dict[str, Any], winner: Fit) -> None:
    """Bring one entry of a selector's ``results_`` to format 7, in place.

    The entry gains "log_evidence", as -BIC / 2 of its old BIC, and NaN for "group_score" and
    "separation". Under the automatic penalty, its AIC, BIC and ICL are recomputed without their
    extra terms. Only the ``winner``'s fit was kept, so another candidate's count of parameters
    is read back from its AIC, as if its components had equal weights.
    """
    record["log_evidence"] = -record["bic"] / 2
    record["group_score"] = record["separation"] = np.nan
    assert winner.training is not None
    n_components, total = record["n_components"], winner.training.total
    settings = {
        name: value
        for name, value in record["params"].items()
        if hasattr(winner.method, name)
    }
    method = replace(winner.method, n_components=n_components, **settings)
    if not (method.estimates_penalty and total > 0) or record["failed"]:
        return
    if record["selected"]:
        record["log_likelihood"] = winner.log_likelihood
        n_parameters = winner.n_parameters
    else:
        n_parameters = min(
            record["aic"] / 2
            + record["log_likelihood"]
            - _small_sample_term(np.full(n_components, total / n_components)),
            method.family(Scaling.identity(winner.n_features)).n_parameters,
        )
    entropy = (record["icl"] - record["bic"]) / 2
    record |= information_criteria(record["log_likelihood"], entropy, total, n_parameters)


def record_constant_columns(details: dict[str, Any], fit: Fit) -> None:
    """Replace the detail "limits" of format 7 by "constant_columns", in place.

    "limits" was the range to which each constant column was clipped. Without it, nothing
    changes.
    """
    if "limits" not in details:
        return
    low, high = details.pop("limits")
    columns = np.flatnonzero(np.isfinite(low))
    spreads = np.sqrt(fit.family.variances(fit.params)[0, columns])
    max_deviations = (high[columns] - low[columns]) / 2 / spreads
    details["constant_columns"] = ConstantColumns(
        columns, fit.values["means"][0, columns], spreads, max_deviations
    )._asdict()


def mark_floors(details: dict[str, Any], fit: Fit) -> None:
    """Record in ``details``, in place, the variances that are at the floor set by rounding.

    The detail "floored" gets a row (component, column) for each; the floor is the square of
    half the rounding step. Other floors were not kept before format 8, and cannot be found
    without the data.
    """
    if "covariances" in fit.values and fit.training and not fit.method.fixed:
        floored = (
            fit.family.variances(fit.params)
            <= FLOOR_TOLERANCE_FACTOR * fit.resolution**2 / 4
        )
        if floored.any():
            details["floored"] = np.argwhere(floored)
