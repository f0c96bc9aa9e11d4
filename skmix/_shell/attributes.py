"""Turn the result of a method's search into an estimator's fitted attributes and details.

``MixtureCore._store_result`` calls these functions as the last step of a fit. The details are
the private values that an estimator keeps beside its public attributes; see ``stored``.
"""

from typing import Any

import numpy as np

from .._data.constant_columns import ConstantColumns
from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.distributed import is_lazy
from .._engine.passes import statistics
from .._engine.workers import Workers
from .._families.base import as_recorded
from .._families.protocols import rows_worth_compiling
from .._methods.base import Method, Result
from .._methods.criteria import RowSums, add_sums
from .._methods.fit import Fit
from .._search.maxima import Maximum
from .._typing import Array
from . import lazy

# Rows times features that one task scores at once, which bounds the memory.
_VALUES_PER_TASK = 2**16


def training_sums(fit: Fit, sample: Sample, rows: Rows, workers: Workers) -> RowSums:
    """Return the training data's log-likelihood, entropy and other ``RowSums`` under ``fit``.

    Weights are taken as counts, and the log-likelihood is in the data's units. ``rows`` are the
    validated rows from which ``sample`` was made. If the sample has lost no information, its
    distinct rows are scored instead, since they may be far fewer, and are always in the same
    order.
    """
    n_features = fit.n_features
    rows_per_task = max(
        _VALUES_PER_TASK // n_features, 2 * rows_worth_compiling(n_features)
    )

    def on_piece(start: int) -> RowSums:
        return fit.checked_sums(
            sample.in_data_units(slice(start, start + rows_per_task)), True
        )

    if sample.is_lossless:
        return add_sums(
            workers.on_threads(on_piece, range(0, sample.n_rows, rows_per_task))
        )
    sums = (lazy.sum_rows if is_lazy(rows.X) else Fit.sums)(fit, rows, True)
    factor, _ = sample.details.get("weighting", (1.0, None))
    return RowSums._make([*(factor * each for each in sums[:-1]), sums.n_weighted])


def search_attributes(
    method: Method, sample: Sample, result: Result, log_likelihood: float, workers: Workers
) -> dict[str, Any]:
    """Return the fitted attributes that describe the search, by name without the final "_".

    The keys are "converged", "n_iter", "lower_bound", "log_likelihood", "log_evidence" and
    "maxima". The last has a dict for each maximum, highest objective first.

    ``log_likelihood`` is that of the chosen maximum, in the data's units. The search worked in
    standardised coordinates, so its log-likelihoods, objectives and evidence are all moved by
    the shift that takes the chosen maximum to this value.
    """
    best, family = result.best, result.family
    maxima = [best, *(maximum for maximum in result.maxima if maximum is not best)]
    log_likelihoods, log_evidence = _standardized_likelihoods(
        method, sample, result, maxima, workers
    )
    shift = log_likelihood - log_likelihoods[0]
    records = [
        {
            **method.restore(family, maximum.params, sample.scaling),
            "objective": float(maximum.objective + (shift + result.offset) / sample.total),
            "log_likelihood": float(
                log_likelihood + (working_log_likelihood - log_likelihoods[0])
            ),
            "n_starts": maximum.n_starts,
            "spurious": bool(maximum.degeneracy.reason_unless_a_group),
            "reason": maximum.degeneracy.reason_unless_a_group,
            "selected": maximum is best,
            **maximum.details,
        }
        for maximum, working_log_likelihood in zip(maxima, log_likelihoods)
    ]
    return {
        "converged": bool(best.converged),
        "n_iter": int(best.n_iter),
        "lower_bound": records[0]["objective"],
        "log_likelihood": records[0]["log_likelihood"],
        "log_evidence": float(log_evidence + shift),
        "maxima": sorted(records, key=lambda record: -record["objective"]),
    }


def _standardized_likelihoods(
    method: Method, sample: Sample, result: Result, maxima: list[Maximum], workers: Workers
) -> tuple[Array, float]:
    """Return the log-likelihood of each of ``maxima``, and the log evidence of the first.

    The log-likelihoods have shape (n_maxima,), and are totals for the values as recorded, which
    allows for rounding. Both results are in standardised coordinates. ``maxima[0]`` must be the
    chosen maximum. If the search gave no evidence, it is the log-likelihood plus the log Occam
    factor (docs/evidence.md, "The approximation").
    """
    params = np.array([maximum.params for maximum in maxima])
    log_likelihoods: Any = [maximum.log_likelihood for maximum in maxima]
    if None in log_likelihoods or result.log_evidence is None:
        pass_statistics = statistics(result.family, sample, params, workers)
        log_likelihoods = pass_statistics[:, -1]
    log_likelihoods = as_recorded(result.family, sample, params, np.array(log_likelihoods))
    log_evidence = result.log_evidence
    if log_evidence is None:
        family = method.fitted_family(sample.scaling, result.details)
        with np.errstate(all="ignore"):
            log_evidence = log_likelihoods[0] + family.log_occam_factor(
                sample, pass_statistics[0], params[0]
            )
    return log_likelihoods, float(log_evidence)


def fitted_details(method: Method, sample: Sample, result: Result) -> dict[str, Any]:
    """Return the private details that a fit keeps beside its public attributes, by name.

    They are the rounding grid, the total weight, an empty list for the warnings, and the
    details of the sample and of the search. Point masses, floors, the gain from an uneven grid,
    and dependent or constant columns have an entry only if the fit has any. The caller adds the
    entropy and the classification table, which need a pass over the rows.
    """
    scaling = sample.scaling
    details = {
        # A column's centre is one of its values, and so lies on any rounding grid.
        "grid_point": scaling.origin,
        "grid_steps": np.where(scaling.residual > 0, 0.0, scaling.grid_steps),
        "total": sample.total,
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
    """Return a dict that says where a floor has set the chosen fit; empty if none has.

    Its one key is "floored" or "floor_binds". "floored" has a row (component, column of X) for
    each variance that is at its floor and was not fixed, shape (n_floored, 2), with components
    numbered as in ``means_``. "floor_binds" is True if a floor holds a covariance matrix only
    along a combination of columns.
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
