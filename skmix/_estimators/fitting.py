"""From what a method found to an estimator's attributes and warnings."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import entr
from sklearn.exceptions import ConvergenceWarning

from .._data.sample import Sample
from .._engine.model import Pile
from .._engine.passes import log_likelihood, posterior
from .._engine.workers import Workers
from .._families.degeneracy import NO_ROWS
from .._methods.base import Method, Result
from .._typing import Array

_MOST_FOR_ENTROPY = 10_000  # parameters
_PILE = 20  # so many equal values at a column's end suggest a limit,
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
    heights: Any = [maximum.log_likelihood for maximum in maxima]
    if None in heights:
        heights = log_likelihood(
            family, sample, np.array([m.params for m in maxima]), workers
        )
    parameters = [method.restore(family, m.params, sample.scaling) for m in maxima]
    records = [
        {
            **values,
            "objective": float(
                maximum.objective + (jacobian + result.offset) / sample.total
            ),
            "log_likelihood": float(height + jacobian),
            "n_starts": maximum.n_starts,
            "spurious": bool(maximum.degeneracy.fault),
            "reason": maximum.degeneracy.fault,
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
        "maxima": sorted(records, key=lambda record: -record["objective"]),
        "resolution": sample.scaling.resolution.copy(),
        **result.attributes,
    }


def fitted_details(sample: Sample, result: Result) -> dict[str, Any]:
    """What a fit keeps beside its attributes."""
    scaling = sample.scaling
    # A column's centre is one of its values, and so lies on any rounding grid.
    details = {"grid_point": scaling.origin, "total": sample.total, **result.details}
    details["entropy"] = _entropy(sample, result)
    if (scaling.grid_steps != scaling.resolution).any():
        details["grid_steps"] = scaling.grid_steps
    if result.best.degeneracy.pile:
        details["pile_excess"] = result.family.pile_excess(sample, result.best.params)
    constant = scaling.residual > 0
    constant[list(scaling.slopes)] = False
    if constant.any():
        # After n equal values, the chance of another is about 1 / n, however far off it is.
        reach = np.where(
            constant, scaling.residual * np.sqrt(2 * np.log(sample.total)), np.inf
        )
        details["limits"] = scaling.origin + np.outer([-1, 1], reach)
    return details


def _entropy(sample: Sample, result: Result) -> float:
    """That of the memberships, for the summary's ICL; NaN where it would take a costly pass."""
    family = result.family
    if sample.subsample is not sample or family.size > _MOST_FOR_ENTROPY:
        return np.nan
    out = posterior(family, result.best.params, sample.columns, family.n_parts)
    shares = out[1:, : sample.n_rows]
    shares[family.n_classes - 1] = shares[family.n_classes - 1 :].sum(axis=0)
    return float(entr(shares[: family.n_classes]).sum(axis=0) @ sample.counts)


def warnings_for(
    method: Method, sample: Sample, result: Result, column_names: Sequence[Any]
) -> list[Warning]:
    """What the user should be warned of."""
    notes, best = [], result.best
    if redundant := sample.scaling.redundant:
        faults = [f"column {column_names[f]!r} {how}" for f, how in redundant.items()]
        notes.append(
            f"In X, {'; '.join(faults)}. Such a column says nothing about the groups "
            "and distorts the likelihood. Remove it."
        )
    if sample.n_rows < method.n_components:
        notes.append(
            f"X has only {sample.n_rows} distinct row(s), fewer than "
            f"n_components={method.n_components}. Use fewer components."
        )
    elif result.family.split(best.params).weights.min() * sample.total < NO_ROWS:
        notes.append("A component of the fit holds no rows. Use fewer components.")
    if (pile := best.degeneracy.pile) and not best.degeneracy.collapsed:
        notes.append(
            f"A component of {pile.n_rows:.0f} rows rests on one repeated value, "
            f"{_place(sample, pile, column_names)}, so its spread there is not measured. "
            "That is right if these rows are a group, as behind a mask. If the value stands "
            "for missing data, replace it by NaN." + _AT_A_LIMIT * _is_extreme(sample, pile)
        )
    elif best.degeneracy.reason:
        notes.append(
            f"The fit is spurious: {best.degeneracy.reason}. Use fewer components, remove "
            "outliers, or set resolution to the rounding step."
        )
    undeclared = method.takes_limits and not pile and not sample.censored_weight
    if undeclared and (end := _pile_at_an_end(sample)):
        notes.append(
            f"{end.n_rows:.0f} rows have the same extreme value, "
            f"{_place(sample, end, column_names)}, and the fit takes it as exact.{_AT_A_LIMIT}"
        )
    found: list[Warning] = [UserWarning(note) for note in notes + result.notes]
    if not best.converged and method.max_iter:
        found.append(
            ConvergenceWarning(
                f"EM did not converge in max_iter={method.max_iter} steps. Raise max_iter "
                "or tol, or use fewer components."
            )
        )
    return found


def _place(sample: Sample, pile: Pile, column_names: Sequence[Any]) -> str:
    f, scale = sample.scaling.kept[pile.column], sample.scaling.scale[pile.column]
    value = sample.scaling.origin[f] + scale * pile.value
    value = round(value / scale, 12) and value  # an exact 0 stays so
    return f"{value:g} in column {column_names[f]!r}"


def _is_extreme(sample: Sample, pile: Pile) -> bool:
    scaling, f = sample.scaling, sample.scaling.kept[pile.column]
    ends = (scaling.bounds[f] - scaling.origin[f]) / scaling.scale[pile.column]
    return bool(np.isclose(ends, pile.value, rtol=1e-9, atol=1e-9).any())


def _pile_at_an_end(sample: Sample) -> Pile | None:
    """A least or greatest value that is far commoner than any other in its column."""
    for f, (values, counts) in enumerate(
        sample.ties if sample.most_repeats >= _PILE else ()
    ):
        if counts.size > 0 and sample.scaling.step[f] < _FINE:
            pile = Pile(f, values[counts.argmax()], counts.max())
            next_most = np.sort(counts)[-2] if counts.size > 1 else 1.0
            common = pile.n_rows >= max(_PILE, 0.02 * sample.total, 10 * next_most)
            if common and _is_extreme(sample, pile):
                return pile
    return None


def warn_caller(found: Iterable[Warning]) -> None:
    """Give warnings, at the line that called into skmix."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("skmix."):
        frame, level = frame.f_back, level + 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)
