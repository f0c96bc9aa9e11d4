"""From what a method found to an estimator's attributes and warnings."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.constant_columns import ConstantColumns
from .._data.rows import Rows
from .._data.sample import Sample
from .._engine.distributed import is_lazy
from .._engine.model import PointMass
from .._engine.passes import memberships, statistics
from .._engine.workers import Workers
from .._families.base import as_recorded
from .._families.degeneracy import NO_ROWS
from .._methods.base import Method, Result
from .._methods.fit import Fit
from .._search.maxima import Maximum
from .._typing import Array

_SMALL_SHARE = 0.1  # of an average component's rows
_MOST_NAMED = 10  # rows in a warning
_MANY = 20  # so many equal values at a column's end suggest a limit,
_FINE = 0.2  # unless its rounding step is above this share of its spread
_AT_A_LIMIT = (
    " If it is a floor or a ceiling of the instrument, declare it in the detection_limits of "
    "PenalizedGaussianMixture or ExponentialMixture."
)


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


def warnings_for(
    method: Method, sample: Sample, result: Result, column_names: Sequence[Any]
) -> list[Warning]:
    """What the user should be warned of."""
    notes, best = [], result.best
    if redundant := sample.scaling.redundant:
        reasons = [f"column {column_names[f]!r} {how}" for f, how in redundant.items()]
        notes.append(
            f"In X, {'; '.join(reasons)}. Such a column says nothing about the groups "
            "and distorts the likelihood. Remove it."
        )
    if sample.n_rows < method.n_components:
        notes.append(
            f"X has only {sample.n_rows} distinct row(s), fewer than "
            f"n_components={method.n_components}. Use fewer components."
        )
    elif result.family.split(best.params).weights.min() * sample.total < NO_ROWS:
        notes.append("A component of the fit holds no rows. Use fewer components.")
    if (mass := best.degeneracy.point_mass) and not best.degeneracy.collapsed:
        limit = _AT_A_LIMIT if _is_extreme(sample, mass) else ""
        notes.append(
            f"A component of {mass.n_rows:.0f} rows rests on one repeated value, "
            f"{_place(sample, mass, column_names)}, so its spread there is not measured. "
            "That is right if these rows are a group, as behind a mask. If the value stands "
            f"for missing data, replace it by NaN.{limit}"
        )
    elif best.degeneracy.reason:
        notes.append(
            f"The fit is spurious: {best.degeneracy.reason}. Use fewer components, remove "
            "outliers, or set resolution to the rounding step."
        )
    undeclared = method.takes_limits and not mass and not sample.censored_weight
    if undeclared and (end := _point_mass_at_an_end(sample)):
        notes.append(
            f"{end.n_rows:.0f} rows have the same extreme value, "
            f"{_place(sample, end, column_names)}, and the fit takes it as exact.{_AT_A_LIMIT}"
        )
    found: list[Warning] = [UserWarning(note) for note in notes + result.notes]
    given_up = best.degeneracy.reason and best.n_iter < method.max_iter
    if not best.converged and method.max_iter and not given_up:
        found.append(
            ConvergenceWarning(
                f"EM did not converge in max_iter={method.max_iter} steps. Raise max_iter "
                "or tol, or use fewer components."
            )
        )
    return found


def outlying_rows(fit: Fit, X: Any, n_distinct: int) -> list[Warning]:
    """A warning that names any few rows that have a component to themselves.

    That is one row, or fewer rows than features if the average component has many more.
    """
    assert fit.training is not None
    counts = fit.values["weights"] * fit.training.total
    few = min(fit.n_features - 1, counts.mean() * _SMALL_SHARE, _MOST_NAMED)
    small = np.flatnonzero(counts < max(few, 1) + 0.5)
    if not small.size or n_distinct <= counts.size or is_lazy(X):
        return []
    rows = np.flatnonzero(np.isin(fit.predict(X), small)).tolist()
    if not rows:
        return []
    most = max(round(counts[small].max()), 1)
    held = "one row" if most == 1 else f"only {most} rows"
    places = (
        f"{'row' if len(rows) == 1 else 'rows'} {', '.join(map(str, rows[:_MOST_NAMED]))}"
    )
    return [
        UserWarning(
            f"A component of the fit holds {held}: see {places} of X, counting from 0. If "
            "such a row is an outlier, remove it or use NoiseUniformMixture."
        )
    ]


def _place(sample: Sample, mass: PointMass, column_names: Sequence[Any]) -> str:
    f, scale = sample.scaling.kept[mass.column], sample.scaling.scale[mass.column]
    value = sample.scaling.origin[f] + scale * mass.value
    if round(value / scale, 12) == 0:  # an exact 0 stays so
        value = 0.0
    return f"{value:g} in column {column_names[f]!r}"


def _is_extreme(sample: Sample, mass: PointMass) -> bool:
    scaling, f = sample.scaling, sample.scaling.kept[mass.column]
    ends = (scaling.bounds[f] - scaling.origin[f]) / scaling.scale[mass.column]
    return bool(np.isclose(ends, mass.value, rtol=1e-9, atol=1e-9).any())


def _point_mass_at_an_end(sample: Sample) -> PointMass | None:
    """A least or greatest value that is far commoner than any other in its column."""
    for f, (values, counts) in enumerate(
        sample.ties if sample.most_repeats >= _MANY else ()
    ):
        if counts.size > 0 and sample.scaling.step[f] < _FINE:
            mass = PointMass(f, values[counts.argmax()], counts.max())
            next_most = np.sort(counts)[-2] if counts.size > 1 else 1.0
            common = mass.n_rows >= max(_MANY, 0.02 * sample.total, 10 * next_most)
            if common and _is_extreme(sample, mass):
                return mass
    return None


def warn_caller(found: Iterable[Warning]) -> None:
    """Give warnings, at the line that called into skmix."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("skmix."):
        frame, level = frame.f_back, level + 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)
