"""Warnings about a fit that has just been made, and the function that issues them.

At the end of ``fit``, an estimator collects its warnings as objects and passes them to
``warn_caller``. The selector can thus hold back those of the candidates that lose.
"""

import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.sample import Sample
from .._data.validation import check_censored
from .._engine.distributed import is_lazy
from .._engine.model import PointMass
from .._families.degeneracy import MAX_EMPTY_COUNT
from .._methods.base import Method, Result
from .._methods.fit import Fit

# A component of several rows may be outliers only below this share of an average one's rows.
_SMALL_COMPONENT_SHARE = 0.1
_MAX_NAMED_ROWS = 10  # in one warning; a larger component is not reported as outliers
# At least this many ties at a column's minimum or maximum suggest a detection limit.
_MIN_TIES_AT_LIMIT = 20
# A standardised rounding step of this size or more explains such ties without a limit.
_MAX_STEP_FOR_LIMIT = 0.2
_DETECTION_LIMIT_HINT = (
    " If it is a floor or a ceiling of the instrument, declare it in the detection_limits of "
    "PenalizedGaussianMixture or ExponentialMixture."
)


def collect_fit_warnings(
    method: Method, sample: Sample, result: Result, column_names: Sequence[Any]
) -> list[Warning]:
    """Return the warnings about the chosen maximum and its data, without issuing them.

    They cover redundant columns, too few rows, an empty component, a component on a repeated
    value, a spurious fit, an undeclared detection limit, the method's notes in ``result``, and
    EM that did not converge. ``column_names`` has a name or an index for each column of X.
    """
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
    elif result.family.split(best.params).weights.min() * sample.total < MAX_EMPTY_COUNT:
        notes.append("A component of the fit holds no rows. Use fewer components.")
    if (mass := best.degeneracy.point_mass) and not best.degeneracy.collapsed:
        can_declare_limit = _is_extreme(sample, mass) and not sample.scaling.n_discrete
        hint = _DETECTION_LIMIT_HINT if can_declare_limit else ""
        hint += _zeros_hint(method, sample, mass, column_names)
        notes.append(
            f"A component of {mass.n_rows:.0f} rows rests on one repeated value, "
            f"{_describe_point_mass(sample, mass, column_names)}, so its spread there is not "
            "measured. That is right if these rows are a group, as behind a mask. If the "
            f"value stands for missing data, replace it by NaN.{hint}"
        )
    elif best.degeneracy.reason:
        hint = _zeros_hint(method, sample, mass, column_names) if mass else ""
        notes.append(
            f"The fit is spurious: {best.degeneracy.reason}. Use fewer components, remove "
            f"outliers, or set resolution to the rounding step.{hint}"
        )
    may_have_undeclared_limit = (
        method.takes_limits and not mass and not sample.censored_weight
    )
    if may_have_undeclared_limit and (extreme := _point_mass_at_extreme(sample)):
        notes.append(
            f"{extreme.n_rows:.0f} rows have the same extreme value, "
            f"{_describe_point_mass(sample, extreme, column_names)}, and the fit takes it as "
            f"exact.{_DETECTION_LIMIT_HINT}{_zeros_hint(method, sample, extreme, column_names)}"
        )
    fit_warnings: list[Warning] = [UserWarning(note) for note in notes + result.notes]
    stopped_as_spurious = best.degeneracy.reason and best.n_iter < method.max_iter
    if not best.converged and method.max_iter and not stopped_as_spurious:
        fit_warnings.append(
            ConvergenceWarning(
                f"EM did not converge in max_iter={method.max_iter} steps. Raise max_iter "
                "or tol, or use fewer components."
            )
        )
    return fit_warnings


def outlier_warnings(
    fit: Fit, X: Any, n_distinct: int, censored: Any = None
) -> list[Warning]:
    """Return a list with one warning that names the rows of tiny components, or an empty list.

    A component is tiny if it holds one row, or a few rows that are fewer than the continuous
    features and far fewer than the average component holds. ``X`` is the validated training
    data, with ``n_distinct`` distinct rows. There is no warning for a Dask array, or if there
    are no more distinct rows than components.
    """
    assert fit.training is not None
    counts = fit.values["weights"] * fit.training.total
    n_discrete = fit.schema.n_discrete if fit.schema else 0
    max_small_count = min(
        fit.n_features - n_discrete - 1,
        counts.mean() * _SMALL_COMPONENT_SHARE,
        _MAX_NAMED_ROWS,
    )
    small = np.flatnonzero(counts < max(max_small_count, 1) + 0.5)
    if not small.size or n_distinct <= counts.size or is_lazy(X):
        return []
    marks = None if censored is None else check_censored(censored, len(X))
    rows = np.flatnonzero(np.isin(fit.predict(X, marks), small)).tolist()
    if not rows:
        return []
    largest_count = max(round(counts[small].max()), 1)
    size_text = "one row" if largest_count == 1 else f"only {largest_count} rows"
    rows_text = (
        f"{'row' if len(rows) == 1 else 'rows'} "
        f"{', '.join(map(str, rows[:_MAX_NAMED_ROWS]))}"
    )
    alternative = "fewer components" if n_discrete else "NoiseUniformMixture"
    return [
        UserWarning(
            f"A component of the fit holds {size_text}: see {rows_text} of X, counting from "
            f"0. If such a row is an outlier, remove it or use {alternative}."
        )
    ]


def _describe_point_mass(
    sample: Sample, mass: PointMass, column_names: Sequence[Any]
) -> str:
    """Return a point mass as text in the data's units, such as "0 in column 'income'"."""
    name = column_names[sample.scaling.kept[mass.column]]
    return f"{_value_in_data_units(sample, mass):g} in column {name!r}"


def _value_in_data_units(sample: Sample, mass: PointMass) -> float:
    """Return the value of a point mass in the data's units, in which an exact 0 stays so."""
    f, scale = sample.scaling.kept[mass.column], sample.scaling.scale[mass.column]
    value = float(sample.scaling.origin[f] + scale * mass.value)
    return 0.0 if round(value / scale, 12) == 0 else value


def _zeros_hint(
    method: Method, sample: Sample, mass: PointMass, column_names: Sequence[Any]
) -> str:
    """Return a sentence on how to model a point mass at 0 beside Gaussians, or else ""."""
    if not method.is_symmetric or _value_in_data_units(sample, mass) != 0:
        return ""
    name = column_names[sample.scaling.kept[mass.column]]
    return (
        " If 0 means none, as of an amount, give it a probability of its own with "
        f"MixedTypeMixture(feature_types={{{name!r}: 'zero_inflated'}})."
    )


def _is_extreme(sample: Sample, mass: PointMass) -> bool:
    """Return True if the point mass lies on the minimum or the maximum of its column."""
    scaling, f = sample.scaling, sample.scaling.kept[mass.column]
    extremes = (scaling.bounds[f] - scaling.origin[f]) / scaling.scale[mass.column]
    return bool(np.isclose(extremes, mass.value, rtol=1e-9, atol=1e-9).any())


def _point_mass_at_extreme(sample: Sample) -> PointMass | None:
    """Return a column's minimum or maximum if it is far commoner than any other value there.

    The result is for the first such feature that is not coarsely rounded, in standardised
    coordinates. Return None if there is no such feature.
    """
    for f, (values, counts) in enumerate(
        sample.ties if sample.max_tie_count >= _MIN_TIES_AT_LIMIT else ()
    ):
        if counts.size > 0 and sample.scaling.step[f] < _MAX_STEP_FOR_LIMIT:
            mass = PointMass(f, values[counts.argmax()], counts.max())
            second_count = np.sort(counts)[-2] if counts.size > 1 else 1.0
            is_common = mass.n_rows >= max(
                _MIN_TIES_AT_LIMIT, 0.02 * sample.total, 10 * second_count
            )
            if is_common and _is_extreme(sample, mass):
                return mass
    return None


def warn_caller(pending: Iterable[Warning]) -> None:
    """Issue each warning, attributed to the line of user code that called into skmix."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("skmix."):
        frame, level = frame.f_back, level + 1
    for warning in pending:
        warnings.warn(warning, stacklevel=level)
