"""What a model that was stored in an earlier format lacks, worked out from what it holds.

Before format 7, the criteria of a fit under the automatic penalty had terms of their own, and
its BIC stood for the evidence. The evidence needs the data, so such a model gets -BIC / 2.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.constant_columns import ConstantColumns
from .._data.scaling import Scaling
from .._methods.base import AT_THE_FLOOR
from .._methods.criteria import information_criteria
from .._methods.fit import Fit
from .._typing import Array


def _small_sample_term(counts: Array) -> float:
    """What the old count of parameters included for components of so many rows."""
    return float(np.nansum(6 / np.maximum(counts - 3, 1)))


def upgrade_details(details: dict[str, Any], state: dict[str, Any]) -> None:
    """Move the count of parameters to the attributes, and drop the other terms, in place."""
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
    """Take a column that has limits as exact, in place.

    Such a fit was made with its limits where they were given, and not on the edges of cells.
    """
    if fit.grid is not None:
        details["grid_steps"] = np.where(fit.limits.limited, 0.0, fit.grid.steps)


def new_attributes(fit: Fit) -> dict[str, Any]:
    """The attributes that a fit gains or corrects, named without "_"."""
    values, training, n_parameters = fit.values, fit.training, fit.n_parameters
    if training is None:
        return {"n_parameters": n_parameters}

    def as_recorded(record: Any) -> float:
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
        unknown = fit.method.shrinks and values["penalty"] > 0
        attributes["penalty_sizes"] = np.full(
            fit.family.n_components, np.nan if unknown else 1.0
        )
    return attributes


def upgrade_candidate_record(record: dict[str, Any], winner: Fit) -> None:
    """Bring an entry of a selector's ``results_`` up to date, in place.

    A candidate that lost was not kept. Its count of parameters is read back from its AIC as
    if its components had equal weights.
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
    if not (method.shrinks and total > 0) or record["failed"]:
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
    """Turn the range to which format 7 clipped constant columns into their record, in place."""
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
    """Note the variances that are at the floor of their rounding step, in place.

    The other floors were not kept before format 8, and cannot be told without the data.
    """
    if "covariances" in fit.values and fit.training and not fit.method.fixed:
        floored = fit.family.variances(fit.params) <= AT_THE_FLOOR * fit.resolution**2 / 4
        if floored.any():
            details["floored"] = np.argwhere(floored)
