"""Warnings about weights and columns that spoil a fit without any other sign.

The estimators call ``advice`` at the end of ``fit``, and the classifier and the detector call
``advice_for_subsets``. Neither changes the fit.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import entr

from .._data.rows import Rows
from .._data.sample import Sample
from .._data.validation import check_weights
from .._engine.distributed import is_lazy
from .._families.base import Family
from .._methods.base import Method, Result
from .._methods.fit import Fit
from .._methods.mixed.method import MixedMethod
from .._typing import Array

# These thresholds were chosen on simulations, in which under 1% of clean tables get any advice.
# A column without ties was not drawn at random if chance would give it more ties than this.
_MIN_EXPECTED_TIES = 10.0
_MAX_ROWS_FOR_SKEWNESS = 1000  # skewness is measured on a subsample of at most this size
_MIN_SKEWNESS = 1.5  # in absolute value, for a column to be tested for a long tail
# A column has a long tail only if a lognormal beats a Gaussian by this log-likelihood per row.
# Lognormal data whose logarithms have a standard deviation of 1 give 0.77.
_MIN_LOGNORMAL_GAIN = 0.5
_LARGE_MEAN_WEIGHT = 3.0  # fractional weights with a higher mean look like survey weights
# Fewer columns than this cannot identify latent classes, and in fewer rows than this a
# measurement may well have only two values.
_MIN_COLUMNS_FOR_FLAGS, _MIN_ROWS_FOR_FLAGS = 3, 20
_MAX_NAMED_COLUMNS = 5  # in one warning


def advice(
    method: Method, sample: Sample, result: Result, rows: Rows, names: Sequence[Any]
) -> Iterator[Warning]:
    """Yield warnings about weights that are not counts, row numbers, flags and long tails.

    ``sample`` was prepared from ``rows``, and ``result`` is what the search found in it.
    ``names`` has a name or an index for each column of X.
    """
    yield from _weight_and_row_number_warnings(sample, rows, names)
    if method.is_symmetric:
        yield from _flags_warning(sample, names)
        skewed = _skewed_features(result.family, sample, result.best.params)
        yield from _long_tail_warning(sample.scaling.kept[skewed], method, sample, names)


def advice_for_subsets(
    sample: Sample,
    rows: Rows,
    parts: Iterable[tuple[Fit, Rows]],
    names: Sequence[Any] | None,
) -> Iterator[Warning]:
    """Yield the warnings of ``advice``, each once, for a table that was fitted in subsets.

    ``sample`` and ``rows`` hold the entire table. ``parts`` pairs each fit with the subset of
    rows that it was made on, such as one class. If ``names`` is None, columns are named by
    index.
    """
    names = range(sample.scaling.n_columns) if names is None else names
    yield from _weight_and_row_number_warnings(sample, rows, names)
    parts = list(parts)
    method = parts[0][0].method
    if method.is_symmetric:
        yield from _flags_warning(sample, names)
    skewed_columns: set[int] = set()
    for fit, subset_rows in parts:
        if (
            fit.method.is_symmetric
            and fit.method.n_components > 1
            and sample.n_features > 1
        ):
            subset_sample = fit.method.load(subset_rows)
            family = fit.method.fitted_family(subset_sample.scaling, fit.values)
            skewed = _skewed_features(
                family, subset_sample, family.standardize(fit.values, subset_sample.scaling)
            )
            skewed_columns.update(subset_sample.scaling.kept[skewed].tolist())
    yield from _long_tail_warning(
        np.array(sorted(skewed_columns), int), method, sample, names
    )


def _weight_and_row_number_warnings(
    sample: Sample, rows: Rows, names: Sequence[Any]
) -> Iterator[Warning]:
    """Yield warnings if the weights are not counts, or if a column looks like a row number."""
    if _weights_are_not_counts(rows):
        yield UserWarning(
            f"sample_weight is read as counts of rows, but it has fractions and totals "
            f"{sample.total:.0f} for {len(rows.X)} rows. That makes chance clumps look like "
            "groups. If these are survey or importance weights, divide them by their mean."
        )
    # A row number does harm by hiding the groups in other columns, so one column is exempt.
    if sample.n_features > 1 and (features := _row_number_features(sample.numeric)):
        yield UserWarning(
            f"In X, {_columns_have_phrase(sample.scaling.kept[features], names)} evenly spaced "
            "values and repeats none, like a row number, an identifier or a time stamp. "
            "Components will be spent on cutting it into pieces. Drop it."
        )


def _flags_warning(sample: Sample, names: Sequence[Any]) -> Iterator[Warning]:
    """Yield a warning if most features have two values, and all are fitted as continuous."""
    if (
        sample.scaling.n_discrete
        or sample.n_features < _MIN_COLUMNS_FOR_FLAGS
        or sample.total < _MIN_ROWS_FOR_FLAGS
    ):
        return
    suspects = [  # which spares a pass over every other column
        f
        for f, (values, counts) in enumerate(sample.ties)
        if values.size <= 2 and counts.sum() >= _MIN_ROWS_FOR_FLAGS / 2
    ]
    flags = [f for f in suspects if _has_two_values(sample.recorded_transposed[f])]
    if len(flags) > sample.n_features / 2:
        subject = _columns_have_phrase(sample.scaling.kept[flags], names)
        yield UserWarning(
            f"X is mostly flags: {subject} only two values. Continuous components fit those "
            "badly, and can miss the groups. Use MixedTypeMixture(feature_types='auto'), alone "
            "or as the estimator of a selector, a classifier or a detector."
        )


def _has_two_values(values: Array) -> bool:
    """Return True if a column, of shape (n_rows,), has exactly two values besides NaN."""
    low, high = np.nanmin(values), np.nanmax(values)
    return bool(low < high and not ((low < values) & (values < high)).any())


def _long_tail_warning(
    columns: Array, method: Method, sample: Sample, names: Sequence[Any]
) -> Iterator[Warning]:
    """Yield one warning that names the skewed ``columns``, or nothing if there are none.

    ``columns`` holds indices into the columns of X, and not into the sample's features.
    """
    if columns.size:
        positive = (sample.scaling.bounds[columns, 0] > 0).all()
        cure = "np.log" if positive else "PowerTransformer"
        if isinstance(method, MixedMethod) and any(
            method.schema.coded_features[f].type == "zero_inflated" for f in columns
        ):
            cure = f"{'np.log1p' if positive else 'np.arcsinh'}, which keeps the zeros"
        yield UserWarning(
            f"In X, {_columns_have_phrase(columns, names)} so long a tail that the components "
            "mostly follow it, and can miss the groups. Transform such a column first, "
            f"with {cure}."
        )


def _columns_have_phrase(columns: Array, names: Sequence[Any]) -> str:
    """Return the subject and verb of a sentence about columns, such as "column 'age' has".

    ``columns`` holds indices into ``names``. Beyond the first few, columns are only counted.
    """
    shown = ", ".join(repr(names[f]) for f in columns[:_MAX_NAMED_COLUMNS].tolist())
    if len(columns) == 1:
        return f"column {shown} has"
    n_more = len(columns) - _MAX_NAMED_COLUMNS
    return f"each of the columns {shown}{f' and {n_more} more' if n_more > 0 else ''} has"


def _weights_are_not_counts(rows: Rows) -> bool:
    """Return True if the positive weights have a large mean and most of them are fractional.

    Return False if there are no weights, or if the rows are in a Dask array.
    """
    if rows.weights is None or is_lazy(rows.X):
        return False
    weights = check_weights(rows.weights, len(rows.X))
    weights = weights[weights > 0]
    return bool(
        weights.mean() > _LARGE_MEAN_WEIGHT
        and np.mean(np.abs(weights - np.rint(weights)) > 1e-3) > 0.5
    )


def _row_number_features(sample: Sample) -> list[int]:
    """Return the indices of the sample's features that look like row numbers.

    Such a feature repeats no value, yet fills so much of its rounding grid that chance would
    have given many ties: about n**2 / (2 m) for n rows on m grid points (the birthday problem).
    """
    scaling, n_rows = sample.scaling, sample.n_rows
    spans = np.ptp(scaling.bounds[scaling.kept], axis=1) / scaling.scale
    n_grid_points = spans / np.maximum(scaling.step, 1e-100) + 1
    ties_expected = (n_rows < n_grid_points + 0.5) & (
        n_rows**2 / 2 > _MIN_EXPECTED_TIES * n_grid_points
    )
    return [
        f
        for f in np.flatnonzero(ties_expected).tolist()
        if np.unique(sample.recorded_transposed[f]).size == n_rows
    ]


def _skewed_features(family: Family, sample: Sample, params: Array) -> list[int]:
    """Return the indices of the long-tailed features, if they largely determine the labels.

    A feature is long-tailed if it is skewed, and one lognormal fits it much better than one
    Gaussian and about as well as the mixture's marginal, or better. Such features are returned
    only if knowing them removes over half of the labels' entropy; otherwise the list is empty.
    ``params`` is one run's, in standardised coordinates, and the indices are into the sample's
    features.
    """
    if sample.n_features == 1:  # there is no other column whose groups it could hide
        return []
    # With more features than rows, almost any of them would determine the labels.
    n_continuous = sample.n_features - sample.scaling.n_discrete
    if family.n_components == 1 or not 0 < n_continuous <= sample.n_rows:
        return []
    subsample = sample.subsample.thinned(_MAX_ROWS_FOR_SKEWNESS)
    weights = subsample.counts / subsample.total
    if sample.scaling.n_discrete:
        # A zero of a zero-inflated column is coded as a gap, and has no amount to impute.
        columns = subsample.numeric.recorded_transposed
    else:
        columns = subsample.rows_transposed
    is_observed = ~np.isnan(columns)
    shares = is_observed * weights / np.maximum(is_observed @ weights, 1e-100)[:, None]
    values = np.where(is_observed, columns, 0.0)
    centred = values - (values * shares).sum(axis=1, keepdims=True)
    spreads = np.sqrt((centred**2 * shares).sum(axis=1)) + 1e-100
    skewness = ((is_observed * centred / spreads[:, None]) ** 3 * shares).sum(axis=1)
    skewed = []
    for f in np.flatnonzero(np.abs(skewness) > _MIN_SKEWNESS).tolist():
        x, x_weights = columns[f, is_observed[f]], shares[f, is_observed[f]]
        lognormal_score = _lognormal_log_likelihood(np.sign(skewness[f]) * x, x_weights)
        gaussian_score = -np.log(spreads[f] * np.sqrt(2 * np.pi * np.e))
        if lognormal_score > gaussian_score + _MIN_LOGNORMAL_GAIN:
            mixture_score = (
                family.marginal_posterior(params, [f], x[:, None])[0] @ x_weights
            )
            if lognormal_score > mixture_score - _MIN_LOGNORMAL_GAIN / 10:
                skewed.append(f)
    if not skewed:
        return []
    has_value = is_observed[skewed].any(axis=0)
    memberships = family.marginal_posterior(params, skewed, columns[skewed].T[has_value])[
        1:
    ]
    conditional_entropy = np.average(
        entr(memberships).sum(axis=0), weights=weights[has_value]
    )
    return skewed if conditional_entropy < entr(family.weights(params)).sum() / 2 else []


def _lognormal_log_likelihood(x: Array, weights: Array) -> float:
    """Return the log-likelihood per row of a shifted lognormal that is fitted to ``x``.

    ``x`` and ``weights`` have shape (n_rows,), and the weights sum to 1. The lognormal starts a
    little below the least value, at the best of three offsets. Return -inf if more than half of
    the weight lies on the least value.
    """
    x = x - x.min()
    if weights @ (x == 0) > 0.5:
        return -np.inf
    logs = np.log(x + np.quantile(x[x > 0], [[0.01], [0.05], [0.2]]))
    log_means = logs @ weights
    log_variances = (logs - log_means[:, None]) ** 2 @ weights
    return float(np.max(-np.log(2 * np.pi * np.e * log_variances) / 2 - log_means))
