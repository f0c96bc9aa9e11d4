"""The computations of the outlier detector: scores, stray training rows and the threshold.

The detector's ``fit`` sets aside the ``strays`` and refits the mixture, and then takes a
``threshold`` on the remaining scores. A stray is a training row that the mixture calls noise,
or has given to a small, remote component. All rows here are in the data's units, and
those of a mixed table are coded. A level is rare or common but never far, so only the other
columns can make a component remote.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from .._data.mixed.schema import IS_ZERO, Schema
from .._data.rows import Rows
from .._typing import Array
from .fit import Fit

# A component may consist of outliers if it weighs less than this times a typical row's group.
_SMALL_WEIGHT_RATIO = 0.25
# A row lies outside a component that has less than this probability further out.
_OUTSIDE_PROBABILITY = 1e-6
# A column that has one value in more than this share of the rows has no scale.
_DOMINANT_VALUE_SHARE = 0.9
N_FOLDS = 10  # of the cross-validation that gives held-out scores
# A row's group ends where a quarter more neighbours lie 1.6 times as far away. In a smooth
# density they lie at most 1.25 times as far, give or take chance among the first few.
_GAP_RANK_RATIO, _GAP_DISTANCE_RATIO, _MIN_NEIGHBOURS = 1.25, 1.6, 20
# How many rows have their group measured, and among at most how many rows.
_N_PROBES, _MAX_NEIGHBOURS = 64, 4000


def scores(fit: Fit, X: Array) -> Array:
    """Return each row's log-density after imputing its missing values, shape (n_rows,).

    Missing values get their means in the row's likeliest component, because densities over
    different sets of columns are not comparable. So does the amount that a zero leaves missing
    in a zero-inflated column, or the column's unit would decide whether zeros score high.
    """
    return fit.score_samples(fit.impute_by_label(X))


def scores_with_drawn_gaps(fit: Fit, X: Array) -> Array:
    """Return each row's log-density after drawing its missing values, shape (n_rows,).

    The scores are then distributed like those of complete rows, as is needed to set a
    threshold. The draws have a fixed seed.
    """
    rng = np.random.default_rng(0)
    if (schema := fit.schema) is None:
        return fit.score_samples(fit.impute(X, rng))
    drawn = fit.impute(X, rng)
    for amount, f in enumerate(schema.gaussian):
        if schema.features[f].type == "zero_inflated":  # a complete row has these gaps too
            drawn[drawn[:, schema.discrete_column(f)] == IS_ZERO, amount] = np.nan
    return scores(fit, drawn)


def with_unseen_levels(X: Array, training: Array, schema: Schema | None) -> Array:
    """Return a copy of ``X`` in which a level that ``training`` lacks is coded as unseen.

    Held-out rows are then scored as new rows will be. Both arrays have the shape (n_rows,
    n_coded_columns), each with its own number of rows. Without a ``schema``, return ``X``.
    """
    if schema is None:
        return X
    X = X.copy()
    for f, feature in enumerate(schema.features):
        if feature.type == "categorical":
            column = schema.discrete_column(f)
            is_new = ~np.isin(X[:, column], training[:, column]) & ~np.isnan(X[:, column])
            X[is_new, column] = len(feature.levels)
    return X


def strays(fit: Fit, rows: Rows, max_weight: float, share: float) -> Array:
    """Return a mask of the rows that are noise, or in a small component outside all others.

    Parameters
    ----------
    fit : Fit
        The mixture that labels the rows.
    rows : Rows
        Distinct rows with their counts.
    max_weight : float
        A small component weighs less than this, and far less than a typical row's group.
    share : float
        The share of the rows that are expected to be outliers.

    Returns
    -------
    is_stray : ndarray of bool of shape (n_rows,)
    """
    X = fit.impute_by_label(rows.X)
    weights = fit.family.split(fit.params)[0]
    labels, compared = fit.predict(X), X
    if (schema := fit.schema) is not None and schema.n_discrete:
        # The rows are compared with the components as they are, and with each other as if all
        # had the same levels.
        compared, X[:, _level_columns(schema)] = rows.X, 0.0
    inside = _inside_components(fit, compared)
    max_outliers = share * rows.weights.sum()

    def lie_within(inside: Array, kept: Array) -> Array:
        """Return a mask of the components that have most of their rows inside kept ones.

        ``inside`` has shape (n_rows, n_components), and the mask ``kept`` (n_components,).
        """
        votes = rows.weights * np.where(inside[:, kept].any(axis=1), 1.0, -1.0)
        return np.bincount(labels + 1, votes, weights.size + 1)[1:] > 0

    def with_tails(kept: Array) -> Array:
        """Return the mask ``kept``, extended repeatedly by the components lying within it."""
        for _ in range(weights.size):
            kept = kept | lie_within(inside, kept)
        return kept

    def rows_left_out(kept: Array) -> Array:
        """Return a mask of the rows whose label is a component that is not ``kept``."""
        return (labels >= 0) & ~kept[labels]

    kept = with_tails(weights >= min(max_weight, _SMALL_WEIGHT_RATIO * weights @ weights))
    if (
        rows.weights @ rows_left_out(kept) <= max_outliers
    ):  # so few may well all be outliers
        return (labels < 0) | rows_left_out(kept)
    # With more groups than components, the weights overstate the size of a group.
    kept = with_tails(
        kept | (weights >= _SMALL_WEIGHT_RATIO * _typical_group_share(X, rows.weights))
    )
    # A column in which nearly all rows have one value gives no scale for distances. While the
    # rows with another value there are too many to be outliers, the remaining columns decide.
    remaining = ~rows_left_out(kept)
    dominant = _dominant_values(X[remaining], rows.weights[remaining])
    departs = ~np.isnan(dominant) & (dominant != X)
    for _ in range(weights.size):
        unscaled = (rows.weights * rows_left_out(kept)) @ departs > max_outliers
        if not unscaled.any():
            break
        ordinary = ~kept & lie_within(
            _inside_components(fit, np.where(unscaled, dominant, compared)), kept
        )
        if not ordinary.any():
            break
        kept[np.argmax(weights * ordinary)] = True
        kept = with_tails(kept)
    return (labels < 0) | rows_left_out(kept)


def constants(X: Array) -> Array:
    """Return each column's only value, or NaN if it has several or none; (n_features,)."""
    low = np.fmin.reduce(X, axis=0, initial=np.inf)
    return np.where(low == np.fmax.reduce(X, axis=0, initial=-np.inf), low, np.nan)


def _dominant_values(X: Array, counts: Array) -> Array:
    """Return the value that nearly all rows have in each column, or NaN if there is none.

    ``counts`` weights the rows of ``X``. The result has shape (n_features,).
    """
    dominant = np.full(X.shape[1], np.nan)
    for f, column in enumerate(X.T):
        values, inverse = np.unique(column, return_inverse=True)
        totals = np.bincount(inverse, counts)
        if totals.max(initial=0.0) > _DOMINANT_VALUE_SHARE * counts.sum():
            dominant[f] = values[totals.argmax()]
    return dominant


def _inside_components(fit: Fit, X: Array) -> Array:
    """Return whether each row lies inside each component, shape (n_rows, n_components).

    For a Gaussian, inside means that the squared Mahalanobis distance is below the chi-squared
    quantile that leaves ``_OUTSIDE_PROBABILITY`` above it. Other components are held to the
    same drop in log-density from their mean.
    """
    if fit.schema is not None and fit.schema.n_discrete:
        return _inside_mixed_components(fit, fit.schema, X)
    means = fit.family.split(fit.params)[1]
    with np.errstate(divide="ignore"):
        log_joint_at_means = fit.score_samples(means) + np.log(
            fit.predict_proba(means).diagonal()
        )
        log_joint = fit.score_samples(X)[:, None] + np.log(fit.predict_proba(X))
    return (
        log_joint[:, : len(means)]
        > log_joint_at_means - chdtri(fit.n_features, _OUTSIDE_PROBABILITY) / 2
    )


def _level_columns(schema: Schema) -> list[int]:
    """Return the indices of the coded columns that hold levels, or flags of zeros."""
    return [schema.discrete_column(f) for f in schema.leveled]


def _inside_mixed_components(fit: Fit, schema: Schema, X: Array) -> Array:
    """Return ``_inside_components`` for coded rows, by the amounts and counts that each has.

    A row that has none lies inside every component. ``X`` may have gaps.
    """
    X = X.copy()
    X[:, _level_columns(schema)] = np.nan
    is_gap = np.isnan(X)
    max_drops = chdtri(np.maximum((~is_gap).sum(axis=1), 1), _OUTSIDE_PROBABILITY) / 2
    modes = np.zeros((fit.family.n_components, X.shape[1]))
    modes[:, : len(schema.gaussian)] = fit.values["means"]
    for f in schema.counts:
        rates = fit.values["rates"][schema.features[f].name]
        modes[:, schema.discrete_column(f)] = np.floor(rates)

    def log_joint(rows: Array) -> Array:
        """Return log(weight x density), of shape (n_rows, n_components)."""
        with np.errstate(divide="ignore"):
            return fit.score_samples(rows)[:, None] + np.log(fit.predict_proba(rows))

    at_modes = [
        log_joint(np.where(is_gap, np.nan, mode))[:, j] for j, mode in enumerate(modes)
    ]
    return log_joint(X) > np.column_stack(at_modes) - max_drops[:, None]


def _typical_group_share(X: Array, counts: Array) -> float:
    """Return the share of all rows that a typical row's group holds, without using a model.

    A row's group is its nearest neighbours up to the first clear gap in their distances, or all
    rows if there is no gap. The result is the median over some evenly spaced rows, and is 1 if
    there are too few rows to tell. ``counts`` weights the rows of ``X``.
    """
    n_rows = min(round(counts.sum()), _MAX_NEIGHBOURS)
    ranks = np.arange(_MIN_NEIGHBOURS, int((n_rows - 1) / _GAP_RANK_RATIO))
    if not ranks.size:
        return 1.0
    positions = (np.arange(n_rows) + 0.5) * counts.sum() / n_rows
    points = X[counts.cumsum().searchsorted(positions)].astype(float)
    points = points[:, np.ptp(points, axis=0) > 0]
    deviations = points - np.median(points, axis=0)
    points = deviations / np.abs(deviations).mean(axis=0)
    probes = points[np.linspace(0, n_rows - 1, _N_PROBES).astype(int)]
    distances = np.sort(cdist(probes, points), axis=1)
    near, far = distances[:, ranks], distances[:, (_GAP_RANK_RATIO * ranks).astype(int)]
    gaps = (near > 0) & (far > _GAP_DISTANCE_RATIO * near)  # copies of one row are no group
    sizes = np.where(gaps.any(axis=1), _GAP_RANK_RATIO * ranks[gaps.argmax(axis=1)], n_rows)
    return float(np.median(sizes) / n_rows)


def folds(counts: Array) -> Iterator[Array]:
    """Yield, for each fold, how much of each row's count is held out; shape (n_rows,).

    The rows' repeats are dealt to the folds in turn, so the yielded arrays add up to
    ``counts``.
    """
    rounds, remainders = np.divmod(np.append(0.0, counts.cumsum()), N_FOLDS)
    for fold in range(N_FOLDS):
        yield np.diff(rounds + np.clip(remainders - fold, 0.0, 1.0)).clip(0.0, counts)


def threshold(values: Array, counts: Array, share: float) -> float:
    """Return a cut-off with as much of the weight below it as ``share`` allows.

    ``counts`` weights the ``values``; both have shape (n_values,). The cut-off lies midway
    between two distinct values, or just below the least, so that none is on it.
    """
    values, inverse = np.unique(values, return_inverse=True)
    cumulative = np.bincount(inverse, counts).cumsum()
    first = int(cumulative.searchsorted(share * cumulative[-1] * (1 + 1e-9), "right"))
    below = values[first - 1] if first else values[0] - 2e-6 * (1 + abs(values[0]))
    return float(below + values[first]) / 2


def training_scores_are_optimistic(
    offset: float, held_out: Array, counts: Array, share: float
) -> bool:
    """Return whether more held-out scores fall below ``offset`` than chance would explain.

    ``held_out`` has the scores and ``counts`` their weights. The weight below ``offset`` must
    exceed the expected ``share`` by more than two binomial standard deviations.
    """
    total = counts.sum()
    excess = counts @ (held_out < offset) - share * total
    return bool(excess > 2 * math.sqrt(share * (1 - share) * total))
