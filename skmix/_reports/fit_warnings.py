"""The warnings about a fit that has just been made, and how they reach the caller."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.sample import Sample
from .._engine.distributed import is_lazy
from .._engine.model import PointMass
from .._families.degeneracy import NO_ROWS
from .._methods.base import Method, Result
from .._methods.fit import Fit

_SMALL_SHARE = 0.1  # of an average component's rows
_MOST_NAMED = 10  # rows in a warning
_MANY = 20  # so many equal values at a column's end suggest a limit,
_FINE = 0.2  # unless its rounding step is above this share of its spread
_AT_A_LIMIT = (
    " If it is a floor or a ceiling of the instrument, declare it in the detection_limits of "
    "PenalizedGaussianMixture or ExponentialMixture."
)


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
