"""What an outlier detector asks of a fit: which training rows are strays, and a threshold."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from .._data.rows import Rows
from .._typing import Array
from .fit import Fit

# A component may be one of outliers if it has less than this share of the typical row's weight.
_SMALL = 0.25
_OUTSIDE = 1e-6  # a row lies outside a component that would put so few rows further out
_NEARLY_ALL = 0.9  # a column with one value in this share of the rows has no scale
N_FOLDS = 10
# A row's group ends where a quarter more neighbours lie 1.6 times as far away. In a smooth
# density they lie at most 1.25 times as far, give or take chance among the first few.
_MORE_NEIGHBOURS, _FARTHER, _FEWEST_NEIGHBOURS = 1.25, 1.6, 20
_N_PROBES, _MOST_NEIGHBOURS = 64, 4000  # rows whose group is measured, and among how many


def scores(fit: Fit, X: Array) -> Array:
    """Log-densities. Gaps are filled, since densities of other columns would not compare."""
    return fit.score_samples(fit.impute_by_label(X))


def typical_scores(fit: Fit, X: Array) -> Array:
    """Those that the rows might have had without their gaps, which set a threshold."""
    return fit.score_samples(fit.impute(X, np.random.default_rng(0)))


def strays(fit: Fit, rows: Rows, most_weight: float, share: float) -> Array:
    """Return a mask of the rows that are noise, or in a small component outside all others.

    A small component has less than ``most_weight``, and far less than a typical row's group.
    ``share`` is that of the rows that are expected to be outliers. ``rows`` are distinct.
    """
    X, weights = fit.impute_by_label(rows.X), fit.family.split(fit.params)[0]
    labels, inside = fit.predict(X), _inside(fit, X)
    most_rows = share * rows.weights.sum()

    def lie_within(inside: Array, kept: Array) -> Array:
        """Return a mask of the components that have most of their rows inside kept ones."""
        votes = rows.weights * np.where(inside[:, kept].any(axis=1), 1.0, -1.0)
        return np.bincount(labels + 1, votes, weights.size + 1)[1:] > 0

    def with_tails(kept: Array) -> Array:
        """Return ``kept`` and the chains of components that each lie within the one before."""
        for _ in range(weights.size):
            kept = kept | lie_within(inside, kept)
        return kept

    kept = with_tails(weights >= min(most_weight, _SMALL * weights @ weights))
    if rows.weights @ ~kept[labels] <= most_rows:  # so few may well all be outliers
        return (labels < 0) | ~kept[labels]
    # With more groups than components, the weights overstate the size of a group.
    kept = with_tails(kept | (weights >= _SMALL * _typical_group_share(X, rows.weights)))
    # A column in which nearly all rows have one value gives no scale to call the others far
    # by. While those are too many to be outliers, the remaining columns decide.
    usual = _usual_values(X[kept[labels]], rows.weights[kept[labels]])
    departs = ~np.isnan(usual) & (usual != X)
    for _ in range(weights.size):
        unscaled = (rows.weights * ~kept[labels]) @ departs > most_rows
        if not unscaled.any():
            break
        ordinary = ~kept & lie_within(_inside(fit, np.where(unscaled, usual, X)), kept)
        if not ordinary.any():
            break
        kept[np.argmax(weights * ordinary)] = True
        kept = with_tails(kept)
    return (labels < 0) | ~kept[labels]


def constants(X: Array) -> Array:
    """Return each column's only value, or NaN if it has several or none; (n_features,)."""
    low = np.fmin.reduce(X, axis=0, initial=np.inf)
    return np.where(low == np.fmax.reduce(X, axis=0, initial=-np.inf), low, np.nan)


def _usual_values(X: Array, counts: Array) -> Array:
    """Return the value that nearly all rows have in each column, or NaN; (n_features,)."""
    usual = np.full(X.shape[1], np.nan)
    for f, column in enumerate(X.T):
        values, places = np.unique(column, return_inverse=True)
        totals = np.bincount(places, counts)
        if totals.max(initial=0.0) > _NEARLY_ALL * counts.sum():
            usual[f] = values[totals.argmax()]
    return usual


def _inside(fit: Fit, X: Array) -> Array:
    """Return whether each row lies inside each component, shape (n_rows, n_components)."""
    means = fit.family.split(fit.params)[1]
    with np.errstate(divide="ignore"):
        peaks = fit.score_samples(means) + np.log(fit.predict_proba(means).diagonal())
        joint = fit.score_samples(X)[:, None] + np.log(fit.predict_proba(X))
    return joint[:, : len(means)] > peaks - chdtri(fit.n_features, _OUTSIDE) / 2


def _typical_group_share(X: Array, counts: Array) -> float:
    """Return the median share of the rows that are near a row, up to the first clear gap.

    It is 1 if most rows see no gap.
    """
    n_rows = min(round(counts.sum()), _MOST_NEIGHBOURS)
    ranks = np.arange(_FEWEST_NEIGHBOURS, int((n_rows - 1) / _MORE_NEIGHBOURS))
    if not ranks.size:
        return 1.0
    places = (np.arange(n_rows) + 0.5) * counts.sum() / n_rows
    some = X[counts.cumsum().searchsorted(places)].astype(float)
    some = some[:, np.ptp(some, axis=0) > 0]
    deviations = some - np.median(some, axis=0)
    some = deviations / np.abs(deviations).mean(axis=0)
    probes = some[np.linspace(0, n_rows - 1, _N_PROBES).astype(int)]
    distances = np.sort(cdist(probes, some), axis=1)
    near, far = distances[:, ranks], distances[:, (_MORE_NEIGHBOURS * ranks).astype(int)]
    gaps = (near > 0) & (far > _FARTHER * near)  # copies of one row are no group
    sizes = np.where(
        gaps.any(axis=1), _MORE_NEIGHBOURS * ranks[gaps.argmax(axis=1)], n_rows
    )
    return float(np.median(sizes) / n_rows)


def folds(counts: Array) -> Iterator[Array]:
    """How much of each row's count is held out in each fold; they take rows in turn."""
    rounds, places = np.divmod(np.append(0.0, counts.cumsum()), N_FOLDS)
    for fold in range(N_FOLDS):
        yield np.diff(rounds + np.clip(places - fold, 0.0, 1.0)).clip(0.0, counts)


def threshold(values: Array, counts: Array, share: float) -> float:
    """One that has as many values below it as ``share`` allows, and none close by."""
    values, places = np.unique(values, return_inverse=True)
    cumulative = np.bincount(places, counts).cumsum()
    first = int(cumulative.searchsorted(share * cumulative[-1] * (1 + 1e-9), "right"))
    below = values[first - 1] if first else values[0] - 2e-6 * (1 + abs(values[0]))
    return float(below + values[first]) / 2


def training_scores_are_optimistic(
    offset: float, held_out: Array, counts: Array, share: float
) -> bool:
    """Whether more held-out rows fall below the offset than chance would explain."""
    total = counts.sum()
    excess = counts @ (held_out < offset) - share * total
    return bool(excess > 2 * math.sqrt(share * (1 - share) * total))
