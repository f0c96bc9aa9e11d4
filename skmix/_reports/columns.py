"""What a fit says of each of the user's columns, in one form for every estimator.

Summaries and plots read these profiles, so that they need not know how a mixed table is coded.
Noise terms have no profile.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._methods.fit import Fit
from .._typing import Array

# The mean of a zero-inflated column is no estimate for a component in which the column is
# mostly 0, and is something else in fewer rows than this.
MIN_NONZERO_ROWS = 5
_MAX_LEVELS = 12  # a column with more has its rarest levels pooled
_MAX_LEVEL_LENGTH = 40  # characters


@dataclass(frozen=True)
class ColumnProfile:
    """The components' parameters for one column of the user's table.

    Every array has the components along its first axis. A field is None if the column's type
    has no such parameter.
    """

    name: str
    type: str  # as in ``feature_types_``; "continuous" for every other estimator
    feature: int | None = None  # its index in ``means_``
    means: Array | None = (
        None  # of a zero-inflated column's values other than 0; or the rates
    )
    spreads: Array | None = None  # standard deviations, or the scales of Student components
    has_estimate: Array | None = None  # False where too few rows stand behind a mean
    is_constant: bool = False  # in the training data, apart from any zeros
    zero_probabilities: Array | None = None
    levels: Sequence[Any] = ()
    probabilities: Array | None = None  # (n_components, n_levels)


def column_profiles(fit: Fit) -> list[ColumnProfile]:
    """Return a profile for each column of the user's table, in the table's order."""
    values, schema = fit.values, fit.schema
    spreads = np.sqrt(fit.family.variances(fit.params))
    names = fit.feature_names or [f"x{f}" for f in range(fit.n_features)]
    constant = set(fit.constants.columns.tolist()) if fit.constants else set()
    numeric = [
        ColumnProfile(
            str(names[f]),
            "continuous",
            feature=f,
            means=values["means"][:, f],
            spreads=spreads[:, f],
            has_estimate=np.ones(len(spreads), bool),
            is_constant=f in constant,
        )
        for f in range(spreads.shape[1])
    ]
    if schema is None:
        return numeric
    profiles = dict(zip(schema.gaussian, numeric))
    for position in (*schema.leveled, *schema.counts):
        column, name = schema.features[position], names[schema.discrete_column(position)]
        if column.type == "categorical":
            probabilities = np.asarray(values["probabilities"][column.name])
            profiles[position] = ColumnProfile(
                name, column.type, levels=column.levels, probabilities=probabilities
            )
        elif column.type == "count":
            rates = np.asarray(values["rates"][column.name])
            profiles[position] = ColumnProfile(
                name, column.type, means=rates, spreads=np.sqrt(rates)
            )
        else:
            zero = np.asarray(values["zero_probabilities"][column.name])
            n_nonzero = schema.total * values["weights"] * (1 - zero)
            profiles[position] = replace(
                profiles[position],
                type=column.type,
                zero_probabilities=zero,
                has_estimate=(n_nonzero >= MIN_NONZERO_ROWS) | (zero <= 0.5),
            )
    return [profiles[position] for position in range(len(schema.features))]


def amount_label(column: ColumnProfile) -> str:
    """Return the label for a column's mean, which says so if that leaves out the zeros."""
    return f"{column.name} (if not 0)" if column.type == "zero_inflated" else column.name


def labelled_probabilities(column: ColumnProfile) -> list[tuple[str, Array]]:
    """Return a label and the components' probabilities, (n_components,), for each level.

    A zero-inflated column has the one level 0, and other numeric columns have none. Of more
    than ``_MAX_LEVELS`` levels, those that are likeliest in some component are kept in their
    order, and the rest are pooled in a last entry.
    """
    if column.zero_probabilities is not None:
        return [(f"{column.name} = 0", column.zero_probabilities)]
    if column.probabilities is None:
        return []
    by_level, n_levels = column.probabilities.T, len(column.levels)
    kept = np.arange(n_levels)
    if n_levels > _MAX_LEVELS:
        peaks = by_level.max(axis=1).round(6)  # rounding error must not break a tie
        kept = np.sort(np.argsort(-peaks, kind="stable")[: _MAX_LEVELS - 1])
    entries = [
        (f"{column.name} = {_level_text(column.levels[i])}", by_level[i])
        for i in kept.tolist()
    ]
    if n_pooled := n_levels - len(kept):
        pooled = np.delete(by_level, kept, axis=0).sum(axis=0)
        entries.append((f"{column.name}: {n_pooled} other levels", pooled))
    return entries


def _level_text(level: Any) -> str:
    """Return a level as it is spelled, in quotes if some of it would be invisible."""
    text = str(level)
    if not text or not text.isprintable() or text != " ".join(text.split()):
        text = repr(text)
    return shortened(text, _MAX_LEVEL_LENGTH)


def shortened(text: str, length: int) -> str:
    """Return ``text``, with dots for its middle if it has more than ``length`` characters."""
    if len(text) <= length:
        return text
    n_last = (length - 3) // 2
    return f"{text[: length - 3 - n_last]}...{text[-n_last:]}"
