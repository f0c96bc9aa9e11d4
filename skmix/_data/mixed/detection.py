"""Decide each column's type, find its levels, and refuse what cannot be a feature.

``infer_schema`` is called once in a fit, between reading the table and coding it. Rows count by
their weights throughout, so a weight of 2 acts as a repeat and a weight of 0 as a removal.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..._typing import Array
from ..misread import is_number, misread_numbers
from .level_codes import spelling_free_codes
from .reading import TableColumn
from .schema import FEATURE_TYPES, Feature, Schema, checked_counts, finite_numbers

MAX_LEVELS = 1000
# Text with at least so many levels, and fewer than two rows for each, is an identifier.
_MIN_IDENTIFIER_LEVELS = 10
# Text that looks like numbers is suspect above the first number of levels, and refused above
# the second. Below those it is ratings, months or codes.
_SUSPECT_NUMERIC_LEVELS, _REFUSED_NUMERIC_LEVELS = 10, 20
_N_ROWS_EXAMINED = 500  # for signs of such numbers
# Zeros are a point mass if they outnumber their neighbouring values by this factor, and by this
# many standard deviations more.
_ZERO_EXCESS_FACTOR, _ZERO_EXCESS_SIGMAS = 3.0, 3.0


def infer_schema(
    columns: Sequence[TableColumn],
    feature_types: Any,
    counts: Array | None,
    library: str | None,
) -> tuple[Schema, list[str]]:
    """Return the schema of a training table, and the text of any warnings about it.

    ``feature_types`` is the estimator's parameter, and ``counts`` has the rows' weights, of
    shape (n_rows,), or is None. ``library`` is that of the frame, or None for an array.
    """
    counts = np.ones(len(columns[0])) if counts is None else counts
    declared = _declared_types(feature_types, [column.name for column in columns])
    types = [
        _detected_type(column, counts) if given == "auto" else given
        for column, given in zip(columns, declared)
    ]
    # Gaussians can leave a constant column out only if they have another one.
    if not any(t in ("continuous", "zero_inflated") for t in types):
        types = ["categorical" if t == "constant" else t for t in types]
    types = ["continuous" if t == "constant" else t for t in types]

    features, notes, level_indices = [], [], {}
    for f, (column, feature_type) in enumerate(zip(columns, types)):
        if feature_type == "categorical":
            feature, level_indices[f] = _categorical_feature(column, counts)
            notes += _check_levels(column, feature, counts, declared[f] != "auto")
        else:
            feature = _numeric_feature(column, feature_type, counts)
        features.append(feature)
    others = [c.as_numbers() for f, c in enumerate(columns) if f not in level_indices]
    all_codes = spelling_free_codes(list(level_indices.values()), others, counts)
    for f, codes in zip(level_indices, all_codes):
        by_code = np.array(features[f].overall)[np.argsort(codes)]
        features[f] = replace(features[f], codes=codes.tolist(), overall=by_code.tolist())
    return Schema(features, float(counts.sum()), library), notes


def _declared_types(feature_types: Any, names: list[Any]) -> list[str]:
    """Return the type that the parameter gives each column, or "auto"."""
    if isinstance(feature_types, str):
        types = [feature_types] * len(names)
    elif hasattr(feature_types, "items"):  # a dict, or a pandas series indexed by column
        types = ["auto"] * len(names)
        for key, feature_type in feature_types.items():
            types[_position_of(key, names)] = feature_type
    elif len(types := list(feature_types)) != len(names):
        raise ValueError(
            f"feature_types lists {len(types)} types, but X has {len(names)} columns. Give one "
            "for each, or a dict for some."
        )
    for name, feature_type in zip(names, types):
        if not isinstance(feature_type, str) or feature_type not in (
            "auto",
            *FEATURE_TYPES,
        ):
            raise ValueError(
                f"feature_types gives column {name!r} the type {feature_type!r}. Use 'auto', "
                f"{', '.join(map(repr, FEATURE_TYPES))}."
            )
    return [str(feature_type) for feature_type in types]


def _position_of(key: Any, names: list[Any]) -> int:
    """Return the position of the column with this name, or else at this position."""
    if key in names:
        return names.index(key)
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key)
    raise ValueError(
        f"feature_types has the key {key!r}, which is neither the name nor the position of "
        f"one of the {len(names)} columns of X. The first are {names[:10]}."
    )


def _detected_type(column: TableColumn, counts: Array) -> str:
    """Return the type that "auto" gives a column, or "constant" for a single number."""
    if column.numbers is None:
        return "categorical"
    is_seen = ~np.isnan(finite_numbers(column)) & (counts > 0)
    values, counts = column.numbers[is_seen], counts[is_seen]
    if not values.size:
        raise ValueError(_nothing_observed(column.name))
    lowest, highest = values.min(), values.max()
    if lowest == highest:
        return "constant"
    if ((values == lowest) | (values == highest)).all():
        return "categorical"
    return "zero_inflated" if has_point_mass_at_zero(values, counts) else "continuous"


def has_point_mass_at_zero(values: Array, counts: Array) -> bool:
    """Return True if 0 is far commoner than the values next to it would suggest.

    ``values`` has no gaps, and ``counts`` are their weights; both have the shape (n_rows,). The
    zeros of a rating scale or of a rounded measurement are about as common as their neighbours,
    and so are no point mass. A neighbour that lies further from 0 than values usually lie from
    each other suggests proportionally fewer zeros.
    """
    n_zeros = counts[values == 0].sum()
    if n_zeros < _ZERO_EXCESS_FACTOR + _ZERO_EXCESS_SIGMAS - 1e-6:
        return False
    others = np.unique(values[values != 0])
    if others.size < 2:
        return False
    usual_gap, above = np.median(np.diff(others)), others.searchsorted(0.0)
    expected = 1.0
    for neighbour in others[max(above - 1, 0) : above + 1]:
        closeness = min(usual_gap / abs(neighbour), 1.0)
        expected = max(expected, closeness * counts[values == neighbour].sum())
    limit = _ZERO_EXCESS_FACTOR * expected + _ZERO_EXCESS_SIGMAS * math.sqrt(expected)
    return bool(n_zeros > limit - 1e-6)


def _numeric_feature(column: TableColumn, feature_type: str, counts: Array) -> Feature:
    """Return the feature for a continuous, zero-inflated or count column."""
    feature, numbers = (
        Feature(column.name, feature_type, column.storage),
        finite_numbers(column),
    )
    counts = counts * ~np.isnan(numbers)
    if not (total := counts.sum()):
        raise ValueError(_nothing_observed(column.name))
    if feature_type == "count":
        n_events = counts @ np.nan_to_num(checked_counts(column.name, numbers))
        return replace(feature, overall=[float(max(n_events, 0.5) / total)])
    if feature_type == "zero_inflated":
        if not counts[numbers != 0].any():
            raise ValueError(f"Column {column.name!r} of X has no value but 0. Remove it.")
        zero_share = float(max(counts[numbers == 0].sum(), 0.5) / total)
        return replace(feature, overall=[1 - zero_share, zero_share])
    return feature


def _categorical_feature(column: TableColumn, counts: Array) -> tuple[Feature, Array]:
    """Return the feature, still without codes, and each row's level or -1, shape (n_rows,).

    The feature's ``overall`` is in the order of its levels. Unused levels are left out.
    """
    if column.numbers is not None:
        finite_numbers(column)
    labels, index = column.as_labels()
    totals = np.bincount(index.astype(np.intp) + 1, counts, len(labels) + 1)[1:]
    if not (used := np.flatnonzero(totals)).size:
        raise ValueError(_nothing_observed(column.name))
    positions = np.full(len(labels) + 1, -1, np.int32)
    positions[used] = np.arange(used.size)
    levels, shares = [labels[i] for i in used], (totals[used] / totals.sum()).tolist()
    feature = Feature(column.name, "categorical", column.storage, levels, overall=shares)
    return feature, positions[index]


def _nothing_observed(name: Any) -> str:
    return f"In X, column {name!r} has no observed value: all are missing (NaN). Remove it."


def _check_levels(
    column: TableColumn, feature: Feature, counts: Array, is_declared: bool
) -> list[str]:
    """Return warnings about a categorical column's levels; raise if they cannot be levels.

    A column that the user has declared categorical is not suspected of being anything else.
    """
    name, n_levels = column.name, len(feature.levels)
    keep = f"If these are real levels, pass feature_types={{{name!r}: 'categorical'}}."
    notes = []
    if not is_declared and (problem := _numbers_as_text(column, feature.levels)):
        message = (
            f"Column {name!r} of X has {n_levels} levels that look like numbers. "
            f"{problem} {keep}"
        )
        if column.storage == "text" and n_levels > _REFUSED_NUMERIC_LEVELS:
            raise ValueError(message)
        notes.append(message)
    n_rows = counts[column.as_labels()[1] >= 0].sum()
    if not is_declared and n_levels >= _MIN_IDENTIFIER_LEVELS and n_levels > n_rows / 2:
        raise ValueError(
            f"Column {name!r} of X has {n_levels} different values in {n_rows:.0f} rows, like "
            f"an identifier or free text, and so says nothing about groups. Drop it. {keep}"
        )
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"Column {name!r} of X has {n_levels} levels, and the limit is {MAX_LEVELS}. Merge "
            "its rare levels into one, or drop it."
        )
    if n_levels == 1:
        notes.append(
            f"In X, column {name!r} is constant. Such a column says nothing about the groups. "
            "Remove it."
        )
    return notes + _near_duplicates(name, feature.levels)


def _numbers_as_text(column: TableColumn, levels: Sequence[Any]) -> str | None:
    """Return why many levels seem to be numbers that were read as text, or else None."""
    texts = [level for level in levels if isinstance(level, str)]
    with_digits = sum(any(map(str.isdigit, str(level))) for level in levels)
    if (
        not texts
        or len(levels) <= _SUSPECT_NUMERIC_LEVELS
        or with_digits <= len(levels) / 2
    ):
        return None
    if not all(map(is_number, texts)):
        # The first rows, and the first row of each level, show the cause in a long column too.
        cells, index = column.cells(), column.as_labels()[1]
        is_shown = np.arange(len(cells)) < _N_ROWS_EXAMINED
        is_shown[np.unique(index, return_index=True)[1]] = True
        cells[~is_shown] = None
        return misread_numbers(column.name, cells)
    if len(levels) > _REFUSED_NUMERIC_LEVELS:
        return "If they are amounts, convert the column to float."
    return None


def _near_duplicates(name: Any, levels: Sequence[Any]) -> list[str]:
    """Return a warning if two levels differ only in case or spaces, or else an empty list."""
    first_spelling: dict[str, Any] = {}
    for level in levels:
        other = first_spelling.setdefault("".join(str(level).split()).casefold(), level)
        if other is not level:
            return [
                f"In column {name!r} of X, the levels {other!r} and {level!r} differ only in "
                "case or spaces, and are fitted as different levels. If they are one, clean "
                "the column with .str.strip().str.lower()."
            ]
    return []
